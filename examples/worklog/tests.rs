//! The tracker, used as its commands use it.

use std::time::Duration;

use rowwatch::jobs::{JobQuery, Jobs};
use rowwatch::serde_json::{Value, json};
use rowwatch::store::Store;
use tempfile::TempDir;

use crate::worklog::{Outcome, Worklog};

const PATIENCE: Duration = Duration::from_secs(60);

/// With the events 1 to 3 in `work`, at 9, 10 and 11 o'clock, and 4 in `rest`.
fn morning() -> (Worklog, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let log = Worklog::open(folder.path().join("log.db")).unwrap();
    for (bucket, hour) in [("work", 9), ("work", 10), ("work", 11), ("rest", 10)] {
        run(
            &log,
            &format!("insert {bucket} @{hour:02}:00 @{}:00 {hour}", hour + 1),
        )
        .unwrap();
    }
    (log, folder)
}

/// `@09:00` is a time on one day.
fn run(log: &Worklog, command: &str) -> Outcome<Vec<Value>> {
    let words = command.split(' ').map(|it| {
        it.strip_prefix('@')
            .map_or(it.into(), |time| format!("2026-01-31T{time}Z"))
    });
    let (words, mut out) = (Vec::from_iter(words), Vec::new());
    crate::obey(
        log,
        &Vec::from_iter(words.iter().map(String::as_str)),
        &mut out,
    )?;
    Ok(String::from_utf8(out)?
        .lines()
        .map(|it| it.parse().unwrap())
        .collect())
}

fn field(events: Outcome<Vec<Value>>, name: &str) -> Value {
    events.unwrap().iter().map(|it| it[name].clone()).collect()
}

#[test]
fn events_are_fetched_by_range_or_as_the_latest() {
    let (log, _folder) = morning();
    assert_eq!(
        field(run(&log, "range work @10:00 @11:01"), "id"),
        json!([2, 3])
    );
    run(&log, "update 1 @13:00 @14:00 13").unwrap();
    assert_eq!(field(run(&log, "latest work"), "data"), json!([13]));
    assert!(run(&log, "latest play").unwrap().is_empty());
    for bad in [
        "update 9 @13:00 @14:00 1",
        "insert work @14:00 @13:00 1",
        "insert work noon @13:00 1",
        "amend work a 1 @09:00",
    ] {
        assert!(run(&log, bad).is_err(), "{bad}");
    }
}

#[test]
fn an_amendment_reaches_each_overlapping_event_once_and_keeps_the_original() {
    let (log, _folder) = morning();
    assert_eq!(
        run(&log, "amend work call 1 @09:10 @09:20 @09:30 @10:30").unwrap(),
        [2]
    );
    assert_eq!(run(&log, "amend work review 2 @10:00 @11:00").unwrap(), [1]);
    assert!(run(&log, "amend work half 3 @09:00 @12:00 @12:00 @11:00").is_err());
    let of_work = |name| field(run(&log, "range work @00:00 @23:00"), name);
    assert_eq!(
        [of_work("data"), of_work("original")],
        [json!([1, 2, 11]), json!([9, 10, 11])]
    );
    assert_eq!(of_work("notes"), json!([["call"], ["call", "review"], []]));
    assert_eq!(field(run(&log, "latest rest"), "data"), json!([10]));
}

#[test]
fn a_dump_loads_whole_or_not_at_all() {
    let (log, folder) = morning();
    run(&log, "amend work call {\"a\":[]} @09:00 @11:00").unwrap();
    let (copy, mut dump) = (
        Worklog::open(folder.path().join("copy.db")).unwrap(),
        Vec::new(),
    );
    log.dump(&mut dump).unwrap();
    assert!(
        copy.load(&*dump.repeat(2))
            .unwrap_err()
            .to_string()
            .starts_with("line 5: UNIQUE")
    );
    assert_eq!(
        copy.load(&*["\u{feff}".as_bytes(), &dump, b"\r\n"].concat())
            .unwrap(),
        4
    );
    assert_eq!(run(&copy, "dump").unwrap(), run(&log, "dump").unwrap());
}

#[test]
fn an_ad_hoc_statement_cannot_write() {
    let (log, _folder) = morning();
    for sql in [
        "DELETE FROM events RETURNING id",
        "CREATE TEMP TABLE t (a)",
        "SELECT 1; DROP TABLE events",
        "PRAGMA query_only = 0",
    ] {
        assert!(log.select(sql).is_err(), "{sql}");
    }
    assert_eq!(
        log.select("SELECT count(*), max(bucket) FROM events")
            .unwrap(),
        [json!([4, "work"])]
    );
}

#[test]
fn totals_and_history_follow_another_process() {
    let (log, folder) = morning();
    let totals = log.totals().unwrap();
    assert_eq!(
        json!(totals.recv().unwrap()),
        json!([["rest", 3600], ["work", 10_800]])
    );
    let (history, other) = (
        log.keep_history().unwrap(),
        Worklog::open(folder.path().join("log.db")).unwrap(),
    );
    run(&other, "amend rest nap 0 @10:00 @11:00").unwrap();
    run(&other, "update 4 @10:00 @10:01 5").unwrap();
    assert_eq!(totals.recv().unwrap()[0].1, 60);

    assert!(
        history
            .wait_for(log.journal.head().unwrap(), PATIENCE)
            .unwrap()
    );
    let changes = log
        .select("SELECT change, before ->> 'data' FROM history WHERE event = 4")
        .unwrap();
    assert_eq!(
        json!(changes),
        json!([
            ["events.insert", null],
            ["amendments.insert", null],
            ["events.update", "10"]
        ])
    );
}

#[test]
fn each_day_is_summarised_even_after_downtime() {
    let (log, _folder) = morning();
    let store = Store::open(&log.db).unwrap();
    let jobs = Jobs::open(&store).unwrap();
    drop(log.summarise_daily(&jobs).unwrap());
    let midnight = (jiff::Timestamp::now().as_second() / 86_400 + 1) * 86_400;
    log.insert("night", midnight - 100..midnight + 20, &Value::Null)
        .unwrap();

    store
        .advance_clock(Duration::from_secs(2 * 86_400))
        .unwrap();
    let (changes, _worker) = (
        log.db.watcher().subscribe(["summaries"]).unwrap(),
        log.summarise_daily(&jobs).unwrap(),
    );
    while log
        .select("SELECT seconds FROM summaries WHERE bucket = 'night' ORDER BY day")
        .unwrap()
        != [json!([100]), json!([20])]
    {
        changes.recv_timeout(PATIENCE).unwrap().unwrap();
    }
    assert_eq!(jobs.list(JobQuery::all()).count(), 2);
}
