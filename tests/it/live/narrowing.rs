//! Which of many live queries a commit runs.

use rowwatch::rusqlite::Connection;
use rowwatch::rusqlite::types::Value;
use rowwatch::{Database, Op, WhyWhole};

use super::crowd::Crowd;
use crate::support::*;

/// User n has written the messages of channel n, and is its one member.
const SCHEMA: &str = "
    CREATE TABLE users(id INTEGER PRIMARY KEY, email TEXT UNIQUE COLLATE NOCASE, name, team INT, seen);
    CREATE TABLE teams(id INTEGER PRIMARY KEY, title);
    CREATE TABLE messages(id INTEGER PRIMARY KEY, channel INT, author INT, body);
    CREATE INDEX by_channel ON messages(channel);
    CREATE TABLE members(channel INT, user INT, role, PRIMARY KEY (channel, user)) WITHOUT ROWID;
    CREATE TABLE docs(key TEXT PRIMARY KEY, body, price REAL, hash BLOB);
    CREATE VIEW feed(room, body, who) AS SELECT m.channel, body, name FROM messages m LEFT JOIN users u ON u.id = m.author;
    CREATE VIEW sizes AS SELECT channel, count(*) AS size FROM messages GROUP BY channel;
    CREATE VIEW latest AS SELECT * FROM messages ORDER BY id DESC LIMIT 5;
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 1000)
    INSERT INTO users SELECT i, 'u' || i || '@example.org', 'name', i, 0 FROM n;
    INSERT INTO teams SELECT id, 'team' FROM users;
    INSERT INTO messages SELECT id, id, id, 'hello' FROM users;
    INSERT INTO members SELECT id, id, 'owner' FROM users;
    INSERT INTO docs SELECT 'doc-' || id, 'text', id / 3.0, CAST(id AS BLOB) FROM users ORDER BY id;";

const RENAME: &str = "UPDATE users SET name = name || '!' WHERE id = 7";
const POST: &str = "INSERT INTO messages(channel, author, body) VALUES (7, 8, 'new')";
const EDIT: &str = "UPDATE docs SET body = body || '!' WHERE key = 'doc-7'";
const MOVE: &str = "UPDATE messages SET channel = channel + 1 WHERE id = 7";
const PROMOTE: &str = "UPDATE members SET role = role || '!' WHERE user = 7";

/// Statements that a closure runs with its number as `?1`, and writes that each change some value.
#[rustfmt::skip]
const SHAPES: &[(&str, &[&str])] = &[
    ("SELECT name FROM users WHERE id = ?1", &[RENAME, "UPDATE users SET id = 2000 WHERE id = 8", "DELETE FROM users WHERE id = 9"]),
    ("SELECT body FROM docs WHERE rowid = ?1", &[EDIT]),
    ("SELECT name FROM users WHERE email = 'U' || ?1 || '@EXAMPLE.org'", &[RENAME, "REPLACE INTO users(id, email) VALUES (5000, 'u9@example.org')"]),
    ("SELECT body FROM docs WHERE key = 'doc-' || ?1", &[EDIT, "INSERT INTO docs(key) VALUES ('doc-8') ON CONFLICT DO UPDATE SET body = 1"]),
    ("SELECT body FROM docs WHERE key = printf('doc-%d', ?1)", &[EDIT]),
    ("SELECT body FROM docs WHERE price = ?1 / 3.0", &[EDIT]),
    ("SELECT body FROM docs WHERE hash IS CAST(?1 AS BLOB)", &[EDIT]),
    ("SELECT name FROM users WHERE id = CAST(?1 AS TEXT)", &[RENAME]),
    ("SELECT name FROM users WHERE team IN (?1, ?1 + 1) AND seen = FALSE", &[RENAME]),
    ("SELECT role FROM members WHERE (channel, user) = (?1, ?1)", &[PROMOTE, "DELETE FROM members WHERE user = 8"]),
    ("SELECT role FROM members WHERE user = ?1", &[PROMOTE, "UPDATE members SET user = 9 WHERE user = 8"]),
    ("SELECT count(*), max(id) FROM messages WHERE channel = ?1", &[POST, MOVE]),
    ("SELECT body, name FROM messages m JOIN users u ON u.id = m.author WHERE channel = ?1 ORDER BY m.id DESC LIMIT 20", &[POST, RENAME, MOVE]),
    ("SELECT body FROM users u JOIN messages m ON u.id = m.author WHERE email = 'u' || ?1 || '@example.org'", &[POST, "DELETE FROM messages WHERE id = 3"]),
    ("SELECT title FROM messages m LEFT JOIN users u ON u.id = author LEFT JOIN teams t ON t.id = u.team WHERE channel = ?1", &["UPDATE teams SET title = 1 WHERE id = 7", "UPDATE users SET team = 7 WHERE id = 8", "DELETE FROM teams WHERE id = 7"]),
    ("SELECT name, body FROM users u LEFT JOIN messages m ON m.author = u.id WHERE m.id = ?1", &[RENAME]),
    ("SELECT role, body FROM members JOIN messages USING (channel) WHERE user = ?1", &[POST, PROMOTE]),
    ("SELECT b.name FROM users a, users b WHERE a.id = ?1 AND b.team = a.team", &[RENAME, "UPDATE users SET team = 7 WHERE id = 8"]),
    ("SELECT * FROM feed WHERE room = ?1", &[POST, RENAME]),
    ("SELECT size FROM sizes WHERE channel = ?1", &[POST]),
    ("WITH m AS (SELECT * FROM messages WHERE channel = ?1 LIMIT 5) SELECT name FROM m JOIN users ON users.id = author", &[POST, RENAME]),
    ("SELECT name, (SELECT count(*) FROM messages WHERE author = u.id) FROM users u WHERE id = ?1", &[POST, RENAME]),
    ("SELECT name FROM users WHERE id IN (SELECT author FROM messages WHERE channel = ?1)", &[POST, RENAME]),
    ("SELECT name FROM users u WHERE EXISTS (SELECT 1 FROM members WHERE user = u.id AND channel = ?1)", &[RENAME, "DELETE FROM members WHERE user = 8"]),
    ("SELECT name FROM users u WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM members m WHERE m.user = u.id)", &["DELETE FROM members WHERE user = 8"]),
    ("SELECT name FROM users WHERE id = ?1; SELECT body FROM messages WHERE channel = ?1", &[RENAME, POST]),
];

impl Crowd {
    fn of(sql: &str, queries: i64) -> Self {
        let mut crowd = Self::new(Mode::Wal, SCHEMA);
        (1..=queries).for_each(|number| crowd.add(sql, [number.into()]));
        crowd
    }
}

fn check_shapes(write: impl Fn(&Crowd, &str)) {
    for (index, (sql, writes)) in SHAPES.iter().enumerate() {
        let mut crowd = Crowd::of(sql, if index % 12 == 0 { size(100, 1000) } else { 40 });
        for statement in *writes {
            let (runs, changed) = crowd.after(|it| write(it, statement));
            let why = crowd.dependencies();
            assert!(
                changed > 0 && runs <= 3,
                "{sql}: {statement}: {runs} runs, {changed} changed, {why:?}"
            );
        }
    }
}

#[test]
fn a_local_commit_runs_only_the_queries_whose_keys_it_touched() {
    check_shapes(|crowd, sql| write(&crowd.db, sql));
}

#[test]
fn an_outside_commit_runs_only_the_queries_whose_keys_it_touched() {
    check_shapes(|crowd, sql| crowd.outsider.execute_batch(sql).unwrap());
}

#[test]
fn an_update_of_unread_columns_runs_nothing_whoever_makes_it() {
    let mut crowd = Crowd::of("SELECT name FROM users WHERE id = ?1", 10);
    assert_eq!(
        crowd.after_local("UPDATE users SET seen = 1 WHERE id < 50"),
        (0, 0)
    );
    assert_eq!(
        crowd.after(|it| it
            .outsider
            .execute_batch("UPDATE users SET seen = 2 WHERE id < 50")
            .unwrap()),
        (0, 0)
    );
}

#[test]
fn literals_are_keys_too() {
    let mut crowd = Crowd::new(Mode::Wal, SCHEMA);
    for number in 1..20 {
        crowd.add(&format!("SELECT * FROM feed WHERE room = {number}"), []);
    }
    assert_eq!(crowd.after_local(RENAME), (1, 1));
}

#[test]
fn a_closure_that_reads_a_row_for_each_row_follows_them_as_they_change() {
    let crowd = Crowd::new(Mode::Wal, SCHEMA);
    let names = crowd.db.live(|tx| {
        let mut authors = tx.prepare("SELECT author FROM messages WHERE channel = 7")?;
        let name = |id| {
            tx.query_row("SELECT name FROM users WHERE id = ?", [id?], |row| {
                row.get::<_, String>(0)
            })
        };
        authors
            .query_map([], |row| row.get::<_, i64>(0))?
            .map(name)
            .collect::<Result<String, _>>()
    });
    let names = names.unwrap();
    let after = |sql| {
        write(&crowd.db, sql);
        crowd.db.flush().unwrap();
        names.try_recv().unwrap()
    };
    assert_eq!(names.recv().unwrap(), "name");
    assert_eq!(after("UPDATE users SET name = 'a' WHERE id = 8"), None);
    assert_eq!(after(POST).unwrap(), "namea");
    assert_eq!(
        after("UPDATE users SET name = 'b' WHERE id = 8").unwrap(),
        "nameb"
    );
}

fn many_messages(rows: usize) -> String {
    format!(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {rows})
         INSERT INTO messages(channel, author, body) SELECT 99, 99, 'bulk' FROM n"
    )
}

#[test]
fn a_commit_of_hundreds_of_rows_to_another_key_runs_nothing() {
    let mut crowd = Crowd::of("SELECT * FROM feed WHERE room = ?1", 1);
    assert_eq!(crowd.after_local(&many_messages(300)), (0, 0));
    let outside = |it: &Crowd| it.outsider.execute_batch(&many_messages(300)).unwrap();
    assert_eq!(crowd.after(outside), (0, 0));
}

#[test]
fn a_slow_query_is_worth_comparing_more_rows_up_to_a_limit() {
    let slow = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 200000)
                SELECT count(body), (SELECT count(*) FROM n) FROM messages WHERE channel = ?1";
    let mut crowd = Crowd::of(slow, 1);
    assert_eq!(crowd.after_local(&many_messages(1500)), (0, 0));
    assert_eq!(crowd.after_local(&many_messages(50_001)), (1, 0));
}

#[test]
fn one_commit_to_a_keyed_and_a_whole_table_is_one_run() {
    let mut crowd = Crowd::of(
        "SELECT name, (SELECT count(*) FROM messages) FROM users WHERE id = ?1",
        7,
    );
    assert_eq!(crowd.after_local(&format!("{RENAME}; {POST}")), (7, 7));
}

#[test]
fn what_is_announced_by_hand_runs_every_query() {
    let mut crowd = Crowd::of("SELECT name FROM users WHERE id = ?1", 5);
    assert_eq!(
        crowd.after(|it| it.db.watcher().invalidate("USERS").unwrap()),
        (5, 0)
    );
    let record = |it: &Crowd| {
        it.db
            .watcher()
            .record(Op::Update, "main", "users", 1)
            .unwrap();
        it.db.watcher().notify_committed(true).unwrap();
    };
    assert_eq!(crowd.after(record), (5, 0));
}

#[test]
fn a_commit_is_not_held_back_while_the_writer_is_lent_out() {
    let crowd = Crowd::of("SELECT name FROM users WHERE id = ?1", 7);
    let value = crowd.db.write_without_transaction(|conn| {
        conn.execute_batch(RENAME)?;
        crowd.queries[6].2.recv()
    });
    assert!(value.unwrap().contains("33"), "the bytes of 'name!'");
}

#[test]
fn the_last_value_comes_when_the_database_or_its_watcher_ends() {
    for ends_watcher in [false, true] {
        let Crowd {
            db, queries, _home, ..
        } = Crowd::of("SELECT name FROM users WHERE id = ?1", 7);
        write(&db, RENAME);
        if ends_watcher {
            db.watcher().shutdown()
        } else {
            drop(db)
        }
        assert_ne!(queries[6].2.iter().last().unwrap().unwrap(), queries[6].3);
    }
}

#[test]
fn a_missing_row_is_waited_for_by_its_key() {
    let crowd = Crowd::new(Mode::Wal, SCHEMA);
    let sql = "SELECT name FROM users WHERE id = 2000";
    let live = crowd
        .db
        .live(|tx| tx.query_row(sql, [], |row| row.get::<_, String>(0)))
        .unwrap();
    assert!(live.recv().is_err());
    write(&crowd.db, RENAME);
    crowd.db.flush().unwrap();
    assert_eq!(live.try_recv(), Ok(None));
    write(
        &crowd.db,
        "INSERT INTO users(id, name) VALUES (2000, 'new')",
    );
    assert_eq!(live.recv().unwrap(), "new");
}

#[test]
fn values_that_sqlite_shows_only_in_part_are_never_missed() {
    let (text, nearly_one) = (Value::Text("a\0b".into()), Value::Real(1.0 - f64::EPSILON));
    let cases = [
        ("?1", &text),
        ("?1 || 'x'", &text),
        ("hex(?1)", &text),
        ("substr(?1 || 'x', 1)", &text),
        ("?1", &nearly_one),
        ("CAST(?1 AS INT)", &nearly_one),
        ("?1", &Value::Real(1234567890123456.0)),
    ];
    for (key, value) in cases {
        let mut crowd = Crowd::new(Mode::Wal, "CREATE TABLE t(k)");
        crowd.add(
            &format!("SELECT count(*) FROM t WHERE k = {key}"),
            [value.clone()],
        );
        let insert = format!("INSERT INTO t VALUES ({key})");
        assert_eq!(
            crowd.after(|it| drop(it.outsider.execute(&insert, [value]))),
            (1, 1),
            "{key}"
        );
    }
}

#[test]
fn a_collation_of_the_program_is_no_equality_that_we_know() {
    for name in ["loose", "NOCASE"] {
        let home = Home::new(Mode::Wal);
        let fold = |a: &str, b: &str| a.to_lowercase().cmp(&b.to_lowercase());
        let builder = Database::builder().on_connect(move |conn| conn.create_collation(name, fold));
        let db = open(&home, builder, &format!("CREATE TABLE t(k COLLATE {name})"));
        let live = db
            .live(|tx| select(tx, "SELECT count(*) FROM t WHERE k = 'é'"))
            .unwrap();
        assert_eq!(live.recv().unwrap(), "0");
        write(&db, "INSERT INTO t VALUES ('É')");
        db.flush().unwrap();
        assert_eq!(live.try_recv().unwrap().unwrap(), "1");
    }
}

#[test]
fn a_query_tells_what_it_depends_on() {
    let mut crowd = Crowd::new(Mode::Wal, SCHEMA);
    let mut of = |sql: &str| {
        crowd.add(sql, []);
        crowd.dependencies()
    };
    let feed = [
        "main.messages by messages.channel",
        "main.users by messages.channel",
    ];
    assert_eq!(of("SELECT * FROM feed WHERE room = 1"), feed);
    let no_key = ["main.messages whole, because no equality ties it to a constant"];
    assert_eq!(of("SELECT body FROM latest WHERE channel = 1"), no_key);
    assert_eq!(
        of("SELECT body FROM messages WHERE channel = 1 OR author <> 1"),
        no_key
    );
    assert_eq!(
        of("SELECT body FROM messages WHERE channel = unixepoch()"),
        no_key
    );
    assert_eq!(
        of("SELECT body FROM messages WHERE channel = random()"),
        no_key
    );
    let long = format!(
        "SELECT body FROM messages WHERE id = 1{}",
        " AND body".repeat(500)
    );
    assert_eq!(
        of(&long),
        ["main.messages whole, because the statement is beyond the analysis"]
    );

    let named = crowd
        .db
        .live_builder(|tx| select(tx, "SELECT 1"))
        .tables(["users"])
        .subscribe()
        .unwrap();
    named.recv().unwrap();
    assert_eq!(named.dependencies()[0].why_whole(), Some(WhyWhole::Named));
}

#[test]
fn in_memory_only_rowids_are_keys() {
    let mut crowd = Crowd::new(Mode::Memory, SCHEMA);
    (1..10).for_each(|id: i64| crowd.add("SELECT name FROM users WHERE id = ?1", [id.into()]));
    assert_eq!(crowd.dependencies(), ["main.users[9] by rowid"]);
    assert_eq!(crowd.after_local(RENAME), (1, 1));
    crowd.add("SELECT body FROM messages WHERE channel = 1", []);
    assert_eq!(
        crowd.dependencies(),
        ["main.messages whole, because its database has no WAL"]
    );
}

#[test]
fn queries_that_start_beside_busy_writers_end_current() {
    let mut crowd = Crowd::new(Mode::Wal, SCHEMA);
    let (db, path) = (crowd.db.clone(), crowd._home.path());
    for round in 0..10 {
        let post = |id| {
            format!(
                "UPDATE messages SET author = {}, body = body || '!' WHERE id = {id}",
                id + round + 1
            )
        };
        let rename = |id| {
            format!(
                "UPDATE users SET name = name || '!' WHERE id = {}",
                id + round + 1
            )
        };
        let ids = round * 10..round * 10 + 10;
        std::thread::scope(|scope| {
            scope.spawn(|| ids.clone().for_each(|id| write(&db, &post(id))));
            scope.spawn(|| {
                let outsider = Connection::open(&path).unwrap();
                ids.clone()
                    .for_each(|id| outsider.execute_batch(&rename(id)).unwrap());
            });
            ids.clone()
                .for_each(|id: i64| crowd.add("SELECT * FROM feed WHERE room = ?1", [id.into()]));
        });
        assert_eq!(crowd.after(|_| {}).0, 0);
    }
}

#[test]
fn a_join_compares_by_the_affinity_that_sqlite_gives_a_declared_type() {
    for declared in [
        "\"\"",
        "''",
        "[]",
        "``",
        "\"\" TEXT",
        "ANY",
        "WITHOUT ROWID",
    ] {
        let schema = format!(
            "CREATE TABLE a(id INTEGER PRIMARY KEY, x TEXT); CREATE TABLE b(y {declared});
             INSERT INTO a VALUES (1, '07')"
        );
        let mut crowd = Crowd::new(Mode::Wal, &schema);
        crowd.add(
            "SELECT count(*) FROM a JOIN b ON b.y = a.x WHERE a.id = 1",
            [],
        );
        let insert = "INSERT INTO b VALUES (7)";
        assert_eq!(crowd.after_local(insert).1, 1, "{declared}");
        let (_, changed) = crowd.after(|it| it.outsider.execute_batch(insert).unwrap());
        assert_eq!(changed, 1, "{declared}");
    }
}
