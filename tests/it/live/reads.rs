//! What makes a live query run, and what does not.

use rowwatch::Database;

use crate::support::*;

const SCHEMA: &str = "
    CREATE TABLE a(id INTEGER PRIMARY KEY, k, x, y);
    CREATE TABLE b(k, z, w);
    CREATE TABLE other(n);
    CREATE TABLE ix(id INTEGER PRIMARY KEY, p, q, r, flag);
    CREATE INDEX ix_pq ON ix(p, q);
    CREATE INDEX ix_flagged ON ix(r) WHERE flag;
    CREATE TABLE ex(s, t);
    CREATE INDEX ex_lower ON ex(lower(s));
    CREATE TABLE gen(v AS (m * 2), m, s AS (n + 1) STORED, n, o);
    CREATE TABLE wr(u, key PRIMARY KEY, v) WITHOUT ROWID;
    CREATE TABLE auto(id INTEGER PRIMARY KEY AUTOINCREMENT);
    CREATE TABLE docs(id INTEGER PRIMARY KEY, body, note);
    CREATE VIRTUAL TABLE ext USING fts5(body, content=docs, content_rowid=id);
    CREATE VIRTUAL TABLE fts USING fts5(body);
    CREATE VIRTUAL TABLE terms USING fts5vocab(fts, row);
    CREATE VIRTUAL TABLE box USING rtree(id, lo, hi);
    CREATE VIEW xs AS SELECT x FROM a;
    CREATE VIEW hits AS SELECT rowid FROM 'FTS'('fox');
    CREATE VIEW foxes AS SELECT count(*) FROM [hits];
    CREATE VIEW one AS SELECT 1;
    CREATE VIRTUAL TABLE st USING dbstat;
    INSERT INTO a VALUES (1, 1, 1, 1);
    INSERT INTO b VALUES (1, 1, 1);
    INSERT INTO ix VALUES (1, 1, 1, 1, 1);
    INSERT INTO ex VALUES ('A', 1);
    INSERT INTO gen(m, n, o) VALUES (1, 1, 1);
    INSERT INTO wr VALUES (1, 1, 1);
    INSERT INTO docs VALUES (1, 'red fox', 1);
    INSERT INTO ext(ext) VALUES ('rebuild');
    INSERT INTO fts VALUES ('red fox');";

/// A query, a write that must change its value, and one that must not run it.
#[rustfmt::skip]
const CASES: &[(&str, &str, &str)] = &[
    ("SELECT x FROM a", "UPDATE a SET x = 2", "UPDATE a SET y = 2"),
    ("SELECT x FROM A WHERE y = 1", "UPDATE a SET Y = 2", "UPDATE a SET k = 2"),
    ("SELECT count(*) FROM [A]", "INSERT INTO a(x) VALUES (2)", "UPDATE a SET x = 2"),
    ("SELECT id FROM a", "UPDATE a SET id = 2", "UPDATE a SET x = 2"),
    ("SELECT rowid FROM b", "UPDATE b SET rowid = 2", "UPDATE b SET z = 2"),
    ("SELECT x FROM a JOIN b USING (k)", "UPDATE b SET k = 2", "UPDATE b SET z = 2"),
    ("SELECT x FROM a NATURAL JOIN b", "UPDATE a SET k = 2", "UPDATE b SET w = 2"),
    ("SELECT z FROM a LEFT JOIN b USING (k)", "DELETE FROM b", "UPDATE a SET y = 2"),
    ("SELECT * FROM xs", "UPDATE a SET x = 2", "UPDATE a SET y = 2"),
    ("SELECT * FROM one", "DROP VIEW one; CREATE VIEW one AS SELECT 2", "UPDATE a SET y = 2"),
    ("SELECT (SELECT max(z) FROM b)", "UPDATE b SET z = 2", "UPDATE b SET w = 2"),
    ("SELECT x FROM a WHERE k IN (SELECT k FROM b)", "UPDATE b SET k = 2", "UPDATE b SET z = 2"),
    ("WITH other AS MATERIALIZED (SELECT z FROM b) SELECT * FROM other", "UPDATE b SET z = 2", "INSERT INTO other VALUES (1)"),
    ("SELECT q FROM ix WHERE p = 1", "UPDATE ix SET q = 2", "UPDATE ix SET r = 2"),
    ("SELECT r FROM ix INDEXED BY ix_flagged WHERE flag", "UPDATE ix SET flag = 0", "UPDATE ix SET p = 2"),
    ("SELECT rowid FROM ex WHERE lower(s) = 'a'", "UPDATE ex SET s = 'B'", "UPDATE ex SET t = 2"),
    ("SELECT v FROM gen", "UPDATE gen SET m = 2", "UPDATE gen SET o = 2, n = 2"),
    ("SELECT s FROM gen", "UPDATE gen SET n = 2", "UPDATE a SET y = 2"),
    ("SELECT o FROM gen", "UPDATE gen SET o = 2", "UPDATE gen SET m = 2, n = 2"),
    ("SELECT u FROM wr", "UPDATE wr SET u = 2", "UPDATE wr SET v = 2"),
    ("SELECT v FROM wr WHERE key = 1", "UPDATE wr SET key = 2", "UPDATE wr SET u = 2"),
    ("SELECT body FROM ext('fox')", "UPDATE docs SET body = 'blue fox'", "UPDATE docs SET note = 2"),
    ("SELECT rowid FROM ext('fox')", "INSERT INTO ext(rowid, body) VALUES (2, 'fox')", "INSERT INTO fts VALUES ('fox')"),
    ("SELECT body FROM fts('fox')", "UPDATE fts SET body = 'hen'", "UPDATE docs SET body = 'hen'"),
    ("SELECT * FROM foxes", "INSERT INTO fts VALUES ('fox')", "INSERT INTO box VALUES (1, 1, 2)"),
    ("SELECT term FROM terms", "INSERT INTO fts VALUES ('hen')", "UPDATE a SET y = 2"),
    ("SELECT count(*) FROM fts_content", "INSERT INTO fts VALUES ('hen')", "UPDATE a SET y = 2"),
    ("SELECT id FROM box WHERE lo < 5", "INSERT INTO box VALUES (1, 1, 2)", "UPDATE a SET y = 2"),
    ("SELECT value FROM a, json_each(json_array(x))", "UPDATE a SET x = 2", "UPDATE a SET y = 2"),
    ("SELECT count(*) FROM sqlite_master", "CREATE INDEX i ON b(k)", "UPDATE a SET y = 2"),
    ("SELECT name FROM pragma_table_info('b')", "ALTER TABLE b ADD more", "SELECT 1"),
    ("SELECT seq FROM sqlite_sequence", "INSERT INTO auto DEFAULT VALUES", "SELECT 1"),
    ("SELECT count(*) FROM sqlite_sequence", "INSERT INTO sqlite_sequence VALUES ('auto', 100)", "SELECT 1"),
    ("SELECT count(*) FROM sqlite_stat1", "ANALYZE b", "SELECT 1"),
    ("PRAGMA user_version", "PRAGMA user_version = 7", "SELECT 1"),
    ("PRAGMA main.Application_Id", "PRAGMA application_id = 7", "SELECT 1"),
    ("SELECT * FROM pragma_user_version", "PRAGMA user_version = 7", "SELECT 1"),
    ("PRAGMA table_info(b)", "ALTER TABLE b ADD more", "PRAGMA user_version = 7"),
    ("SELECT sum(ncell) FROM st", "INSERT INTO other VALUES (1)", "SELECT 1"),
    ("SELECT sum(ncell) FROM dbstat", "INSERT INTO other VALUES (1)", "SELECT 1"),
    ("; -- note\n SELECT x FROM a", "UPDATE a SET x = 2", "UPDATE a SET y = 2"),
];

#[test]
fn a_query_runs_for_what_it_reads_and_for_nothing_else() {
    for &(sql, relevant, irrelevant) in CASES {
        with_each_database(SCHEMA, |db| {
            if sql.contains("sqlite_stat1") {
                write(&db, "ANALYZE other");
            }
            // The first run of a module reads its settings, and a later one uses cached statements.
            let live = db.live(move |tx| select(tx, sql)).unwrap();
            let first = live.recv().unwrap();
            write(&db, irrelevant);
            db.flush().unwrap();
            assert_eq!(live.try_recv().unwrap(), None, "{sql} after {irrelevant}");
            let warm = db.live(move |tx| select(tx, sql)).unwrap();
            assert_eq!(warm.recv().unwrap(), first);

            write(&db, relevant);
            db.flush().unwrap();
            let fresh = Some(read(&db, sql));
            assert_ne!(fresh, Some(first), "{sql} after {relevant}");
            assert_eq!(live.try_recv().unwrap(), fresh, "{sql} after {relevant}");
            assert_eq!(warm.try_recv().unwrap(), fresh, "{sql} after {relevant}");
        });
    }
}

#[test]
fn a_closure_that_branches_is_followed_into_each_branch() {
    with_each_database(SCHEMA, |db| {
        let live = db.live(|tx| match &*select(tx, "SELECT x FROM a")? {
            "1" => select(tx, "SELECT z FROM b"),
            _ => select(tx, "SELECT u FROM wr"),
        });
        let live = live.unwrap();
        assert_eq!(live.recv().unwrap(), "1");
        for (sql, expected) in [
            ("UPDATE wr SET u = 5", None),
            ("UPDATE a SET x = 2", Some("5")),
            ("UPDATE b SET z = 6", None),
            ("UPDATE wr SET u = 7", Some("7")),
        ] {
            write(&db, sql);
            db.flush().unwrap();
            assert_eq!(live.try_recv().unwrap().as_deref(), expected, "{sql}");
        }
    });
}

#[test]
fn a_closure_that_hides_a_missing_table_sees_it_come() {
    let db = Database::open_in_memory().unwrap();
    let live = db.live(|tx| Ok::<_, rowwatch::Error>(select(tx, "SELECT * FROM late").ok()));
    let live = live.unwrap();
    assert_eq!(live.recv().unwrap(), None);
    write(&db, "CREATE TABLE late AS SELECT 1");
    assert_eq!(live.recv().unwrap().as_deref(), Some("1"));
}

#[test]
fn a_run_of_very_many_statements_depends_on_everything() {
    let db = open(&Home::new(Mode::Memory), Database::builder(), SCHEMA);
    let live = db.live(|tx| {
        (0..1100).try_for_each(|number| select(tx, &format!("SELECT {number}")).map(drop))?;
        select(tx, "SELECT x FROM a")
    });
    let live = live.unwrap();
    assert_eq!(live.recv().unwrap(), "1");
    write(&db, "UPDATE a SET x = 2");
    assert_eq!(live.recv().unwrap(), "2");
}

#[test]
fn a_plan_that_depends_on_a_bound_value_is_followed() {
    let schema = "CREATE TABLE job(id INTEGER PRIMARY KEY, st, prio, note, a, b, c);
        CREATE INDEX by_prio ON job(prio) WHERE st = 'open';
        CREATE TABLE tag(id INTEGER PRIMARY KEY, name TEXT, rank, note);
        CREATE INDEX by_name ON tag(name COLLATE NOCASE, rank, note, note, note);
        INSERT INTO job(st, prio) VALUES ('open', 1), ('open', 2);
        INSERT INTO tag(name, rank) VALUES ('a', 1), ('a', 2)";
    for (sql, value, change) in [
        (
            "SELECT id FROM job WHERE st = ? LIMIT 1",
            "open",
            "UPDATE job SET prio = 9 WHERE id = 1",
        ),
        (
            "SELECT id FROM tag WHERE name LIKE ? LIMIT 1",
            "a%",
            "UPDATE tag SET rank = 9 WHERE id = 1",
        ),
    ] {
        with_each_database(schema, |db| {
            let live = db
                .live(move |tx| tx.query_row(sql, [value], |row| row.get(0)))
                .unwrap();
            assert_eq!(live.recv(), Ok(1));
            write(&db, change);
            db.flush().unwrap();
            assert_eq!(live.try_recv(), Ok(Some(2)), "{sql}");
        });
    }
}

#[test]
fn a_view_that_is_named_stands_for_its_tables() {
    with_each_database(SCHEMA, |db| {
        let query = |tx: &rowwatch::Transaction<'_>| select(tx, "SELECT * FROM xs");
        let builders = [
            db.live_builder(query).tables(["XS"]),
            db.live_builder(query)
                .tables_from(|_| Ok(vec!["xs".into()])),
        ];
        let lives = builders.map(|it| it.subscribe().unwrap());
        for (sql, expected) in [
            ("SELECT 1", Some("1")),
            ("UPDATE b SET z = 2", None),
            ("UPDATE a SET x = 3", Some("3")),
            ("DROP VIEW xs; CREATE VIEW xs AS SELECT z FROM b", Some("2")),
            ("UPDATE a SET x = 4", None),
            ("UPDATE b SET z = 5", Some("5")),
        ] {
            write(&db, sql);
            db.flush().unwrap();
            for live in &lives {
                assert_eq!(live.try_recv().unwrap().as_deref(), expected, "{sql}");
            }
        }
    });
}

#[test]
fn a_query_of_the_schema_follows_statements_that_define_nothing() {
    const QUERY: &str = "SELECT count(*), sum(rootpage) FROM sqlite_schema";
    const SCHEMA: &str =
        "CREATE TABLE gap(x); CREATE TABLE t(x UNIQUE); INSERT INTO t VALUES (1); DROP TABLE gap";
    let optimize = "SELECT * FROM pragma_optimize(0x10002)";
    let local = ["ANALYZE", "PRAGMA optimize = 0x10002", optimize].map(|it| (it, true));
    let outside = ["ANALYZE", optimize, "VACUUM"].map(|it| (it, false));
    for (sql, is_local) in local.into_iter().chain(outside) {
        for mode in Mode::FILES {
            let home = Home::new(mode);
            let db = open(&home, Database::builder(), SCHEMA);
            let live = db.live(|tx| select(tx, QUERY)).unwrap();
            let before = live.recv().unwrap();
            match is_local {
                true => write(&db, sql),
                false => home.connect().execute_batch(sql).unwrap(),
            }
            db.flush().unwrap();
            assert_ne!(read(&db, QUERY), before, "{sql}");
            assert_eq!(live.try_recv().unwrap(), Some(read(&db, QUERY)), "{sql}");
        }
    }
}
