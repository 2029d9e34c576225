//! Lists that arrive as edits.

use rowwatch::{Database, ListDiff, ListEdit, Live, LiveBuilder};

use crate::support::*;

type Item = (i64, String);

const SCHEMA: &str = "CREATE TABLE t(id INTEGER PRIMARY KEY, name); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c')";

fn by_name(db: &Database) -> LiveBuilder<'_, Vec<Item>> {
    db.live_builder(|tx| {
        let mut statement = tx.prepare("SELECT id, name FROM t ORDER BY name")?;
        let rows = statement.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    })
}

fn follow(db: &Database) -> Live<ListDiff<Item>> {
    let live = by_name(db).subscribe_differences(|it| it.0).unwrap();
    assert_eq!(live.recv().unwrap().iter().len(), 3);
    live
}

/// Lets each write lead to a run of its own, and then receives once.
fn after(
    db: &Database,
    live: &Live<ListDiff<Item>>,
    writes: &[&str],
) -> Result<Option<Vec<ListEdit<Item>>>, String> {
    for sql in writes {
        write(db, sql);
        db.flush().unwrap();
    }
    Ok(live
        .try_recv()
        .map_err(|it| it.to_string())?
        .map(Vec::from_iter))
}

#[test]
fn an_update_is_a_move_and_a_change() {
    with_each_database(SCHEMA, |db| {
        let edits = after(&db, &follow(&db), &["UPDATE t SET name = 'z' WHERE id = 1"]);
        let change = ListEdit::Change {
            index: 2,
            item: (1, "z".into()),
        };
        assert_eq!(
            edits,
            Ok(Some(vec![ListEdit::Move { from: 0, to: 2 }, change]))
        );
    });
}

#[test]
fn a_slow_consumer_gets_one_difference_from_what_it_has() {
    with_each_database(SCHEMA, |db| {
        let live = follow(&db);
        let (add, undo) = (
            "INSERT INTO t VALUES (4, 'd')",
            "DELETE FROM t WHERE id = 4",
        );
        let edits = after(&db, &live, &[add, "DELETE FROM t WHERE id = 2", undo]);
        assert_eq!(edits, Ok(Some(vec![ListEdit::Remove { index: 1 }])));
        assert_eq!(after(&db, &live, &[add, undo]), Ok(None));
        assert_eq!(after(&db, &live, &["UPDATE t SET name = name"]), Ok(None));
    });
}

#[test]
fn an_error_loses_no_edit_and_its_end_is_told() {
    with_each_database(SCHEMA, |db| {
        let live = follow(&db);
        let (spoil, mend) = (
            "INSERT INTO t VALUES (9, NULL)",
            "DELETE FROM t WHERE id = 9",
        );
        assert!(after(&db, &live, &["DELETE FROM t WHERE id = 1", spoil]).is_err());
        assert_eq!(
            after(&db, &live, &[mend]),
            Ok(Some(vec![ListEdit::Remove { index: 0 }]))
        );
        assert!(after(&db, &live, &[spoil]).is_err());
        assert_eq!(after(&db, &live, &[mend]), Ok(Some(vec![])));
        assert_eq!(after(&db, &live, &[spoil, mend]), Ok(None));
    });
}

#[test]
fn an_empty_first_list_is_delivered() {
    with_each_database("CREATE TABLE t(id, name)", |db| {
        let live = by_name(&db).subscribe_differences(|it| it.0).unwrap();
        assert_eq!(live.recv().unwrap().iter().len(), 0);
    });
}

#[test]
fn a_panic_in_the_key_is_an_error() {
    with_each_database(SCHEMA, |db| {
        let live = by_name(&db)
            .subscribe_differences(|it| assert_ne!(it.0, 2))
            .unwrap();
        assert!(live.recv().is_err());
        assert_eq!(
            after(&db, &live, &["DELETE FROM t WHERE id > 1"])
                .unwrap()
                .unwrap()
                .len(),
            1
        );
    });
}

#[test]
fn a_callback_gets_every_difference() {
    with_each_database(SCHEMA, |db| {
        let (sender, differences) = rowwatch::crossbeam_channel::unbounded();
        let send = move |difference| sender.send(difference).unwrap();
        let _handle = by_name(&db).observe_differences(|it| it.0, send).unwrap();
        db.flush().unwrap();
        write(&db, "DELETE FROM t WHERE id <> 2");
        db.flush().unwrap();
        let mut list = Vec::new();
        assert_eq!(
            differences
                .try_iter()
                .map(|it| it.unwrap().apply(&mut list))
                .count(),
            2
        );
        assert_eq!(list, [(2, "b".into())]);
    });
}
