//! Which queries a commit runs, among the ranges, searches and pages that screens ask for.

use rowwatch::rusqlite::functions::FunctionFlags;
use rowwatch::rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rowwatch::rusqlite::types::Value;
use rowwatch::{Database, WhyWhole};

use super::crowd::Crowd;
use crate::support::*;

/// Message n is from sender n, and dated n. All lie in folder 1, the inbox, and were sent on one day.
const SCHEMA: &str = "
    CREATE TABLE senders(id INTEGER PRIMARY KEY, name TEXT, email TEXT, photo);
    CREATE TABLE messages(id INTEGER PRIMARY KEY, folder INT, box TEXT, sender INT, copy INT, date INT,
                          day INT, sent TEXT, score REAL, subject TEXT, body, seen);
    CREATE INDEX by_date ON messages(folder, date);
    CREATE INDEX by_sender ON messages(sender);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 3010)
    INSERT INTO senders SELECT i, 'name', 'U' || i || '@Example.org', NULL FROM n;
    INSERT INTO messages SELECT id, 1, 'inbox', id, id + 1, id, 1, datetime(id * 86400, 'unixepoch'), id / 3.0,
                                'Re_' || id || ': hello', 'body ' || id, 0 FROM senders;";

const EDIT: &str = "UPDATE messages SET body = body || '!' WHERE id = 21";
const RENAME: &str = "UPDATE senders SET name = name || '!' WHERE id = 21";
const DELETE: &str = "DELETE FROM messages WHERE id = 30";
const LEAVE: &str = "DELETE FROM senders WHERE id = 27";

/// Gives the values for a query's number.
type Values = fn(i64) -> Vec<Value>;

const NUMBER: Values = |it| vec![it.into()];
const CURSOR: Values = |it| vec![(3 * it).into()];

fn text(text: String) -> Vec<Value> {
    vec![text.into()]
}

/// Statements, their values, and writes that each change the result for some of those.
#[rustfmt::skip]
const SHAPES: &[(&str, Values, &[&str])] = &[
    ("SELECT body FROM messages WHERE sender = ?1 OR copy = ?1", NUMBER, &[EDIT, DELETE]),
    ("SELECT body FROM messages WHERE (?1 IS NULL OR sender = ?1) AND (?2 IS NULL OR copy = ?2)", |it| vec![it.into(), Value::Null], &[EDIT]),
    ("SELECT body FROM messages WHERE ?1 = '' OR subject = ?1", |it| text(format!("Re_{it}: hello")), &[EDIT]),
    ("SELECT body FROM messages WHERE sender = coalesce(?1, sender)", NUMBER, &[EDIT]),
    ("SELECT body FROM messages WHERE id IN (SELECT value FROM json_each(?1))", |it| text(format!("[{it}, {}]", it + 1)), &[EDIT]),
    ("SELECT body, name FROM json_each(?1) j JOIN messages m ON m.id = j.value JOIN senders s ON s.id = sender", |it| text(format!("[{it}]")), &[EDIT, RENAME]),
    ("SELECT body FROM messages WHERE date >= ?1 AND date < ?1 + 3", CURSOR, &[EDIT, DELETE]),
    ("SELECT body, name FROM messages JOIN senders s ON s.id = sender WHERE score BETWEEN ?1 AND ?2", |it| vec![(it as f64).into(), (it as f64 + 0.9).into()], &[EDIT, RENAME]),
    ("SELECT body FROM messages WHERE subject LIKE ?1 || '%'", |it| text(format!("re{it}:")), &["UPDATE messages SET subject = 'RE21: x' WHERE id = 5"]),
    (r"SELECT body FROM messages WHERE subject LIKE ?1 ESCAPE '\'", |it| text(format!(r"re\_{it}:%")), &[EDIT]),
    ("SELECT body FROM messages WHERE subject GLOB ?1", |it| text(format!("Re_{it}:*")), &[EDIT]),
    ("SELECT name FROM senders WHERE lower(email) = ?1", |it| text(format!("u{it}@example.org")), &[RENAME, LEAVE]),
    ("SELECT body FROM senders s JOIN messages ON sender = s.id WHERE lower(email) LIKE lower(?1)", |it| text(format!("U{it}@%")), &[EDIT, LEAVE]),
    ("SELECT body FROM messages WHERE unixepoch(sent) / 86400 = ?1", NUMBER, &[EDIT]),
    ("SELECT body FROM messages WHERE id > ?1 ORDER BY id LIMIT 3", CURSOR, &[EDIT, DELETE]),
    ("SELECT body FROM messages WHERE folder = 1 AND (date, id) < (?1, ?1) ORDER BY date DESC, id DESC LIMIT 3", CURSOR, &[EDIT, DELETE]),
    ("SELECT body FROM messages WHERE (day, id) > (1, ?1) ORDER BY day, id LIMIT 3", CURSOR, &[EDIT, DELETE]),
    ("SELECT body FROM messages WHERE date < ?1 OR (date = ?1 AND id < ?1) ORDER BY date DESC, id DESC LIMIT 3", CURSOR, &[EDIT, DELETE]),
    ("SELECT body FROM messages WHERE box = ?1 AND (score, id) > (?2, ?3) ORDER BY score, id LIMIT 3", |it| vec!["inbox".to_owned().into(), (it as f64).into(), (3 * it).into()], &[EDIT]),
    ("SELECT body FROM messages WHERE subject > ?1 ORDER BY subject LIMIT 1", |it| text(format!("Re_{it}:")), &[EDIT]),
    ("SELECT body, name FROM messages m JOIN senders s ON s.id = m.sender WHERE folder = 1 AND (date, m.id) < (?1, ?1) ORDER BY date DESC, m.id DESC LIMIT 3", CURSOR, &[EDIT, RENAME, LEAVE, DELETE]),
    ("SELECT body, name FROM (SELECT * FROM messages WHERE id > ?1 ORDER BY id LIMIT 3) m LEFT JOIN senders s ON s.id = m.sender", CURSOR, &[EDIT, RENAME, DELETE]),
    ("SELECT date, body, name FROM messages LEFT JOIN senders s ON s.id = sender WHERE folder = 1 ORDER BY 1 LIMIT 3 OFFSET ?1", CURSOR, &[EDIT, RENAME]),
    ("SELECT body, name FROM (messages m JOIN senders s ON s.id = m.sender) WHERE date BETWEEN ?1 AND ?1 + 2", CURSOR, &[EDIT, RENAME]),
];

#[test]
fn a_commit_runs_only_the_queries_whose_rows_it_touched() {
    for (index, (sql, values, writes)) in SHAPES.iter().enumerate() {
        let mut crowd = Crowd::new(Mode::Wal, SCHEMA);
        (1..=size(32, 1000)).for_each(|number| crowd.add(sql, values(number)));
        for (statement, turn) in writes.iter().zip(index..) {
            let (runs, changed) = crowd.after(|it| match turn % 2 {
                0 => write(&it.db, statement),
                _ => it.outsider.execute_batch(statement).unwrap(),
            });
            let why = crowd.dependencies();
            assert!(
                changed > 0 && runs <= 3,
                "{sql}: {statement}: {runs} runs, {changed} changed, {why:?}"
            );
        }
    }
}

fn one(sql: &str, values: &[Value]) -> Crowd {
    let mut crowd = Crowd::new(Mode::Wal, SCHEMA);
    crowd.add(sql, values);
    crowd
}

/// Gives the numbers of runs and of changed values.
#[track_caller]
fn edit(crowd: &mut Crowd, id: i64) -> (usize, usize) {
    crowd.after_local(&format!(
        "UPDATE messages SET body = body || '!' WHERE id = {id}"
    ))
}

#[test]
fn a_page_ends_at_its_last_row_wherever_that_moves() {
    let mut crowd = one(
        "SELECT m.id, body FROM messages m JOIN senders s ON s.id = sender ORDER BY date LIMIT 3",
        &[],
    );
    assert_eq!([3, 4].map(|it| edit(&mut crowd, it)), [(1, 1), (0, 0)]);
    assert_eq!(crowd.after_local("DELETE FROM senders WHERE id = 2").1, 1);
    assert_eq!([4, 5].map(|it| edit(&mut crowd, it)), [(1, 1), (0, 0)]);
    assert_eq!(
        crowd
            .after_local("UPDATE messages SET date = NULL WHERE id = 900")
            .1,
        1
    );
    assert_eq!(
        [900, 3, 4].map(|it| edit(&mut crowd, it)),
        [(1, 1), (1, 1), (0, 0)]
    );
}

#[test]
fn the_rows_that_an_offset_skips_count_but_are_not_read() {
    for limit in ["LIMIT 2 OFFSET 5", "LIMIT 5, 2"] {
        let mut crowd = one(
            &format!("SELECT id, body FROM messages ORDER BY date {limit}"),
            &[],
        );
        assert_eq!(
            [5, 6, 7, 8].map(|it| edit(&mut crowd, it)),
            [(0, 0), (1, 1), (1, 1), (0, 0)]
        );
        assert_eq!(crowd.after_local("DELETE FROM messages WHERE id = 1").1, 1);
        assert_eq!([6, 8].map(|it| edit(&mut crowd, it)), [(0, 0), (1, 1)]);
    }
}

#[test]
fn a_page_does_not_end_at_a_row_that_its_statement_has_not_seen() {
    let hidden = Value::Text("Re_1000: hello\0".into());
    for (condition, value) in [
        ("subject >= ?1", hidden.clone()),
        ("subject = ?1 OR id = 1001", hidden.clone()),
        ("subject IN (?1, 'Re_1001: hello')", hidden.clone()),
        (
            "subject LIKE ?1 || '%' OR id = 1001",
            Value::Text("Re_1000\0".into()),
        ),
        ("id + 0.0 >= ?1", Value::Real(1000f64.next_up())),
        ("id > 999 AND NOT id < ?1", Value::Real(1000f64.next_up())),
    ] {
        let sql = format!(
            "SELECT id, body FROM messages WHERE id > 999 AND ({condition}) ORDER BY id LIMIT 1"
        );
        assert_eq!(edit(&mut one(&sql, &[value]), 1001), (1, 1), "{condition}");
    }
}

#[test]
fn a_search_ends_with_its_page_unless_its_pattern_is_cut_short() {
    let sql = "SELECT id, body FROM messages WHERE subject LIKE ?1 || '%' ORDER BY id LIMIT 2";
    let mut crowd = one(sql, &text("re".into()));
    assert_eq!([2, 3].map(|it| edit(&mut crowd, it)), [(1, 1), (0, 0)]);

    let mut crowd = one(sql, &text("re\0".into()));
    assert_eq!(
        crowd.after_local("UPDATE messages SET subject = 'RE' WHERE id = 900"),
        (1, 1)
    );
}

#[test]
fn a_column_that_the_authorizer_reads_as_null_is_no_key() {
    let builder = Database::builder().authorizer(|request: AuthContext<'_>| match request.action {
        AuthAction::Read {
            column_name: "score",
            ..
        } => Authorization::Ignore,
        _ => Authorization::Allow,
    });
    let mut crowd = Crowd::with(Mode::Wal, builder, SCHEMA);
    for rest in [
        "WHERE score IS NULL",
        "WHERE coalesce(score, 0) = 0",
        "ORDER BY score, id LIMIT 2",
    ] {
        crowd.add(&format!("SELECT body FROM messages {rest}"), []);
    }
    assert_eq!(edit(&mut crowd, 1), (3, 3));
    assert_eq!(
        crowd.dependencies(),
        ["main.messages whole, because the authorizer hides values"]
    );
}

#[test]
fn a_like_of_the_program_has_no_prefix_that_we_know() {
    let builder = Database::builder().on_connect(|conn| {
        let flags = FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
        conn.create_scalar_function("like", 2, flags, |call| {
            Ok(call.get::<String>(1)?.contains(&call.get::<String>(0)?))
        })
    });
    let mut crowd = Crowd::with(Mode::Wal, builder, SCHEMA);
    crowd.add("SELECT body FROM messages WHERE subject LIKE '21: '", []);
    assert_eq!(edit(&mut crowd, 21), (1, 1));
}

#[test]
fn a_like_that_minds_case_has_a_prefix() {
    let builder = Database::builder()
        .on_connect(|conn| conn.execute_batch("PRAGMA case_sensitive_like = ON"));
    let mut crowd = Crowd::with(Mode::Wal, builder, SCHEMA);
    crowd.add(
        "SELECT body FROM messages WHERE subject LIKE 'Re/_21:%' ESCAPE '/'",
        [],
    );
    assert_eq!([21, 22].map(|it| edit(&mut crowd, it)), [(1, 1), (0, 0)]);
}

#[test]
fn a_dependency_gives_the_true_reason_for_a_whole_table() {
    let mut crowd = Crowd::new(
        Mode::Wal,
        "CREATE TABLE t(a, b, g AS (a + 1)); INSERT INTO t VALUES (1, 1)",
    );
    for (rest, reason) in [
        ("t", WhyWhole::NoKey),
        ("t WHERE a = 1 OR b <> 1", WhyWhole::Or),
        ("t WHERE NULL IS NULL OR a = 1", WhyWhole::Or),
        ("t WHERE a LIKE '%x'", WhyWhole::NoPrefix),
        ("t WHERE a > unixepoch() - 60", WhyWhole::NotDeterministic),
        ("t WHERE g = 1", WhyWhole::GeneratedColumn),
        ("t RIGHT JOIN (SELECT 1) WHERE a = 1", WhyWhole::OuterJoin),
        ("(SELECT * FROM t LIMIT 5) WHERE a = 1", WhyWhole::Subquery),
        ("t ORDER BY a LIMIT 5", WhyWhole::PageNotFull),
        ("t WHERE random() ORDER BY a LIMIT 1", WhyWhole::UnknownPage),
    ] {
        crowd.add(&format!("SELECT b FROM {rest}"), []);
        let dependencies = crowd.queries.last().unwrap().2.dependencies();
        assert_eq!(dependencies[0].why_whole(), Some(reason), "{rest}");
    }
}

#[test]
fn a_dependency_names_its_columns() {
    let schema =
        "CREATE TABLE t(a, b, c, d, g AS (d + 1) STORED); CREATE INDEX open ON t(a) WHERE c";
    let mut crowd = Crowd::new(Mode::Wal, schema);
    let mut of = |sql: &str| {
        crowd.add(sql, []);
        crowd.queries.last().unwrap().2.dependencies().remove(0)
    };
    let partial = of("SELECT b FROM t WHERE a > 1 AND c");
    assert_eq!(Vec::from_iter(partial.columns().unwrap()), ["a", "b", "c"]);
    assert_eq!(format!("{partial:#}"), "main.t by t.a; it reads a, b, c");

    let generated = of("SELECT g FROM t WHERE a = 1 OR b");
    assert_eq!(generated.why_all_columns(), Some(WhyWhole::GeneratedColumn));
    assert_eq!(
        format!("{generated:#}"),
        "main.t whole, because a branch of an OR lets any of its rows through; \
         every column counts, because a generated column is used"
    );
}
