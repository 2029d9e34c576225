//! Live queries whose values arrive together.

use std::sync::{Arc, Mutex};
use std::thread;

use rowwatch::crossbeam_channel::unbounded;
use rowwatch::{Database, Error, ListDiff, ListEdit, Live, Param, Transaction};

use crate::support::*;

const BANK: &str =
    "CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE TABLE u(id INTEGER PRIMARY KEY, v);
    INSERT INTO t VALUES (1, 0), (2, 0); INSERT INTO u VALUES (1, 0)";

#[test]
fn only_the_members_that_are_concerned_run_again() {
    let home = Home::new(Mode::Wal);
    let (db, id, runs) = (
        open(&home, Database::builder(), BANK),
        Param::new(1),
        Arc::<Mutex<String>>::default(),
    );
    let member = |name, sql: &'static str, id: Param<i64>| {
        let runs = Arc::clone(&runs);
        move |tx: &Transaction<'_>| {
            runs.lock().unwrap().push(name);
            tx.value::<i64>(sql, [&id])
        }
    };
    let group = db
        .live_group(member('a', "SELECT v FROM t WHERE id = ?", id.clone()))
        .with(member('b', "SELECT v FROM t WHERE id = ?", Param::new(2)))
        .with(member('c', "SELECT v FROM u WHERE id = ?", Param::new(1)));
    let group = group.subscribe().unwrap();
    let after = |change: &dyn Fn()| {
        change();
        db.flush().unwrap();
        let mut names = Vec::from_iter(std::mem::take(&mut *runs.lock().unwrap()).chars());
        names.sort_unstable();
        (group.try_recv().unwrap().unwrap(), String::from_iter(names))
    };
    let by_key = |names: &str| {
        if cfg!(feature = "narrowing") {
            names.to_owned()
        } else {
            "ab".to_owned()
        }
    };
    assert_eq!(after(&|| ()), ((0, 0, 0), "abc".into()));
    assert_eq!(
        after(&|| write(&db, "UPDATE u SET v = 1")),
        ((0, 0, 1), "c".into())
    );
    assert_eq!(
        after(&|| write(&db, "UPDATE t SET v = 2 WHERE id = 2")),
        ((0, 2, 1), by_key("b"))
    );
    let outside = || {
        home.connect()
            .execute_batch("UPDATE t SET v = 3 WHERE id = 1")
            .unwrap()
    };
    assert_eq!(after(&outside), ((3, 2, 1), by_key("a")));
    assert_eq!(after(&|| id.set(2)), ((2, 2, 1), "a".into()));
    assert_eq!(after(&|| group.refresh()), ((2, 2, 1), "abc".into()));
    assert_eq!(group.dependencies().len(), 2);
}

/// Each commit moves one unit between two accounts, so any mixture of snapshots has another total.
#[test]
fn the_values_agree_beside_writers_that_do_not_wait() {
    let accounts = [("t", 1), ("t", 2), ("u", 1)];
    for (seed, mode) in [Mode::Wal, Mode::Wal, Mode::Memory].into_iter().enumerate() {
        let home = Home::new(mode);
        let (db, (send, frames)) = (open(&home, Database::builder(), BANK), unbounded());
        let [a, b, c] = accounts.map(|(table, id)| {
            move |tx: &Transaction<'_>| {
                tx.value::<i64>(&format!("SELECT v FROM {table} WHERE id = ?"), [id])
            }
        });
        let group = db.live_group(a).with(b).with(c).into_builder();
        let _handle = group.observe(move |frame| send.send(frame.unwrap()).unwrap());
        let transfers = |seed: usize, commit: &dyn Fn(&str)| {
            let mut rng = fastrand::Rng::with_seed(seed as u64);
            for _ in 0..300 {
                let update = |sign| {
                    let (table, id) = accounts[rng.usize(..3)];
                    format!("UPDATE {table} SET v = v {sign} 1 WHERE id = {id};")
                };
                commit(&['+', '-'].map(update).concat());
                if rng.u8(..8) == 0 {
                    db.flush().unwrap();
                }
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| transfers(seed, &|sql| write(&db, sql)));
            if mode == Mode::Wal {
                let other = home.connect();
                transfers(seed + 10, &|sql| {
                    other
                        .execute_batch(&format!("BEGIN IMMEDIATE; {sql} COMMIT"))
                        .unwrap()
                });
            }
        });
        db.flush().unwrap();
        let frames = Vec::from_iter(frames.try_iter());
        assert!(frames.len() > 20, "{} frames", frames.len());
        assert_eq!(frames.iter().find(|it| it.0 + it.1 + it.2 != 0), None);
        let fresh = db.snapshot(|tx| Ok((a(tx)?, b(tx)?, c(tx)?)));
        assert_eq!(frames.last(), Some(&fresh.unwrap()));
    }
}

#[test]
fn members_that_share_a_parameter_agree_on_it() {
    let (db, number, (send, frames)) = (
        Database::open_in_memory().unwrap(),
        Param::new(0),
        unbounded(),
    );
    let member = || {
        let number = number.clone();
        move |_: &Transaction<'_>| Ok::<_, Error>(number.get())
    };
    // With many readers, `set` takes a while to get from one member of the group to the other.
    let _others =
        Vec::from_iter((0..200).map(|_| db.live_builder(member()).throttle(PATIENCE).subscribe()));
    let group = db
        .live_group(member())
        .with(member())
        .with(member())
        .into_builder();
    let _handle = group.observe(move |frame| send.send(frame.unwrap()).unwrap());
    for next in 0..300 {
        number.set(next);
        assert_eq!(frames.recv_timeout(PATIENCE), Ok((next, next, next)));
    }
}

#[test]
fn a_member_that_fails_fails_the_group_until_it_recovers() {
    with_each_database(BANK, |db| {
        let group: Live<(Vec<i64>, i64)> = db
            .live_group(|tx| tx.list("SELECT id FROM t", []))
            .with(|tx| tx.value("SELECT v FROM u", []))
            .subscribe()
            .unwrap();
        let after = |sql| {
            write(&db, sql);
            db.flush().unwrap();
            group.try_recv().map(Option::unwrap)
        };
        let (before, _) = group.recv().unwrap();
        assert!(matches!(
            after("UPDATE u SET v = 'text'"),
            Err(Error::BadColumn { .. })
        ));
        assert!(matches!(
            after("DELETE FROM t WHERE id = 1"),
            Err(Error::BadColumn { .. })
        ));
        let (ids, value) = after("UPDATE u SET v = 5").unwrap();
        assert_eq!(value, 5);
        assert!(
            ListDiff::between(&before, &ids, |id| *id)
                .into_iter()
                .eq([ListEdit::Remove { index: 0 }])
        );
    });
}

#[test]
fn a_group_in_memory_does_not_wait_for_an_observer_that_waits_for_its_snapshot() {
    let db = open(&Home::new(Mode::Memory), Database::builder(), BANK);
    let group: Live<(i64, i64)> = db
        .live_group(|tx| tx.value("SELECT sum(v) FROM t", []))
        .with(|tx| tx.value("SELECT v FROM u", []))
        .subscribe()
        .unwrap();
    let writer = db.clone();
    let copy = move |_: &_| write(&writer, "UPDATE u SET v = (SELECT sum(v) FROM t)");
    let copier = db.watcher().observe(["t"], copy).unwrap();
    (0..50).for_each(|_| write(&db, "UPDATE t SET v = v + 1"));
    while group.recv_timeout(PATIENCE).unwrap().unwrap() != (100, 100) {}
    copier.remove();
}
