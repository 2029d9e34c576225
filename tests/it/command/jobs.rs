//! `rowwatch jobs`.

use rustix::process::Signal;
use serde_json::json;

use super::refusal;
use crate::support::process::Process;
use crate::support::site::{Site, on_each_backend};

on_each_backend!(
    a_commands_output_and_last_words_are_kept_and_passed_on,
    a_queue_is_configured_filled_inspected_and_purged,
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
    assert!(site.run("jobs queues", &[]).contains("paused"));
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

fn a_commands_output_and_last_words_are_kept_and_passed_on(site: &Site) {
    let scripts = [
        r#"printf '{"n":\n 1.10}\n'"#,
        r#"echo "$ROWWATCH_HEADER_TRACE_ID"; tail -f /dev/null & echo $! > "$0""#,
        "seq 100000",
        "seq 2000 >&2; exit 65",
        "",
    ];
    for script in scripts {
        site.run(
            "jobs add",
            &["q", &json!(script).to_string(), "--header", "trace-id=a b"],
        );
    }
    let pid = site.file("pid", b"");
    let run = r#"eval "$(sed 's/^"//; s/"$//; s/\\\(["\\]\)/\1/g')""#;
    let output = site
        .command(
            "jobs work",
            &["q", "--until-empty", "--", "sh", "-c", run, &pid],
        )
        .output()
        .unwrap();
    let left_running = std::fs::read_to_string(pid).unwrap();
    assert!(
        std::process::Command::new("sh")
            .args(["-c", "kill $0", left_running.trim()])
            .status()
            .unwrap()
            .success()
    );
    assert!(
        output.stdout.starts_with(b"{\"n\":\n 1.10}\na b\n1\n2\n")
            && output.stderr.starts_with(b"1\n2\n")
    );

    assert_eq!(
        ["1", "2", "5"].map(|id| site.run("jobs wait", &[id])),
        [r#"{"n":  1.10}"#, r#""a b""#, "null"]
    );
    let long: String = serde_json::from_str(&site.run("jobs wait", &["3"])).unwrap();
    assert!(long.starts_with('…') && long.ends_with("\n100000") && long.len() < 66_000);
    let error = refusal(&mut site.command("jobs wait", &["4"]));
    assert!(
        error.contains("exit status: 65: …") && error.ends_with(r"1999\n2000"),
        "{error}"
    );
    assert_eq!(site.json("jobs show", &["4"])[0]["attempts"], 1);
}

fn a_queue_is_configured_filled_inspected_and_purged(site: &Site) {
    let configure = |arguments: &str| {
        let printed = site.run("jobs configure", &Vec::from_iter(arguments.split(' ')));
        Vec::from_iter(printed.split_whitespace().skip(1).step_by(2)).join(" ")
    };
    let all = "q --attempts 9 --backoff 2s --timeout 1m --keep-for 1d --max-running 2 --rate 10/s --outcome-events on";
    assert_eq!(configure(all), "9 2s 1m 24h 2 10/1s on");
    assert_eq!(
        configure("q --rate none --keep-for none"),
        "9 2s 1m none 2 none on"
    );

    let add = |input: &[u8], arguments: &[&str]| {
        let mut command = site.command("jobs add", &[&["q", "-"], arguments].concat());
        command.stdin(std::fs::File::open(site.file("input", input)).unwrap());
        command
    };
    assert!(refusal(&mut add(b"1\n\n{oops}", &[])).contains("line 3"));
    assert!(refusal(&mut add(b"1\n2", &["--dedup-key", "k"])).contains("only the first"));
    assert_eq!(
        add(b"1\r\n{\n}\n3", &[]).output().unwrap().stdout,
        b"1\n2\n3\n"
    );
    let listed = site.json("jobs list", &["--limit", "2"]);
    assert_eq!((listed.len(), &listed[1]["max_attempts"]), (2, &json!(9)));
    assert!(refusal(&mut site.command("jobs wait", &["1", "--timeout", "0s"])).contains("in time"));
    let impatient = site
        .command("status", &["--max-wait", "1us"])
        .output()
        .unwrap();
    assert!(
        String::from_utf8(impatient.stderr)
            .unwrap()
            .contains("waited too long")
    );

    let desk = site.desk();
    let handler = |context: &mut rowwatch::jobs::Context, _: serde_json::Value| {
        context.step("z", || Ok([1]))?;
        context.await_event::<u8>("a", None)
    };
    let _worker = desk.queue.worker().handle("q", handler).start().unwrap();
    desk.wait(1, rowwatch::jobs::JobStatus::Sleeping);
    let steps = site.json("jobs show", &["1"]).remove(0)["steps"].take();
    assert_eq!(
        [&steps[0]["name"], &steps[0]["value"], &steps[1]["kind"]],
        [&json!("z"), &json!([1]), &json!("await_event")]
    );

    site.run("jobs cancel", &["1"]);
    assert_eq!(
        site.json("tail", &["--no-follow"])[0]["type"],
        "job.cancelled"
    );
    assert_eq!(
        site.run("jobs purge", &["--older-than", "1h"]),
        "jobs deleted: 0"
    );
    assert_eq!(
        site.run("jobs purge", &["q", "--status", "cancelled"]),
        "jobs deleted: 1"
    );
}
