//! Statements and values that are easy to read otherwise than SQLite does.

use rowwatch::rusqlite::{Connection, params_from_iter};
use rowwatch::{Database, Error};

use crate::support::*;

const UTF_8: &[&str] = &["UTF-8"];
const UTF_16: &[&str] = &["UTF-16le", "UTF-16be"];

/// The write must change the query's one value, and the live query must follow, whoever writes.
/// It gives whether every table was followed by key.
#[track_caller]
fn check(encodings: &[&str], schema: &str, sql: &str, bound: &[&str], change: &str) -> bool {
    let mut is_keyed = true;
    for (encoding, is_outside) in encodings.iter().flat_map(|it| [(it, false), (it, true)]) {
        let home = Home::encoded(Mode::Wal, encoding);
        let db = open(&home, Database::builder(), schema);
        let (text, bound) = (
            sql.to_owned(),
            Vec::from_iter(bound.iter().map(|&it| it.to_owned())),
        );
        let value = move |conn: &Connection| {
            let show = |row: &rowwatch::rusqlite::Row<'_>| Ok(format!("{:?}", row.get_ref(0)?));
            Ok::<_, Error>(conn.query_row(&text, params_from_iter(&bound), show)?)
        };
        let theirs = value.clone();
        let live = db.live(move |tx| theirs(tx)).unwrap();
        let before = live.recv().unwrap();
        is_keyed &= (live.dependencies().iter()).all(|it| it.why_whole().is_none());
        match is_outside {
            true => home.connect().execute_batch(change).unwrap(),
            false => write(&db, change),
        }
        db.flush().unwrap();
        let fresh = db.read(|tx| value(tx)).unwrap();
        assert_ne!(fresh, before, "{encoding}: {change} leaves {sql} as it is");
        assert_eq!(live.try_recv().unwrap(), Some(fresh), "{encoding}: {sql}");
    }
    is_keyed
}

const JOINED: &str = "
    CREATE TABLE a(k); CREATE TABLE b(x, state); CREATE TABLE c(y);
    CREATE VIEW published AS SELECT * FROM b WHERE state = 1;
    INSERT INTO a VALUES (1); INSERT INTO b VALUES (1, 1)";

#[test]
fn the_on_of_a_left_join_in_parentheses_does_not_filter_its_left_side() {
    for from in [
        "(a LEFT JOIN b ON a.k = 1)",
        "((a LEFT JOIN b ON a.k = 1) LEFT JOIN c ON a.k = 1)",
        "(a LEFT JOIN published ON published.x = a.k)",
        "b AS first JOIN (a LEFT JOIN b ON a.k = 1)",
        "(a LEFT JOIN b ON a.k = 1) AS j",
        "a LEFT JOIN (b JOIN c ON b.x = 1) ON a.k = 1",
        "(b RIGHT JOIN a ON a.k = 1)",
    ] {
        let sql = format!("SELECT count(*) FROM {from}");
        check(UTF_8, JOINED, &sql, &[], "INSERT INTO a VALUES (2)");
    }
}

#[test]
fn joins_in_parentheses_are_followed_by_key() {
    for from in [
        "((a JOIN b ON b.x = a.k) LEFT JOIN c ON c.y = b.state)",
        "(a JOIN (b LEFT JOIN c ON c.y = b.state) ON b.x = a.k)",
        "a LEFT JOIN (b JOIN c ON c.y = b.state) ON b.x = a.k",
    ] {
        let sql = format!("SELECT count(y) FROM {from} WHERE a.k = 1");
        assert!(
            check(UTF_8, JOINED, &sql, &[], "INSERT INTO c VALUES (1)"),
            "{sql}"
        );
    }
}

#[test]
fn a_column_that_sqlite_renames_is_not_taken_for_its_namesake() {
    let schema = r#"CREATE TABLE o(oid, c, "true"); CREATE TABLE r(oid, c, n);
                    INSERT INTO o VALUES (5, 1, 5)"#;
    for (results, name) in [
        ("o.oid, r.*", "oid"),
        ("o.oid, r.oid AS oid", "oid"),
        ("likely(o.oid), 5, r.oid AS [5]", "[5]"),
        ("o.oid AS [true], r.oid AS column1", "column1"),
        ("o.*, r.oid AS column3", "column3"),
        ("1 AS x, o.oid AS x, r.oid AS [x:1]", "[x:1]"),
        ("2+3, r.oid AS [2+3]", "[2+3]"),
        ("r.oid AS [true]", "true + 4"),
    ] {
        let inner = format!("SELECT {results} FROM o JOIN r ON r.c = o.c");
        let sql = format!("SELECT count(*) FROM ({inner}) WHERE {name} = 5");
        check(UTF_8, schema, &sql, &[], "INSERT INTO r VALUES (9, 1, 40)");
    }
    for sql in [
        "SELECT count(*) FROM (SELECT oid AS [true] FROM r) WHERE true = 1",
        "WITH w(x, x, [x:1]) AS (SELECT 1, 5, oid FROM r) SELECT count(*) FROM w WHERE [x:1] = 5",
    ] {
        check(UTF_8, schema, sql, &[], "INSERT INTO r VALUES (9, 1, 40)");
    }
}

const NUMBERS: &str = "CREATE TABLE t(k INTEGER)";

#[test]
fn a_constant_has_the_value_that_sqlite_gives_it() {
    for key in [
        "(2 IS NOT DISTINCT FROM NOT 0)",
        "(2 IS DISTINCT FROM NOT 1)",
        "(- - 1 - -1)",
        "CAST('1.5' AS long /* int */ text)",
        "CAST('1.5' AS VARCHAR(/* int */ 9))",
        "CASE 1 WHEN 2 THEN 3 ELSE 0x10 END",
    ] {
        let sql = format!("SELECT count(*) FROM t WHERE k = {key}");
        check(
            UTF_8,
            NUMBERS,
            &sql,
            &[],
            &format!("INSERT INTO t VALUES ({key})"),
        );
    }
}

#[test]
fn a_bound_text_may_end_as_a_number_at_its_nul() {
    for (key, bound) in [
        ("?", &["7\0"][..]),
        ("? || '1'", &["7\0"]),
        ("lower(? || 'x')", &["7\0"]),
        ("? || ? || 'x'", &["", "7\0"]),
        ("'7' || ? || '1'", &["\0"]),
        ("rtrim(?, '7')", &["7\0"]),
        ("rtrim('7', ? || '7')", &["a\0"]),
    ] {
        let sql = format!("SELECT count(*) FROM t WHERE k = {key}");
        // Only some versions of SQLite read such a text as a number, so both rows are tried.
        let literal = |it: &&str| format!("('{}')", it.replace('\0', "' || char(0) || '"));
        let value =
            (bound.iter().map(literal)).fold(key.to_owned(), |key, it| key.replacen('?', &it, 1));
        check(
            UTF_8,
            NUMBERS,
            &sql,
            bound,
            &format!("INSERT INTO t VALUES ({value})"),
        );
    }
    let sql = "SELECT count(*) FROM t WHERE k = ? || '@example.org'";
    let insert = "INSERT INTO t VALUES ('ann@example.org')";
    assert!(check(UTF_8, NUMBERS, sql, &["ann"], insert));
}

#[test]
fn texts_that_are_not_valid_utf_16_stay_apart() {
    let schema = "CREATE TABLE a(k, v); INSERT INTO a VALUES (1, CAST(x'd8d8' AS TEXT))";
    let update = "UPDATE a SET v = CAST(x'd9d9' AS TEXT)";
    assert!(check(
        UTF_16,
        schema,
        "SELECT hex(v) FROM a WHERE k = 1",
        &[],
        update
    ));
}

#[test]
fn a_bound_text_may_begin_with_a_byte_order_mark() {
    for (key, bound, row) in [
        ("?", "\u{feff}a", "'\u{feff}a'"),
        ("?", "\u{fffe}a", "'\u{fffe}a'"),
        ("'x' || ?", "\u{feff}a", "'x\u{feff}a'"),
        ("length(?)", "\u{feff}a", "2"),
        ("substr(?, 2)", "\u{feff}a", "'a'"),
    ] {
        let sql = format!("SELECT count(*) FROM t WHERE k = {key}");
        check(
            UTF_16,
            NUMBERS,
            &sql,
            &[bound],
            &format!("INSERT INTO t VALUES ({row})"),
        );
    }
}

#[test]
fn a_lookup_does_not_lose_a_link_that_is_not_valid_utf_16() {
    let schema = "CREATE TABLE a(k, link); CREATE TABLE b(link, x); CREATE TABLE c(x);
                  INSERT INTO a VALUES (1, CAST(x'd8d86161' AS TEXT));
                  INSERT INTO b SELECT link, 2 FROM a";
    let sql = "SELECT count(*) FROM a JOIN b ON b.link = a.link JOIN c ON c.x = b.x WHERE k = 1";
    assert!(check(UTF_16, schema, sql, &[], "INSERT INTO c VALUES (2)"));
}

#[test]
fn a_byte_order_mark_between_words_is_a_space() {
    let sql = "SELECT count(*) FROM a \u{feff}LEFT JOIN b ON k = 1";
    check(UTF_8, JOINED, sql, &[], "INSERT INTO a VALUES (2)");
}

#[test]
fn a_pragma_can_rename_the_columns_of_a_star() {
    let home = Home::new(Mode::Wal);
    let pragmas = "PRAGMA full_column_names = ON; PRAGMA short_column_names = OFF";
    let builder = Database::builder().on_connect(|conn| conn.execute_batch(pragmas));
    let db = open(&home, builder, JOINED);
    let sql = "SELECT count(*) FROM (SELECT *, 1 AS k FROM a) WHERE k = 1";
    let live = db.live(|tx| select(tx, sql)).unwrap();
    assert_eq!(live.recv().unwrap(), "1");
    write(&db, "INSERT INTO a VALUES (2)");
    db.flush().unwrap();
    assert_eq!(live.try_recv().unwrap().unwrap(), "2");
}
