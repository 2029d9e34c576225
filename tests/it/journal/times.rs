//! Queries for a range of times.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use rowwatch::Database;
use rowwatch::journal::{Event, Journal, Prune, Query};

use super::{all, append, event, types};
use crate::support::site::{HOUR, Site, on_each_backend};

on_each_backend!(a_range_of_times_gives_what_a_scan_gives);

/// Several clocks append in turn, while events are pruned, and deleted and backdated by hand.
fn a_range_of_times_gives_what_a_scan_gives(site: &Site) {
    let mut random = fastrand::Rng::with_seed(7);
    let stores = [site.store(), site.store(), site.store()];
    let journals = stores.each_ref().map(|it| Journal::open(it).unwrap());
    site.sql("CREATE TABLE t (id INTEGER PRIMARY KEY)");
    journals[0].track("t").unwrap();
    let mut writer = 0;
    for step in 0..300 {
        let events = all(&journals[0], Query::all());
        let victim = random.choice(&events).map_or(0, Event::seq);
        match random.u8(..20) {
            0 | 1 => writer = random.usize(..3),
            2..=4 => {
                let by = Duration::from_millis(random.choice([1, 70, 150, 5000]).unwrap());
                stores[writer].advance_clock(by).unwrap();
            }
            5 => site.sql(&format!("INSERT INTO t VALUES ({step})")),
            6..=8 => site.sql(&format!("DELETE FROM rowwatch_events WHERE seq = {victim}")),
            9 => site.sql(&format!(
                "UPDATE rowwatch_events SET time = time - 900000 WHERE seq = {victim}"
            )),
            10 => {
                let prune = Prune::keep_last(random.u64(10..40));
                journals[0].prune_sparing(prune, &["spared"]).unwrap();
            }
            _ => {
                let types = ["a", "b", "spared"].into_iter().take(random.usize(1..4));
                let batch = Vec::from_iter(types.map(event));
                journals[writer].append_batch(&batch).unwrap();
            }
        }
        if step % 3 == 0 {
            compare_with_a_scan(&journals[0], &mut random);
        }
    }
}

fn compare_with_a_scan(journal: &Journal, random: &mut fastrand::Rng) {
    let events = all(journal, Query::all());
    for _ in 0..events.len().min(8) {
        let since = events[random.usize(..events.len())].time();
        let length = random.choice([1, 500, 120_000, 9_000_000]).unwrap();
        let until = since + Duration::from_micros(length);
        let in_range = events
            .iter()
            .filter(|it| (since..until).contains(&it.time()));
        let found = all(journal, Query::all().since(since).until(until));
        assert_eq!(
            Vec::from_iter(found.iter().map(Event::seq)),
            Vec::from_iter(in_range.map(Event::seq)),
        );
    }
}

#[test]
fn sqlite_indexes_one_event_for_each_tenth_of_a_second() {
    let site = Site::sqlite();
    let journal = site.journal();
    append(&journal, &["a"; 200].join(" "));
    journal.append_batch(&vec![event("b"); 200]).unwrap();
    assert_eq!(
        site.select("SELECT count(*) FROM rowwatch_events WHERE in_time_index"),
        site.select("SELECT count(DISTINCT time / 100000) FROM rowwatch_events"),
    );
}

#[test]
fn a_query_for_the_last_hour_does_no_more_work_in_a_longer_journal() {
    let steps_taken = |old_events: usize| {
        let site = Site::sqlite();
        let store = site.store();
        let journal = Journal::open(&store).unwrap();
        journal
            .append_batch(&vec![event("old"); old_events])
            .unwrap();
        store.advance_clock(2 * HOUR).unwrap();
        append(&journal, "a b");

        let steps = Arc::new(AtomicU64::new(0));
        let counted = Arc::clone(&steps);
        let db = Database::builder().on_connect(move |conn| {
            let counted = Arc::clone(&counted);
            conn.progress_handler(
                1,
                Some(move || counted.fetch_add(1, Ordering::Relaxed) == u64::MAX),
            )
        });
        let journal = Journal::open(&db.open(&site.address).unwrap()).unwrap();
        let last_hour = Query::all().since(SystemTime::now() + HOUR);
        all(&journal, last_hour.clone());
        steps.store(0, Ordering::Relaxed);
        assert_eq!(types(&all(&journal, last_hour.clone())), "a b");
        assert_eq!(types(&all(&journal, last_hour.newest_first())), "b a");
        steps.load(Ordering::Relaxed)
    };
    let (short, long) = (steps_taken(1000), steps_taken(10_000));
    assert!(short > 0 && long < short + 100, "{short} {long}");
}
