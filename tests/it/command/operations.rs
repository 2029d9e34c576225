//! `rowwatch status`, `migrate`, `backup`, `dump` and `load`.

use std::time::SystemTime;

use rowwatch::delivery::{StreamConfig, Streams, Webhook};
use rowwatch::jobs::{Context, JobStatus, NewJob};
use rowwatch::journal::{Filter, Journal, NewEvent, OnFailure, Prune, Query};
use rowwatch::store::Backoff;

use super::{refusal, rowwatch};
use crate::jobs::job;
use crate::journal::{all, append, event, types};
use crate::support::PATIENCE;
use crate::support::site::{HOUR, Site, eventually, execute, on_each_backend, while_repeating};

on_each_backend!(
    status_fails_when_something_needs_attention,
    a_backup_made_under_load_can_be_restored,
    a_dump_moves_a_store_and_its_work_goes_on,
    a_bad_dump_names_its_line_and_loads_nothing,
    a_dump_of_a_time_range_frees_no_number,
);

pub(super) const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn sibling(site: &Site) -> Site {
    #[cfg(feature = "postgres")]
    if !site.is_sqlite() {
        return Site::postgres();
    }
    assert!(site.is_sqlite());
    Site::sqlite()
}

fn workflow(
    context: &mut Context,
    fresh: u32,
) -> Result<(u32, Option<u32>, u32), rowwatch::jobs::JobError> {
    let stored = context.step("first", || Ok(fresh))?;
    let child = context.spawn("child", job("child"))?;
    let from_child = context.join(child)??;
    Ok((stored, context.await_event("go", None)?, from_child))
}

fn dead_letter_bad_events(journal: &Journal, through: u64) {
    let consumer = journal
        .consumer("c")
        .filter(Filter::new().types(["bad"]))
        .max_attempts(1)
        .on_failure(OnFailure::DeadLetter)
        .start(|_| Err("no".into()))
        .unwrap();
    assert!(consumer.wait_for(through, PATIENCE).unwrap());
}

/// Something in every table. The fixtures of each format were made from it.
fn fill(site: &Site) {
    site.sql("CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT)");
    let (journal, desk) = (site.journal(), site.desk());
    journal.track("t").unwrap();
    append(&journal, "pruned");
    journal.prune(Prune::keep_last(0)).unwrap();
    let exact = NewEvent::from_json(
        "exact",
        r#"{"n": 1.10, "big": 18446744073709551617, "s": "é\u0000"}"#,
    )
    .unwrap();
    journal
        .append_batch(&[exact.key("k").metadata(&()).unwrap(), event("bad")])
        .unwrap();
    site.sql("INSERT INTO t VALUES (1, 'a')");
    dead_letter_bad_events(&journal, 4);
    let config = StreamConfig::new(Webhook::new("http://127.0.0.1/hook").secret("whsec_AAAA"));
    Streams::open(&desk.store)
        .unwrap()
        .upsert("s", &config.topic("^t"))
        .unwrap();

    desk.queue
        .set_rate_limit(Some(rowwatch::jobs::RateLimit::new(100, HOUR)))
        .unwrap();
    desk.jobs
        .queue("r")
        .unwrap()
        .upsert_schedule("daily", &"0 9 * * *".parse().unwrap(), &job("a"))
        .unwrap();
    desk.add(
        NewJob::new("workflow", &1)
            .unwrap()
            .header("h", "v")
            .dedup_key("d")
            .backoff(Backoff::none()),
    );
    let _worker = desk
        .queue
        .worker()
        .handle("workflow", workflow)
        .handle("child", |_, (): ()| Ok(3))
        .start()
        .unwrap();
    eventually(|| site.select("SELECT awaits FROM rowwatch_jobs WHERE id = 1") == "event:go");
    desk.jobs
        .cancel(desk.add(job("gone").keep_for(std::time::Duration::ZERO)))
        .unwrap();
}

/// What [`fill`] has begun can be finished.
pub(super) fn check(site: &Site) {
    let (journal, desk) = (site.journal(), site.desk());
    let events = all(&journal, Query::all());
    assert_eq!(
        (
            &*types(&events),
            events[0].batch(),
            events[0].metadata().unwrap()
        ),
        ("exact bad t.insert", 2..=3, Some(()))
    );
    assert_eq!(
        events[0].payload_json(),
        r#"{"n": 1.10, "big": 18446744073709551617, "s": "é\u0000"}"#
    );
    assert_eq!((append(&journal, "bad"), desk.add(job("new"))), (5, 4));
    dead_letter_bad_events(&journal, 5);
    assert_eq!(
        Vec::from_iter(journal.dead_letters().map(|it| it.unwrap().event.seq())),
        [3, 5]
    );
    assert_eq!(site.json("streams list", &[])[0]["config"]["topic"], "^t");
    assert_eq!(
        site.json("jobs schedule list", &[])[0]["timing"],
        "0 9 * * * (UTC)"
    );

    let _worker = desk
        .queue
        .worker()
        .handle("workflow", |context, _: u32| workflow(context, 99))
        .start()
        .unwrap();
    desk.queue.emit_event("go", &2).unwrap();
    assert_eq!(
        desk.wait(1, JobStatus::Completed).result().unwrap(),
        Some([1, 2, 3])
    );
}

/// To SQLite and back, which from PostgreSQL is both ways between the back ends.
fn a_dump_moves_a_store_and_its_work_goes_on(site: &Site) {
    fill(site);
    let (dump, middle, last) = (site.run("dump", &[]), Site::sqlite(), sibling(site));
    let as_notepad_saves = format!("\u{feff}{}", dump.replace('\n', "\r\n\r\n"));
    middle.run(
        "load",
        &[&site.file(
            "first",
            &Vec::from_iter(as_notepad_saves.encode_utf16().flat_map(u16::to_le_bytes)),
        )],
    );
    let second = site.file("second", middle.run("dump", &[]).as_bytes());
    assert_eq!(
        last.run("load", &[&second]),
        format!("records loaded: {}", dump.lines().count() - 2)
    );
    assert_eq!(last.run("dump", &[]), dump);
    assert!(refusal(&mut last.command("load", &[&second])).ends_with("it is not empty"));
    check(&last);
}

fn a_bad_dump_names_its_line_and_loads_nothing(site: &Site) {
    let dump = std::fs::read_to_string(format!("{FIXTURES}/format-1.jsonl")).unwrap();
    let last_line = dump.lines().count();
    for (bad, cause) in [
        (String::new(), "line 1: the input is empty".into()),
        (
            dump.split_once('\n').unwrap().1.into(),
            "line 1: invalid dump".into(),
        ),
        (
            dump.replace(r#""format":1"#, r#""format":99"#),
            "format 99 is newer".into(),
        ),
        (
            dump.replacen(r#""seq":3"#, r#""seq":2"#, 1),
            "line 3: invalid record".into(),
        ),
        (
            dump.replacen(r#""seq":3"#, r#""seq":9"#, 1),
            "line 3: invalid seq".into(),
        ),
        (
            dump.replacen(r#""key""#, r#""kee""#, 1),
            "line 2: no such field: kee".into(),
        ),
        (
            dump.replacen(r#""time":""#, r#""time":"x"#, 1),
            "line 2: invalid time".into(),
        ),
        (dump.replace("sleeping", "dozing"), "invalid state".into()),
        (
            dump.replace(dump.lines().nth(2).unwrap(), ""),
            "its end counts".into(),
        ),
        (
            dump.trim_end().rsplit_once('\n').unwrap().0.into(),
            format!("line {last_line}: the dump is cut short"),
        ),
        (
            dump.repeat(2),
            format!("line {}: it comes after the end", last_line + 1),
        ),
    ] {
        let (complaint, cause): (_, String) = (
            refusal(&mut site.command("load", &[&site.file("dump", bad.as_bytes())])),
            cause,
        );
        assert!(complaint.contains(&cause), "{complaint}");
    }
    assert_eq!(site.run("dump", &[]).lines().count(), 2);
}

fn a_dump_of_a_time_range_frees_no_number(site: &Site) {
    let store = site.store();
    let journal = rowwatch::journal::Journal::open(&store).unwrap();
    for name in ["a", "b", "c"] {
        append(&journal, name);
        store.advance_clock(2 * HOUR).unwrap();
    }
    let [since, until] = [1, 3].map(|hours| {
        jiff::Timestamp::try_from(SystemTime::now() + hours * HOUR)
            .unwrap()
            .to_string()
    });
    let copy = sibling(site);
    copy.run(
        "load",
        &[&site.file(
            "dump",
            site.run("dump", &["--since", &since, "--until", &until])
                .as_bytes(),
        )],
    );
    assert_eq!(
        (
            &*types(&all(&copy.journal(), Query::all())),
            append(&copy.journal(), "d")
        ),
        ("b", 4)
    );
    assert!(refusal(&mut copy.command("tail", &["--after", "0"])).contains("pruned"));
}

fn status_fails_when_something_needs_attention(site: &Site) {
    site.sql("CREATE TABLE t (a INT)");
    assert!(refusal(&mut site.command("status", &[])).ends_with("no rowwatch tables"));
    site.run("migrate", &[]);
    let (journal, desk) = (site.journal(), site.desk());
    drop(journal.durable_stream("c", []).unwrap());
    append(&journal, "a b");
    desk.add(job("a"));
    let status = site.json("status", &[]).remove(0);
    assert_eq!(
        [
            &status["format"],
            &status["head"],
            &status["cursors"][0]["lag"],
            &status["queues"][0]["pending"]
        ],
        [3, 2, 2, 1]
    );
    assert!(
        status["size_bytes"].as_u64().unwrap() > 0
            && site.run("status", &[]).contains("journal head  2")
    );

    let complaint = |arguments: &[&str]| {
        let output = site.command("status", arguments).output().unwrap();
        assert!(output.status.code() == Some(1) && !output.stdout.is_empty());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(complaint(&["--max-lag", "1"]).contains("too far behind"));
    journal.prune(Prune::keep_last(0).force()).unwrap();
    site.sql("UPDATE rowwatch_jobs SET state = 'running', until_at = 0");
    let both = complaint(&["--json"]);
    assert!(
        both.contains("lost events to pruning") && both.contains("abandoned job"),
        "{both}"
    );
}

/// The drill of docs/operations.md.
fn a_backup_made_under_load_can_be_restored(site: &Site) {
    site.sql("CREATE TABLE t (id INT PRIMARY KEY)");
    site.run("track", &["t"]);
    let (store, mut id) = (site.store(), 0);
    let insert = || {
        id += 1;
        store
            .write(|tx| execute(tx, &format!("INSERT INTO t VALUES ({id})")))
            .unwrap();
    };
    let copy = site.file("copy", b"precious");
    while_repeating(insert, || {
        eventually(|| site.journal().head().unwrap() > 20);
        assert!(refusal(&mut site.command("backup", &[&copy])).contains("--force"));
        assert_eq!(std::fs::read(&copy).unwrap(), b"precious");
        site.run("backup", &[&copy, "--force"]);
    });

    let restored = sibling(site);
    if site.is_sqlite() {
        for suffix in ["", "-wal"] {
            assert!(
                refusal(
                    &mut site.command("backup", &[&format!("{}{suffix}", site.address), "--force"])
                )
                .contains("part of the database")
            );
        }
        assert!(
            rowwatch(&[&"backup", &copy, &restored.address])
                .output()
                .unwrap()
                .status
                .success()
        );
    } else {
        let mut restore = std::process::Command::new("pg_restore");
        assert!(
            restore
                .args(["--single-transaction", "--dbname", &restored.address, &copy])
                .status()
                .unwrap()
                .success()
        );
    }
    restored.sql("INSERT INTO t VALUES (0)");
    let head = restored.json("status", &[])[0]["head"].as_u64().unwrap();
    assert!(head > 21);
    assert_eq!(
        restored.select("SELECT count(*) FROM t"),
        restored.select("SELECT count(*) FROM rowwatch_events")
    );
    let names = std::fs::read_dir(site.dir.path())
        .unwrap()
        .map(|it| it.unwrap().file_name());
    assert!(!format!("{:?}", Vec::from_iter(names)).contains("partial"));
}

#[test]
fn each_command_has_an_example_and_completions() {
    let run = |arguments: &[&dyn AsRef<std::ffi::OsStr>]| {
        String::from_utf8(rowwatch(arguments).output().unwrap().stdout).unwrap()
    };
    let (help, completions) = (run(&[&"--help"]), run(&[&"completions", &"bash"]));
    let listed = help
        .lines()
        .skip_while(|it| *it != "Commands:")
        .skip(1)
        .map_while(|it| it.split_whitespace().next());
    let commands = Vec::from_iter(listed.filter(|it| *it != "help"));
    assert!(commands.len() > 15);
    for command in commands {
        assert!(
            run(&[&command, &"--help"]).contains(&format!("\n  rowwatch {command} "))
                && completions.contains(command),
            "{command}"
        );
    }
}

#[test]
fn a_backup_needs_none_of_the_programs_functions_and_spares_an_open_file() {
    let (site, open) = (Site::sqlite(), Site::sqlite());
    site.sql(
        "CREATE TABLE t (a TEXT COLLATE NOCASE UNIQUE CHECK (length(a))); INSERT INTO t VALUES ('a'), ('b');
         PRAGMA writable_schema = ON;
         UPDATE sqlite_master SET sql = replace(replace(sql, 'NOCASE', 'ours'), 'length', 'ours')",
    );
    let db = open.database();
    assert!(refusal(&mut site.command("backup", &[&open.address, "--force"])).contains("is open"));
    let called_off = rowwatch::store::Backup::to(site.dir.path().join("copy"))
        .on_progress(|_| std::ops::ControlFlow::Break(()));
    assert!(called_off.run(&db).is_err());
    assert_eq!(std::fs::read_dir(site.dir.path()).unwrap().count(), 1);
    drop(db);
    site.run("backup", &[&open.address, "--force"]);
    assert_eq!(open.select("SELECT a FROM t NOT INDEXED"), "a b");
}

#[test]
fn no_mistake_in_the_arguments_shows_a_password() {
    let site = Site::sqlite();
    for arguments in [
        &["status", "Postgres://app:hunter2@127.0.0.1/db"][..],
        &["migrate", "password=hunter2 hunter2=rest"],
        &["jobs", "show", "1", "postgres://app:hunter2@127.0.0.1/db"],
    ] {
        let output = rowwatch(&[])
            .args(arguments)
            .current_dir(site.dir.path())
            .output()
            .unwrap();
        assert!(
            !output.status.success()
                && !String::from_utf8_lossy(&output.stderr).contains("hunter2"),
            "{output:?}"
        );
    }
}
