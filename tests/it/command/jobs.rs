//! `rowwatch jobs`.

use rustix::process::Signal;
use serde_json::json;

use super::refusal;
use crate::support::process::Process;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    a_command_gets_each_payload_and_its_exit_decides,
    sigterm_lets_the_running_job_finish,
    a_job_whose_command_outlasts_the_grace_is_handed_back,
    cancelling_a_job_ends_its_command,
    queues_and_schedules_are_managed,
);

/// Says that it runs, and then waits for a line in a named pipe.
fn gated_worker(site: &Site) -> (Process, std::path::PathBuf) {
    let gate = site.dir.path().join("gate");
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&gate)
            .status()
            .unwrap()
            .success()
    );
    let arguments = [
        "q",
        "--",
        "sh",
        "-c",
        r#"echo "$ROWWATCH_JOB_ID"; read line < "$0""#,
        gate.to_str().unwrap(),
    ];
    (
        Process::start(&mut site.command("jobs work", &arguments)),
        gate,
    )
}

fn a_command_gets_each_payload_and_its_exit_decides(site: &Site) {
    assert_eq!(site.run("jobs add", &["q", r#""$(touch x); good""#]), "1");
    site.run(
        "jobs add",
        &["q", r#""bad""#, "--attempts", "2", "--backoff", "10ms"],
    );
    site.run("jobs add", &["q", r#"["good", 1e999]"#, "--priority", "1"]);
    assert!(
        refusal(&mut site.command("jobs work", &["q", "--", "no-such-program"]))
            .contains("no such program")
    );
    let work = |command: &[&str]| {
        site.run(
            "jobs work",
            &[&["q", "--until-empty", "--"], command].concat(),
        )
    };
    assert_eq!(
        work(&["grep", "good"]),
        "[\"good\", 1e999]\n\"$(touch x); good\""
    );

    let failed = site
        .json("jobs list", &["q", "--status", "failed"])
        .remove(0);
    assert_eq!(
        [&failed["id"], &failed["attempts"], &failed["error"]],
        [
            &json!(2),
            &json!(2),
            &json!("the command ended with exit status: 1")
        ]
    );
    site.run("jobs retry", &["2"]);
    assert_eq!(work(&["echo", "$HOME", "*"]), "$HOME *");
    assert!(
        site.run("jobs show", &["2"])
            .contains(r#""status": "completed""#)
    );
    assert_eq!(
        refusal(&mut site.command("jobs cancel", &["2"])),
        "rowwatch: job 2 has already finished"
    );
    assert_eq!(
        refusal(&mut site.command("jobs show", &["9"])),
        "rowwatch: no such job: 9"
    );
}

fn sigterm_lets_the_running_job_finish(site: &Site) {
    site.run("jobs add", &["q", "1"]);
    let (worker, gate) = gated_worker(site);
    assert_eq!(worker.line(), "1");
    worker.signal(Signal::TERM);
    worker.signal(Signal::INT);
    assert_eq!(
        worker.error_line(),
        "rowwatch: stopping once the running jobs have finished"
    );
    site.run("jobs add", &["q", "2"]);
    std::fs::write(gate, "\n").unwrap();
    worker.finish();
    assert_eq!(
        Vec::from_iter(
            site.json("jobs list", &[])
                .iter()
                .map(|it| it["status"].clone())
        ),
        ["completed", "pending"]
    );
}

fn a_job_whose_command_outlasts_the_grace_is_handed_back(site: &Site) {
    site.run("jobs add", &["q", "1", "--attempts", "1"]);
    let script = "trap 'exit 0' TERM; echo begun; tail -f /dev/null & wait";
    let mut worker = Process::start(&mut site.command(
        "jobs work",
        &["q", "--grace", "0s", "--", "sh", "-c", script],
    ));
    assert_eq!(worker.line(), "begun");
    worker.signal(Signal::TERM);
    assert_eq!(worker.wait().code(), Some(1));
    let job = site.json("jobs show", &["1"]).remove(0);
    assert_eq!(
        [&job["status"], &job["attempts"]],
        [&json!("pending"), &json!(0)]
    );
    assert!(
        job["error"]
            .as_str()
            .unwrap()
            .contains("its worker was stopped")
    );
}

fn cancelling_a_job_ends_its_command(site: &Site) {
    (0..2).for_each(|_| drop(site.run("jobs add", &["q", "1"])));
    let (worker, _) = gated_worker(site);
    assert_eq!(worker.line(), "1");
    site.run("jobs cancel", &["1"]);
    assert_eq!(worker.line(), "2");
    site.run("jobs drop", &["q"]);
    worker.signal(Signal::INT);
    worker.finish();
}

fn queues_and_schedules_are_managed(site: &Site) {
    site.run(
        "jobs schedule add",
        &["tick", "10ms", "q", "7", "--count", "2", "--catch-up", "2"],
    );
    site.run(
        "jobs schedule add",
        &[
            "daily",
            "0 9 * * *",
            "r",
            "{}",
            "--time-zone",
            "Asia/Tokyo",
            "--metadata",
            "a=b",
        ],
    );
    assert!(
        refusal(&mut site.command("jobs schedule add", &["s", "99 * * * *", "q", "1"]))
            .contains("cron pattern")
    );
    let worker = Process::start(&mut site.command("jobs work", &["q", "--", "cat"]));
    assert_eq!([worker.line(), worker.line()], ["7", "7"]);

    let listed = site
        .json("jobs schedule list", &["--metadata", "a=b"])
        .remove(0);
    assert!(
        listed["next_at"]
            .as_str()
            .unwrap()
            .ends_with("T00:00:00.000000Z")
    );
    site.run("jobs schedule delete", &["tick"]);
    site.run("jobs pause", &["r"]);
    assert!(site.run("jobs queues", &[]).ends_with("paused"));
    assert_eq!(
        refusal(&mut site.command("jobs pause", &["typo"])),
        "rowwatch: no such queue: typo"
    );
}

#[test]
fn all_that_a_command_has_started_ends_with_its_job_or_its_worker() {
    for is_cancelled in [true, false] {
        let site = Site::sqlite();
        site.run("jobs add", &["q", "1"]);
        let script = [
            "q",
            "--",
            "sh",
            "-c",
            "tail -f /dev/null & echo started; wait",
        ];
        let mut worker = Process::start(&mut site.command("jobs work", &script));
        assert_eq!(worker.line(), "started");
        if is_cancelled {
            site.run("jobs cancel", &["1"]);
        }
        worker.signal(if is_cancelled {
            Signal::TERM
        } else {
            Signal::KILL
        });
        worker.wait();
        // The pipe closes only once nothing that has inherited it is left.
        assert!(
            worker
                .out
                .recv_timeout(crate::support::PATIENCE)
                .unwrap_err()
                .is_disconnected()
        );
    }
}
