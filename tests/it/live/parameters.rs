//! Parameters that change, refreshing by hand, and the cause of a run.

use rowwatch::crossbeam_channel::unbounded;
use rowwatch::{Cause, Database, Error, ListEdit, Live, Param, Table};

use crate::support::*;

const HUNDRED: &str = "CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE TABLE u(v);
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT 100) INSERT INTO t SELECT i, i FROM n";

#[test]
fn scrolling_by_ten_rows_gives_ten_removals_and_ten_inserts() {
    with_each_database(HUNDRED, |db| {
        let offset = Param::new(0);
        let theirs = offset.clone();
        let page = db.live_builder(move |tx| {
            tx.list("SELECT id FROM t ORDER BY id LIMIT 50 OFFSET ?", [&theirs])
        });
        let (page, mut list) = (
            page.subscribe_differences(|id: &i64| *id).unwrap(),
            Vec::new(),
        );
        page.recv().unwrap().apply(&mut list);
        // The difference for this offset is never received.
        offset.set(40);
        db.flush().unwrap();
        offset.set(10);
        let difference = page.recv().unwrap();
        let removals = difference
            .iter()
            .filter(|it| matches!(it, ListEdit::Remove { .. }));
        assert_eq!((removals.count(), difference.iter().len()), (10, 20));
        difference.apply(&mut list);
        assert_eq!(list, Vec::from_iter(10..60));
    });
}

#[test]
fn a_run_for_an_old_value_is_interrupted_and_gives_nothing() {
    const COUNT: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n LIMIT ?) SELECT count(*) FROM n";
    with_each_database(HUNDRED, |db| {
        let (limit, (start, started), (send, values)) = (Param::new(-1), unbounded(), unbounded());
        let theirs = limit.clone();
        let endless = db.live_builder(move |tx| {
            let limit = theirs.get();
            start.send(()).unwrap();
            tx.value::<i64>(COUNT, [limit])
        });
        let _handle = endless
            .observe(move |value| send.send(value.ok()).unwrap())
            .unwrap();
        started.recv().unwrap();
        limit.set(3);
        db.flush().unwrap();
        assert_eq!(Vec::from_iter(values.try_iter()), [Some(3)]);
    });
}

/// Whatever the runs, commits and unread values in between, the consumer ends with a fresh list, and
/// gets none for an old parameter.
#[test]
fn what_is_received_after_a_change_is_for_the_new_value() {
    for seed in 0..4 {
        let (home, mut rng) = (Home::new(Mode::Wal), fastrand::Rng::with_seed(seed));
        let (db, key) = (open(&home, Database::builder(), HUNDRED), Param::new(0));
        let sql = "SELECT id, v FROM t WHERE v = ? ORDER BY id";
        let builder = || {
            let key = key.clone();
            let builder = db.live_builder(move |tx| tx.list::<(i64, i64)>(sql, [&key]));
            if seed % 2 == 0 {
                builder.skip_equal()
            } else {
                builder
            }
        };
        let (whole, edits) = (
            builder().subscribe().unwrap(),
            builder().subscribe_differences(|it| it.0).unwrap(),
        );
        let (mut last, mut list) = (Vec::new(), Vec::new());
        for _ in 0..300 {
            match rng.u8(..3) {
                0 => key.set(rng.i64(..3).rem_euclid(3)),
                1 => write(
                    &db,
                    &format!(
                        "UPDATE t SET v = {} WHERE id = {}",
                        rng.u8(..3),
                        rng.u8(..6)
                    ),
                ),
                _ => db.flush().unwrap(),
            }
            if rng.bool() {
                continue;
            }
            let is_flushed = rng.bool() && db.flush().is_ok();
            let is_for_key = |list: &[(i64, i64)]| list.iter().all(|it| it.1 == key.get());
            if let Some(value) = whole.try_recv().unwrap() {
                last = value;
                assert!(is_for_key(&last), "seed {seed}");
            }
            if let Some(difference) = edits.try_recv().unwrap() {
                difference.apply(&mut list);
                assert!(is_for_key(&list), "seed {seed}");
            }
            let fresh = db.snapshot(|tx| tx.list(sql, [&key])).unwrap();
            assert!(
                !is_flushed || (last == fresh && list == fresh),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn only_a_new_value_of_a_parameter_that_was_read_runs_the_query() {
    let db = Database::open_in_memory().unwrap();
    let (is_on, word) = (Param::new(true), Param::new("a"));
    let theirs = (is_on.clone(), word.clone());
    let live = db
        .live(move |_| Ok::<_, Error>(theirs.0.get().then(|| theirs.1.get())))
        .unwrap();
    let after = |change: &dyn Fn()| {
        change();
        db.flush().unwrap();
        live.try_recv().unwrap()
    };
    assert_eq!(after(&|| ()), Some(Some("a")));
    assert_eq!(after(&|| word.set("a")), None);
    assert_eq!(after(&|| is_on.set(false)), Some(None));
    assert_eq!(after(&|| word.set("b")), None);
    assert_eq!(after(&|| is_on.set(true)), Some(Some("b")));
}

#[test]
fn a_callback_may_change_its_own_parameter() {
    let db = Database::open_in_memory().unwrap();
    let (number, (send, values)) = (Param::new(0), unbounded());
    let theirs = number.clone();
    let query = db.live_builder(move |tx| tx.value::<i64>("SELECT ?", [&theirs]));
    let _handle = query.observe(move |value| {
        let value = value.unwrap();
        number.set((value + 1).min(3));
        send.send(value).unwrap();
    });
    assert_eq!(Vec::from_iter(values.iter().take(4)), [0, 1, 2, 3]);
}

#[test]
fn a_bad_parameter_is_an_error_and_the_query_goes_on() {
    with_each_database(HUNDRED, |db| {
        let size = Param::new("many");
        let ids: Live<Vec<i64>> = db
            .live_list("SELECT id FROM t LIMIT :size", [size.clone()])
            .unwrap();
        assert!(matches!(ids.recv(), Err(Error::BadParameter { name, .. }) if &*name == ":size"));
        size.set("2");
        assert_eq!(ids.recv().unwrap(), [0, 1]);
    });
}

#[test]
fn each_run_tells_its_cause() {
    with_each_database(HUNDRED, |db| {
        let id = Param::new(1);
        let sql = "SELECT v + (SELECT count(*) FROM u) FROM t WHERE id = ?";
        let live: Live<i64> = db.live_value(sql, [id.clone()]).unwrap();
        let after = |change: &dyn Fn()| {
            change();
            db.flush().unwrap();
            assert!(live.try_recv().unwrap().is_some());
            let all = live
                .dependencies()
                .into_iter()
                .filter(|it| it.caused_last_run());
            (
                live.last_cause().unwrap(),
                all.map(|it| it.table().name().unwrap().to_owned())
                    .collect::<String>(),
            )
        };
        let commit = |table: &str| {
            (
                Cause::Commit(Table::new(table).in_database("main")),
                table.to_owned(),
            )
        };
        assert_eq!(after(&|| ()), (Cause::Start, "".into()));
        assert_eq!(
            after(&|| write(&db, "UPDATE t SET v = 7 WHERE id = 1")),
            commit("t")
        );
        assert_eq!(
            after(&|| write(&db, "INSERT INTO u VALUES (1)")),
            commit("u")
        );
        assert_eq!(after(&|| id.set(2)), (Cause::Param, "".into()));
        assert_eq!(after(&|| live.refresh()), (Cause::Refresh, "".into()));
        assert_eq!(
            after(&|| write(&db, "ALTER TABLE t ADD w"))
                .0
                .to_string()
                .get(..11),
            Some("a commit to")
        );
    });
}
