//! Appending and querying.

use std::collections::BTreeMap;
use std::time::SystemTime;

use rowwatch::journal::{Event, Filter, Journal, NewEvent, Prune, Query};
use rowwatch::{Database, Error};
use serde_json::{Value, json};

use super::{all, append, event, types};
use crate::support::site::{HOUR, Site, execute, on_each_backend};

on_each_backend!(
    an_event_reads_back_exactly,
    an_append_commits_with_its_transaction_or_not_at_all,
    queries_agree_with_a_model,
    a_query_pages_and_ends_at_the_head_that_it_found,
    time_ranges_are_half_open,
    bad_events_are_refused_whole,
    append_if_reports_both_numbers,
    decide_folds_in_what_came_meanwhile,
);

fn an_event_reads_back_exactly(site: &Site) {
    let journal = site.journal();
    let text = r#"{"z":340282366920938463463374607431768211455, "a":1.10,"s":"\u0000'é"}"#;
    let trace = BTreeMap::from([("traceparent".to_owned(), "00-ab".to_owned())]);
    let first = NewEvent::from_json("it's", text)
        .unwrap()
        .key("k\"")
        .metadata(&trace)
        .unwrap();
    let batch = [first, NewEvent::new("b", &(u128::MAX, 0.1 + 0.2)).unwrap()];
    let before = SystemTime::now() - HOUR;
    assert_eq!(journal.append_batch(&batch).unwrap(), 1..=2);
    assert!(journal.append_batch(&[]).unwrap().is_empty());
    assert_eq!(append(&journal, "c"), 3);

    let events = all(&site.journal(), Query::all());
    assert_eq!(
        (
            events[0].event_type(),
            events[0].key(),
            events[0].payload_json()
        ),
        ("it's", Some("k\""), text)
    );
    assert_eq!(events[0].metadata().unwrap(), Some(trace));
    assert_eq!(
        events[1].payload::<(u128, f64)>().unwrap(),
        (u128::MAX, 0.1 + 0.2)
    );
    assert_eq!(
        Vec::from_iter(events.iter().map(Event::batch)),
        [1..=2, 1..=2, 3..=3]
    );
    assert!((before..before + 2 * HOUR).contains(&events[2].time()));
    assert!(serde_json::to_string(&events[0]).unwrap().contains(text));
    assert!(matches!(events[1].payload::<String>(), Err(Error::Json(_))));
}

fn an_append_commits_with_its_transaction_or_not_at_all(site: &Site) {
    site.sql("CREATE TABLE orders (id INT)");
    let store = site.store();
    let journal = Journal::open(&store).unwrap();
    for (name, outcome) in [("undone", Err(Error::Closed)), ("kept", Ok(()))] {
        let is_kept = outcome.is_ok();
        let written = store.write(|tx| {
            execute(tx, "INSERT INTO orders VALUES (1)")?;
            journal.append_batch_in(tx, &[event(name), event(name)])?;
            assert!(matches!(
                journal.append(event("nested")),
                Err(Error::WouldDeadlock { .. })
            ));
            assert_eq!(site.journal().head()?, 0);
            outcome
        });
        assert_eq!(written.is_ok(), is_kept);
    }
    assert_eq!(types(&all(&journal, Query::all())), "kept kept");
    assert_eq!(site.select("SELECT count(*) FROM orders"), "1");
}

#[test]
fn an_append_joins_a_plain_rusqlite_transaction() {
    let site = Site::sqlite();
    let (journal, mut conn) = (site.journal(), site.connection());
    let mut tx = conn.transaction().unwrap();
    journal.append_batch_in(&tx, &[event("a")]).unwrap();
    journal
        .append_batch_in(&tx.savepoint().unwrap(), &[event("undone")])
        .unwrap();
    tx.commit().unwrap();
    journal.append_batch_in(&conn, &[event("b")]).unwrap();
    assert_eq!(types(&all(&journal, Query::all())), "a b");

    let elsewhere = Database::open_in_memory().unwrap();
    assert!(
        elsewhere
            .write(|tx| journal.append_batch_in(tx, &[event("lost")]))
            .is_err()
    );
}

fn queries_agree_with_a_model(site: &Site) {
    let (journal, mut rng) = (site.journal(), fastrand::Rng::with_seed(5));
    let name = |rng: &mut fastrand::Rng| rng.char('a'..='d').to_string();
    let model: Vec<(u64, String, Option<String>, Vec<u8>)> = (1..=300)
        .map(|seq| {
            (
                seq,
                name(&mut rng),
                rng.bool().then(|| name(&mut rng)),
                vec![rng.u8(..5), rng.u8(..5)],
            )
        })
        .collect();
    let events = model.iter().map(|(_, event_type, key, tags)| {
        key.iter().fold(
            NewEvent::new(event_type, &json!({"in": {"tags": tags}})).unwrap(),
            NewEvent::key,
        )
    });
    journal.append_batch(&Vec::from_iter(events)).unwrap();

    for _ in 0..200 {
        let (after, before, limit) = (rng.u64(..150), rng.u64(100..400), rng.usize(..60));
        let mut query = Query::all().after(after).before(before).limit(limit);
        let mut rules = Vec::new();
        for _ in 0..rng.u8(..3) {
            let mut names = || {
                rng.bool()
                    .then(|| Vec::from_iter((0..rng.u8(..3)).map(|_| name(&mut rng))))
            };
            let (types, keys, tags) = (
                names(),
                names(),
                Vec::from_iter((0..rng.u8(..3)).map(|_| rng.u8(..5))),
            );
            let filter = keys.iter().fold(
                types.iter().fold(Filter::new(), Filter::types),
                Filter::keys,
            );
            query = query.filter(filter.payload(&json!({"in": {"tags": tags}})).unwrap());
            rules.push((types, keys, tags));
        }
        let matching = model.iter().filter(|(seq, event_type, key, has)| {
            let meets =
                |(types, keys, tags): &(Option<Vec<String>>, Option<Vec<String>>, Vec<u8>)| {
                    types.as_ref().is_none_or(|it| it.contains(event_type))
                        && keys
                            .as_ref()
                            .is_none_or(|it| key.as_ref().is_some_and(|key| it.contains(key)))
                        && tags.iter().all(|tag| has.contains(tag))
                };
            (after + 1..before).contains(seq) && (rules.is_empty() || rules.iter().any(meets))
        });
        let mut expected: Vec<u64> = matching.map(|it| it.0).collect();
        assert_eq!(
            journal.last_matching(&query).unwrap(),
            expected.last().copied(),
            "{query:?}"
        );
        if rng.bool() {
            query = query.newest_first();
            expected.reverse();
        }
        expected.truncate(limit);
        assert_eq!(
            Vec::from_iter(all(&journal, query.clone()).iter().map(Event::seq)),
            expected,
            "{query:?}"
        );
    }
}

fn a_query_pages_and_ends_at_the_head_that_it_found(site: &Site) {
    let journal = site.journal();
    journal.append_batch(&vec![event("a"); 2500]).unwrap();
    journal
        .append_batch(&vec![
            NewEvent::new("big", &"x".repeat(5 << 20)).unwrap();
            3
        ])
        .unwrap();
    let mut events = journal.query(Query::all()).map(|it| it.unwrap().seq());
    assert_eq!(events.next(), Some(1));
    append(&journal, "late");
    assert!(events.eq(2..=2503));
    assert!(
        journal
            .query(Query::all().newest_first())
            .map(|it| it.unwrap().seq())
            .eq((1..=2504).rev())
    );
    let large_metadata = journal
        .append(event("m").metadata(&"x".repeat(5000)).unwrap())
        .unwrap();
    assert_eq!(
        all(&journal, Query::all().after(large_metadata - 1))[0]
            .metadata()
            .unwrap(),
        Some("x".repeat(5000))
    );
    assert!(
        all(&journal, Query::all().after(2500).limit(3))
            .iter()
            .all(|it| it.payload_json().len() > 5 << 20)
    );
    let many_types = Filter::new()
        .types((0..600).map(|it| it.to_string()))
        .types(["late", "\0"]);
    assert_eq!(
        types(&all(&journal, Query::all().filter(many_types))),
        "late"
    );
}

fn time_ranges_are_half_open(site: &Site) {
    let store = site.store();
    let journal = Journal::open(&store).unwrap();
    for name in ["a", "b", "c"] {
        append(&journal, name);
        store.advance_clock(HOUR).unwrap();
    }
    let times = Vec::from_iter(all(&journal, Query::all()).iter().map(Event::time));
    assert_eq!(types(&all(&journal, Query::all().since(times[1]))), "b c");
    assert_eq!(
        types(&all(
            &journal,
            Query::all().since(times[0]).until(times[2]).newest_first()
        )),
        "b a"
    );
}

fn bad_events_are_refused_whole(site: &Site) {
    let journal = site.journal();
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let refusals = [
        (NewEvent::from_json("a", &nested(101)), "100 levels"),
        (NewEvent::from_json("a", &nested(1_000_000)), "100 levels"),
        (NewEvent::new("a", &"x".repeat(16 << 20)), "16 MiB"),
        (NewEvent::from_json("a", "{} {}"), "trailing"),
        (NewEvent::from_json("a", "\"\n\""), "control character"),
        (NewEvent::new("", &1), "empty"),
        (NewEvent::new("a\0", &1), "NUL"),
        (Ok(event("a").key("k".repeat(1025))), "1,024 bytes"),
        (Ok(event("a").key("\0")), "NUL"),
    ];
    for (bad, cause) in refusals {
        let error = bad
            .and_then(|bad| journal.append_batch(&[event("good"), bad]))
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(journal.head().unwrap(), 0);
    journal
        .append(
            NewEvent::from_json("a", &nested(100))
                .unwrap()
                .key("é".repeat(512)),
        )
        .unwrap();
    assert!(
        all(&journal, Query::all())[0]
            .payload::<Value>()
            .unwrap()
            .is_array()
    );
}

fn append_if_reports_both_numbers(site: &Site) {
    let journal = site.journal();
    let query = Query::all().filter(Filter::new().types(["a"])).limit(1);
    assert_eq!(
        journal
            .append_if(&[event("a"), event("a")], &query, None)
            .unwrap(),
        1..=2
    );
    append(&journal, "other");
    for stale in [None, Some(1), Some(3)] {
        let conflict = journal.append_if(&[event("a")], &query, stale).unwrap_err();
        assert!(
            matches!(conflict, Error::Conflict { expected, actual: Some(2), .. } if expected == stale)
        );
    }
    assert_eq!(
        journal.append_if(&[event("a")], &query, Some(2)).unwrap(),
        4..=4
    );
}

fn decide_folds_in_what_came_meanwhile(site: &Site) {
    let (journal, mut seen) = (site.journal(), Vec::new());
    append(&journal, "seat other seat");
    let seats = Query::all().filter(Filter::new().types(["seat"]));
    let count = |taken: &mut u32, _: &Event| {
        *taken += 1;
        Ok::<_, Error>(())
    };
    let booked = journal.decide(&seats, 0, count, |&taken| {
        if *seen.push_mut(taken) == 2 {
            append(&journal, "seat");
        }
        Ok(vec![event("seat")])
    });
    assert_eq!((booked.unwrap(), seen), (5..=5, vec![2, 3]));
}

#[test]
fn a_decision_that_demands_the_whole_history_refuses_a_pruned_one() {
    let site = Site::sqlite();
    let journal = site.journal();
    let seats = Query::all()
        .after(0)
        .filter(Filter::new().types(["booked"]));
    let book = || {
        let take = |&taken: &u32| {
            (taken..2)
                .take(1)
                .map(|it| NewEvent::new("booked", &it))
                .collect()
        };
        let count = |taken: &mut u32, _: &_| {
            *taken += 1;
            Ok(())
        };
        journal.decide(&seats, 0, count, take).map(Iterator::count)
    };
    assert_eq!([book(), book(), book()].map(Result::unwrap), [1, 1, 0]);
    journal.append(NewEvent::new("other", &0).unwrap()).unwrap();
    journal.prune(Prune::keep_last(2)).unwrap();
    assert!(matches!(book(), Err(Error::Pruned { .. })));
}
