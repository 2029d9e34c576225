//! What subscribers hear past each limit.

use rowwatch::{Error, Table, Watcher, WatcherBuilder};

use crate::support::{
    Mode, NOTHING, Rig, SIMPLE, Stall, capture_logs, describe, logged, subscribe,
};

fn rig(builder: WatcherBuilder) -> Rig {
    Rig::on(builder.build().unwrap(), Mode::Memory, SIMPLE)
}

fn insert(rig: &Rig, table: &str, commits: usize) {
    for _ in 0..commits {
        rig.run(&format!("INSERT INTO {table}(v) VALUES (0)"));
    }
}

#[test]
fn a_large_transaction_collapses_only_the_tables_that_overflow() {
    let rig = rig(Watcher::builder().max_transaction_rows(3));
    let [small, one_row] =
        [Table::new("u"), Table::new("t").rows([4])].map(|it| subscribe(&rig.watcher, [it]));
    rig.run(
        "BEGIN; INSERT INTO u VALUES (1, 0); INSERT INTO t(v) VALUES (0), (0), (0), (0); COMMIT",
    );
    rig.run("INSERT INTO t(v) VALUES (0), (0), (0)");
    assert_eq!(rig.heard(), ["u+1 t! (merged)", "t+5 t+6 t+7"]);
    assert_eq!(rig.heard_by(&small), ["u+1"]);
    assert_eq!(rig.heard_by(&one_row), ["t! (merged)"]);
}

#[test]
fn no_batching_interval_merges_or_loses_a_commit() {
    use std::time::Duration;
    let expected = Vec::from_iter((1..=200).map(|rowid| format!("t+{rowid}")));
    for interval in [Duration::ZERO, Duration::from_millis(5), Duration::MAX] {
        let rig = rig(Watcher::builder().batching_interval(interval));
        insert(&rig, "t", expected.len());
        assert_eq!(rig.heard(), expected, "{interval:?}");
    }
}

#[test]
fn an_overflow_that_is_rolled_back_is_forgotten() {
    let rig = rig(Watcher::builder().max_transaction_rows(2));
    rig.run(
        "BEGIN; INSERT INTO t(v) VALUES (0); SAVEPOINT a; INSERT INTO t(v) VALUES (0), (0), (0)",
    );
    rig.run("INSERT INTO u(v) VALUES (0); ROLLBACK TO a; COMMIT");
    assert_eq!(rig.heard(), ["t+1"]);
}

#[test]
fn a_full_subscription_merges_and_then_recovers() {
    capture_logs();
    let rig = rig(Watcher::builder().max_subscriber_backlog(2));
    let slow = rig
        .watcher
        .subscribe(["t", "u"])
        .unwrap()
        .with_label("sloth");
    insert(&rig, "t", 50);
    insert(&rig, "u", 50);
    assert_eq!(
        rig.heard_by(&slow),
        ["t^ u^", "t+1", "t+2", "t! (merged)", "u! (merged)"]
    );
    assert_eq!(logged("subscription \"sloth\"").len(), 1);
    insert(&rig, "t", 1);
    assert_eq!(rig.heard_by(&slow), ["t+51"]);
}

#[test]
fn an_invalidate_that_was_received_covers_no_later_commit() {
    let rig = rig(Watcher::builder().max_subscriber_backlog(1));
    insert(&rig, "t", 2);
    insert(&rig, "u", 1);
    rig.watcher.flush().unwrap();
    let taken: Vec<_> = rig.all.iter().take(2).map(|it| describe(&it)).collect();
    assert_eq!(taken, ["t+1", "t! (merged)"]);
    insert(&rig, "t", 1);
    assert_eq!(rig.heard(), ["u! (merged)", "t! (merged)"]);
}

#[test]
fn a_full_dispatcher_merges_while_the_writer_goes_on() {
    let rig = rig(Watcher::builder().max_dispatcher_backlog(2));
    let one_row = subscribe(&rig.watcher, [Table::new("t").rows([40])]);
    let stall = Stall::new(&rig.watcher);
    insert(&rig, "t", 50);
    let late = subscribe(&rig.watcher, ["t", "u"]);
    insert(&rig, "u", 50);
    drop(stall);
    assert_eq!(rig.heard(), ["t+1", "t+2", "t! (merged)", "u! (merged)"]);
    assert_eq!(rig.heard_by(&one_row), ["t! (merged)"]);
    assert_eq!(rig.heard_by(&late), ["u! (merged)"]);
}

#[test]
fn backlogs_are_bounded_in_rows_too() {
    for stalls_dispatcher in [false, true] {
        let rig = rig(Watcher::builder().max_backlog_rows(2));
        let stall = stalls_dispatcher.then(|| Stall::new(&rig.watcher));
        rig.run("INSERT INTO t(v) VALUES (0), (0), (0); INSERT INTO u(v) VALUES (0)");
        drop(stall);
        assert_eq!(rig.heard(), ["t+1 t+2 t+3", "u! (merged)"]);
        assert_eq!(rig.heard(), NOTHING);
    }
}

#[test]
fn a_transaction_over_many_tables_keeps_them_apart() {
    let names: Vec<String> = (0..70).map(|n| format!("t{n}")).collect();
    let each = |pattern: &str| {
        names
            .iter()
            .map(|name| pattern.replace('#', name))
            .collect::<String>()
    };
    let trigger = format!(
        "CREATE TRIGGER a AFTER INSERT ON t BEGIN {} END",
        each("INSERT INTO # VALUES (0);")
    );
    let rig = Rig::new(
        Mode::Memory,
        &format!("{SIMPLE} {} {trigger}", each("CREATE TABLE #(v);")),
    );
    rig.run("INSERT INTO t(v) VALUES (0), (0)");
    assert_eq!(
        rig.heard(),
        [format!("t+1{} t+2{}", each(" #+1"), each(" #+2"))]
    );
}

#[test]
fn limits_out_of_range_are_refused() {
    for (builder, setting) in [
        (
            Watcher::builder().max_subscriber_backlog(0),
            "max_subscriber_backlog",
        ),
        (
            Watcher::builder().max_dispatcher_backlog(0),
            "max_dispatcher_backlog",
        ),
        (
            Watcher::builder().max_transaction_rows(usize::MAX),
            "max_transaction_rows",
        ),
    ] {
        assert!(
            matches!(builder.build(), Err(Error::InvalidArgument { name, .. }) if name == setting)
        );
    }
}
