//! From SQL and parameters to Rust values.

use rowwatch::rusqlite::{named_params, params};
use rowwatch::{Database, Error, Live};

use crate::support::*;

const MAIL: &str = "CREATE TABLE mail(id INTEGER PRIMARY KEY, subject, size, seen);
    INSERT INTO mail VALUES (1, 'hello', 300, 0), (2, NULL, 0.5, 1)";

fn mail() -> (Home, Database) {
    let home = Home::new(Mode::Wal);
    let db = open(&home, Database::builder(), MAIL);
    (home, db)
}

#[track_caller]
fn problem<T>(outcome: rowwatch::Result<T>) -> String {
    outcome.map(drop).unwrap_err().to_string()
}

#[test]
fn every_form_of_parameters_is_bound() {
    let (_home, db) = mail();
    let sql = "SELECT :a || :b";
    let outcome = db.snapshot(|tx| {
        let all: [String; 6] = [
            tx.value(sql, (1, "2"))?,
            tx.value(sql, [1, 2])?,
            tx.value(sql, vec!["1", "2"])?,
            tx.value(sql, params![1, 2])?,
            tx.value(sql, named_params! {":b": 2, ":a": 1})?,
            tx.value("SELECT '12'", [])?,
        ];
        Ok(all)
    });
    assert_eq!(outcome.unwrap(), ["12"; 6]);
}

#[test]
fn a_bad_parameter_is_named() {
    let (_home, db) = mail();
    let page = "SELECT id FROM mail WHERE subject > :from LIMIT :size OFFSET ?";
    let problems = db.snapshot(|tx| {
        Ok([
            problem(tx.list::<i64>(page, ("a", 1))),
            problem(tx.list::<i64>(page, ("a", 1, 2, 3))),
            problem(tx.list::<i64>(page, named_params! {":form": 1})),
            problem(tx.list::<i64>(page, (vec![0_u8; 1_000_000_001], 1, 2))),
            problem(tx.list::<i64>(page, ("a", "ten", 2))),
        ])
    });
    let expected = [
        "bad parameter ?3: it was given no value",
        "bad parameter ?4: the statement has no such parameter",
        "bad parameter :form: the statement has no such parameter",
        "bad parameter :from: string or blob too big",
        "bad parameter :size: LIMIT and OFFSET take integers",
    ];
    assert_eq!(problems.unwrap(), expected);
}

#[test]
fn a_column_that_does_not_fit_is_named() {
    let (_home, db) = mail();
    let problems = db.snapshot(|tx| {
        Ok([
            problem(tx.list::<(i64, String)>("SELECT id, subject FROM mail", ())),
            problem(tx.list::<Option<i64>>("SELECT size FROM mail", ())),
            problem(tx.value::<u8>("SELECT size AS bytes FROM mail", ())),
            problem(tx.row::<(i64, String)>("SELECT * FROM mail", ())),
        ])
    });
    let expected = [
        r#"bad column "subject": it is NULL, and String is no Option"#,
        r#"bad column "size": its REAL value does not fit Option<i64>"#,
        r#"bad column "bytes": its value does not fit u8: Value 300 out of range"#,
        r#"bad column "size": the row has 4 columns, and its type takes 2"#,
    ];
    assert_eq!(problems.unwrap(), expected);
}

#[test]
fn a_live_list_row_and_value_go_on_after_a_bad_column() {
    let (_home, db) = mail();
    let list: Live<Vec<String>> = db.live_list("SELECT subject FROM mail", []).unwrap();
    let row: Live<Option<(i64, bool)>> = db
        .live_row("SELECT id, seen FROM mail WHERE id = ?", [3])
        .unwrap();
    let count: Live<i64> = db.live_value("SELECT count(*) FROM mail", ()).unwrap();
    assert!(matches!(list.recv(), Err(Error::BadColumn { name, .. }) if &*name == "subject"));
    assert_eq!((row.recv().unwrap(), count.recv().unwrap()), (None, 2));

    write(
        &db,
        "UPDATE mail SET subject = id || '!'; INSERT INTO mail VALUES (3, 'new', 1, 1)",
    );
    db.flush().unwrap();
    assert_eq!(list.recv().unwrap(), ["1!", "2!", "new"]);
    assert_eq!(
        (row.recv().unwrap(), count.recv().unwrap()),
        (Some((3, true)), 3)
    );
}

#[cfg(feature = "serde")]
#[test]
fn rows_become_any_type_that_is_deserialize() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Subject {
        Hello,
    }
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Id(u64);
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Mail {
        id: Id,
        subject: Option<Subject>,
        size: f64,
        #[serde(rename = "seen")]
        is_read: bool,
        #[serde(default)]
        hash: Vec<u8>,
    }
    let first = |is_read, hash: &[u8]| Mail {
        id: Id(1),
        subject: Some(Subject::Hello),
        size: 300.0,
        is_read,
        hash: hash.into(),
    };

    let (_home, db) = mail();
    let sql = "SELECT *, x'00ff' AS HASH, CAST(x'ff' AS TEXT) AS unused FROM mail";
    let list: Live<Vec<Mail>> = db.live_list_as(sql, []).unwrap();
    let list = list.recv().unwrap();
    assert_eq!(
        (&list[0], &list[1].subject),
        (&first(false, &[0, 255]), &None)
    );
    let row: Live<Option<(Id, bool)>> = db.live_row_as("SELECT id, seen FROM mail", []).unwrap();
    assert_eq!(row.recv().unwrap(), Some((Id(1), false)));
    let ids = db.snapshot(|tx| tx.list_as::<Id>("SELECT id FROM mail", []));
    assert_eq!(ids.unwrap(), [Id(1), Id(2)]);

    for (columns, expected) in [
        ("id, subject, seen", r#""size": the row has no such column"#),
        (
            "*, 1 AS id",
            r#""id": the row has two columns of that name"#,
        ),
        (
            "-1 AS id",
            r#""id": invalid value: integer `-1`, expected u64"#,
        ),
        (
            "NULL AS size",
            r#""size": it is NULL, and its field is no Option"#,
        ),
        (
            "'bye' AS subject",
            r#""subject": unknown variant `bye`, expected `hello`"#,
        ),
    ] {
        let outcome =
            db.snapshot(|tx| tx.row_as::<Mail>(&format!("SELECT {columns} FROM mail"), []));
        assert_eq!(problem(outcome), format!("bad column {expected}"));
    }

    let values = db.subscribe_values(["mail"]).unwrap();
    write(&db, "UPDATE mail SET seen = 1 WHERE id = 1");
    let commit = values.recv().unwrap();
    let row = commit.iter().next().unwrap().new_values().unwrap();
    assert_eq!(row.deserialize().ok(), Some(first(true, &[])));
}

#[test]
fn changed_rows_become_tuples() {
    let (_home, db) = mail();
    let values = db.subscribe_values(["mail"]).unwrap();
    write(&db, "UPDATE mail SET seen = 1 WHERE id = 1");
    let commit = values.recv().unwrap();
    let row = commit.iter().next().unwrap().new_values().unwrap();
    assert_eq!(
        row.to_tuple().ok(),
        Some((1, "hello".to_owned(), 300.0, true))
    );
    assert!(problem(row.to_tuple::<(i64, i64, i64, i64)>()).contains("subject"));
}
