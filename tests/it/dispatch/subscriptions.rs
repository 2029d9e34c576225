//! Who hears what, and the ways to receive it.

use std::thread;
use std::time::Duration;

use rowwatch::crossbeam_channel::select;
use rowwatch::{ChangeNotification, Closer, DetachedHandle, Error, ObserverHandle};
use rowwatch::{Subscription, Table, Watcher};

use crate::support::{
    Mode, NOTHING, PATIENCE, Rig, SIMPLE, Stall, capture_logs, describe, logged, subscribe,
};

#[test]
fn handles_cross_threads() {
    fn is_shareable<T: Send + Sync + 'static>() {}
    is_shareable::<(Watcher, Subscription, Closer, ChangeNotification, Error)>();
    is_shareable::<(ObserverHandle, DetachedHandle)>();
    assert_eq!(
        thread::spawn(Watcher::new)
            .join()
            .unwrap()
            .unwrap()
            .observed_tables()
            .unwrap(),
        []
    );
}

#[test]
fn init_comes_first_and_names_the_tables() {
    let rig = Rig::simple();
    let tables = [
        Table::new("t").rows([1]),
        Table::new("T"),
        Table::new("u").in_database("aux"),
    ];
    let subscription = rig.watcher.subscribe(tables).unwrap();
    rig.run("INSERT INTO t VALUES (1, 0)");
    assert_eq!(rig.heard_by(&subscription), ["t^ aux.u^", "t+1"]);
}

#[test]
fn each_hears_only_its_own_tables_and_rows_in_order() {
    let rig = Rig::new(
        Mode::Memory,
        &format!("{SIMPLE} ATTACH ':memory:' AS aux; CREATE TABLE aux.t(v)"),
    );
    let row = |table, id| Table::new(table).rows([id]);
    let cases = [
        (vec![Table::new("U")], "u+1 u-1"),
        (vec![Table::new("t")], "t+1 t+2 aux.t+1 t~1"),
        (vec![Table::new("t").in_database("MAIN")], "t+1 t+2 t~1"),
        (vec![Table::all().in_database("aux")], "aux.t+1"),
        (vec![row("t", 2), Table::new("u")], "t+2 u+1 u-1"),
        (
            vec![row("t", 1), row("t", 1).in_database("main"), row("u", 9)],
            "t+1 aux.t+1 t~1",
        ),
        (
            vec![row("u", 1), Table::new("u"), Table::all()],
            "t+1 t+2 u+1 aux.t+1 t~1 u-1",
        ),
        (
            vec![row("t", 9), Table::new("other"), Table::new("u").rows([])],
            "",
        ),
        (vec![], ""),
    ];
    let subscriptions = cases
        .each_ref()
        .map(|(tables, _)| subscribe(&rig.watcher, tables));
    rig.run(
        "BEGIN; INSERT INTO t VALUES (1, 0), (2, 0); INSERT INTO u VALUES (1, 0);
         INSERT INTO aux.t VALUES (0); UPDATE t SET v = 1 WHERE id = 1; DELETE FROM u WHERE id = 1; COMMIT",
    );
    for ((tables, expected), subscription) in cases.iter().zip(&subscriptions) {
        let expected: Vec<&str> = expected.split_terminator('\n').collect();
        assert_eq!(rig.heard_by(subscription), expected, "{tables:?}");
    }
}

#[test]
fn a_row_subscriber_hears_its_table_invalidated() {
    let rig = Rig::simple();
    let rows = subscribe(&rig.watcher, [Table::new("t").rows([5, 6])]);
    rig.run("INSERT INTO t VALUES (1, 0); DELETE FROM t");
    assert_eq!(rig.heard_by(&rows), ["t!"]);
}

#[test]
fn only_ascii_case_is_ignored_and_a_table_need_not_exist() {
    let rig = Rig::simple();
    let [same, different] = ["CAFé", "CAFÉ"].map(|name| subscribe(&rig.watcher, [name]));
    rig.run("CREATE TABLE café(v); INSERT INTO Café VALUES (1)");
    assert_eq!(rig.heard_by(&same), ["café!", "café+1"]);
    assert_eq!(rig.heard_by(&different), NOTHING);
}

#[test]
fn schema_changes_are_heard_by_those_who_name_the_schema_table() {
    let rig = Rig::simple();
    let schema = subscribe(&rig.watcher, ["SQLITE_MASTER"]);
    let changes = [
        "CREATE VIEW w AS SELECT 1",
        "CREATE INDEX i ON t(v)",
        "CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT 1; END",
        "DROP TRIGGER g",
        "DROP INDEX i",
        "DROP VIEW w",
    ];
    for sql in changes {
        rig.run(sql);
        assert_eq!(rig.heard_by(&schema), ["sqlite_schema!"], "{sql}");
    }
    assert_eq!(rig.heard(), NOTHING);
    rig.run(
        "BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS t(v); INSERT INTO t VALUES (1, 0); COMMIT",
    );
    assert_eq!(rig.heard_by(&schema), NOTHING);
}

#[test]
fn a_subscription_hears_all_of_an_open_transaction_and_nothing_older() {
    let rig = Rig::simple();
    let stall = Stall::new(&rig.watcher);
    rig.run("INSERT INTO t VALUES (1, 0); BEGIN; INSERT INTO t VALUES (2, 0)");
    let late = subscribe(&rig.watcher, ["t"]);
    rig.run("INSERT INTO t VALUES (3, 0); COMMIT");
    drop(stall);
    assert_eq!(rig.heard_by(&late), ["t+2 t+3"]);
}

#[test]
fn observed_tables_follow_the_listeners() {
    let rig = Rig::simple();
    rig.all.close();
    let observed = || {
        let tables = rig.watcher.observed_tables().unwrap();
        tables.iter().map(Table::to_string).collect::<Vec<_>>()
    };
    let whole = subscribe(&rig.watcher, ["t"]);
    let rows = subscribe(
        &rig.watcher,
        [
            Table::new("T").rows([2, 1]),
            Table::new("a").in_database("aux"),
        ],
    );
    let more_rows = subscribe(&rig.watcher, [Table::new("t").rows([2, 3])]);
    assert_eq!(observed(), ["aux.a", "t"]);
    drop(whole);
    assert_eq!(observed(), ["aux.a", "t[1, 2, 3]"]);
    drop(rows);
    assert_eq!(observed(), ["t[2, 3]"]);
    drop(more_rows);
    assert_eq!(observed(), NOTHING);
}

#[test]
fn receiving_without_blocking_and_with_a_timeout() {
    let rig = Rig::simple();
    assert!(rig.all.try_recv().unwrap().is_none());
    assert!(rig.all.recv_timeout(Duration::ZERO).unwrap().is_none());
    rig.run("INSERT INTO t VALUES (1, 0); INSERT INTO t VALUES (2, 0)");
    assert_eq!(
        describe(&rig.all.recv_timeout(Duration::MAX).unwrap().unwrap()),
        "t+1"
    );
    rig.watcher.flush().unwrap();
    rig.all.close();
    rig.run("INSERT INTO t VALUES (3, 0)");
    assert_eq!(
        rig.all.iter().map(|it| describe(&it)).collect::<Vec<_>>(),
        ["t+2"]
    );
    assert!(matches!(rig.all.try_recv(), Err(Error::Closed)));
    assert!(matches!(rig.all.recv_timeout(PATIENCE), Err(Error::Closed)));
}

#[test]
fn select_picks_the_subscription_that_has_news() {
    let rig = Rig::simple();
    let [t, u] = ["t", "u"].map(|table| subscribe(&rig.watcher, [table]));
    rig.run("INSERT INTO u VALUES (1, 0)");
    select! {
        recv(t.receiver()) -> note => panic!("{note:?}"),
        recv(u.receiver()) -> note => assert_eq!(describe(&note.unwrap()), "u+1"),
    }
}

#[test]
fn closing_from_another_thread_wakes_a_receiver_even_if_the_dispatcher_is_stuck() {
    let watcher = Watcher::new().unwrap();
    let subscription = watcher.subscribe(["t"]).unwrap();
    let closer = subscription.closer();
    let _stall = Stall::new(&watcher);
    let worker = thread::spawn(move || subscription.into_iter().count());
    closer.close();
    assert_eq!(worker.join().unwrap(), 1);
}

#[test]
fn a_subscription_to_a_view_draws_a_warning() {
    capture_logs();
    let views = "CREATE TABLE t(v); CREATE VIEW early_view AS SELECT v FROM t; CREATE VIEW late_view AS SELECT 1";
    let rig = Rig::new(Mode::Memory, views);
    let _early = subscribe(&rig.watcher, ["Early_View", "t"]);
    rig.run("INSERT INTO t VALUES (1); CREATE TABLE u(v); INSERT INTO t VALUES (2)");
    let _late = subscribe(&rig.watcher, ["late_view"]);
    rig.watcher.flush().unwrap();
    for view in ["early_view", "late_view"] {
        let warning = format!("will not hear of {view:?}");
        assert_eq!(logged(&warning).len(), 1, "{view}");
    }
}
