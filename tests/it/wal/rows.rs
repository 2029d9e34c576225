//! What subscribers hear of another connection's commits.

use std::fs::OpenOptions;
use std::io::{Seek, SeekFrom, Write};
use std::path::PathBuf;

use rowwatch::rusqlite::Connection;
use rowwatch::{Database, Subscription, Table, Watcher};

use super::{Outsider, execute};
use crate::support::*;

struct Scene {
    all: Subscription,
    db: Database,
    other: Connection,
    home: Home,
}

impl Scene {
    fn new(schema: &str) -> Self {
        Self::with(unhurried(), schema)
    }

    fn with(builder: rowwatch::DatabaseBuilder, schema: &str) -> Self {
        let home = Home::new(Mode::Wal);
        let other = home.connect();
        other
            .execute_batch(&format!("{schema}; PRAGMA wal_checkpoint(TRUNCATE)"))
            .unwrap();
        let db = builder
            .durability(rowwatch::Durability::Off)
            .open(home.path())
            .unwrap();
        let all = subscribe(db.watcher(), [Table::all(), Table::new("sqlite_schema")]);
        Self {
            all,
            db,
            other,
            home,
        }
    }

    /// Runs `work` while the database cannot look, as if its thread were not scheduled.
    #[track_caller]
    fn unseen(&self, work: impl FnOnce()) -> Vec<String> {
        let lent = self.db.write_without_transaction(|_| {
            work();
            Ok::<_, rowwatch::Error>(())
        });
        lent.unwrap();
        heard(&self.db, &self.all)
    }

    #[track_caller]
    fn after(&self, sql: &str) -> Vec<String> {
        execute(&self.other, sql).unwrap();
        heard(&self.db, &self.all)
    }

    fn file(&self, suffix: &str) -> PathBuf {
        self.home.dir.path().join(format!("test.db{suffix}"))
    }
}

#[test]
fn each_commit_names_its_rows_and_no_other_table() {
    let scene = Scene::new(&format!(
        "{SIMPLE} CREATE TABLE kv(k PRIMARY KEY, v) WITHOUT ROWID; CREATE TABLE e(k UNIQUE);
         CREATE VIRTUAL TABLE f USING fts5(v); CREATE TABLE f_notes(v);
         CREATE VIRTUAL TABLE box USING rtree(id, lo, hi)"
    ));
    for (sql, expected) in [
        (
            "INSERT INTO t VALUES (1, 0), (-2, 0); INSERT INTO u VALUES (5, 0)",
            &["t+-2 t+1", "u+5"][..],
        ),
        (
            "BEGIN; UPDATE t SET v = 1; DELETE FROM u; COMMIT",
            &["t~-2 t~1 u-5"],
        ),
        ("UPDATE t SET id = 3 WHERE id = 1", &["t-1 t+3"]),
        (
            "BEGIN; UPDATE t SET v = 2; UPDATE t SET v = 1; COMMIT; PRAGMA user_version = 1",
            &[],
        ),
        ("DELETE FROM t", &["t--2 t-3"]),
        (
            "INSERT INTO e VALUES ('a'); REPLACE INTO e VALUES ('a')",
            &["e+1", "e-1 e+2"],
        ),
        ("INSERT INTO kv VALUES (1, 1)", &["kv!"]),
        (
            "INSERT INTO f VALUES ('a'); INSERT INTO f_notes VALUES (1)",
            &["f!", "f_notes+1"],
        ),
        ("INSERT INTO box VALUES (1, 2, 3)", &["box!"]),
        (
            "CREATE INDEX i ON t(v); INSERT INTO t VALUES (9, 9)",
            &["sqlite_schema!", "t+9"],
        ),
        (
            "ALTER TABLE u RENAME TO w; INSERT INTO w VALUES (1, 1)",
            &["u! sqlite_schema! w!", "w+1"],
        ),
        (
            "BEGIN; DELETE FROM e; DROP TABLE f; COMMIT",
            &["f! sqlite_schema! e!"],
        ),
    ] {
        let expected: Vec<_> = expected.iter().map(|it| format!("outside {it}")).collect();
        assert_eq!(scene.after(sql), expected, "{sql}");
    }
}

#[test]
fn a_live_query_sleeps_through_commits_to_other_tables() {
    let scene = Scene::new(SIMPLE);
    let queries = ["SELECT count(*) FROM t", "PRAGMA user_version"];
    let [count, version] = queries.map(|sql| scene.db.live(move |tx| select(tx, sql)).unwrap());
    assert_eq!([count.recv().unwrap(), version.recv().unwrap()], ["0", "0"]);
    scene.after("INSERT INTO u VALUES (1, 1); PRAGMA user_version = 7");
    assert_eq!(count.try_recv().unwrap(), None);
    assert_eq!(version.try_recv().unwrap().as_deref(), Some("7"));
    scene.after("INSERT INTO t VALUES (1, 1)");
    assert_eq!(count.try_recv().unwrap().as_deref(), Some("1"));
}

#[test]
fn an_overflow_page_that_is_written_in_place_is_traced_to_its_row() {
    let scene = Scene::new(&format!(
        "{SIMPLE} INSERT INTO t VALUES (1, zeroblob(50000)), (2, zeroblob(50000));
         INSERT INTO u VALUES (7, printf('%.50000c', 'x'))"
    ));
    assert_eq!(scene.after("BLOB t 2 40000"), ["outside t~2"]);
    assert_eq!(
        scene.after("UPDATE u SET v = substr(v, 2) || 'y'"),
        ["outside u~7"]
    );
    assert_eq!(scene.after("BLOB t 1 49999"), ["outside t~1"]);
}

#[test]
fn what_a_checkpoint_has_overwritten_costs_one_table_its_rows() {
    let scene = Scene::new(SIMPLE);
    scene.after("PRAGMA wal_autocheckpoint = 1");
    // The monitor may look between the commit and its checkpoint.
    let heard = scene.after("INSERT INTO t VALUES (1, 1)");
    assert!(
        heard == ["outside t!"] || heard == ["outside t+1"],
        "{heard:?}"
    );
    scene.after("PRAGMA wal_autocheckpoint = 0");
    assert_eq!(scene.after("INSERT INTO t VALUES (2, 1)"), ["outside t+2"]);
}

#[test]
fn commits_that_are_gone_from_the_log_invalidate_every_table() {
    for kind in ["PASSIVE", "FULL", "RESTART", "TRUNCATE"] {
        let scene = Scene::new(SIMPLE);
        let checkpoint = format!("PRAGMA wal_checkpoint({kind})");
        assert_eq!(scene.after("INSERT INTO t VALUES (1, 1)"), ["outside t+1"]);
        assert_eq!(scene.after(&checkpoint), NOTHING);
        assert_eq!(scene.after("INSERT INTO t VALUES (2, 1)"), ["outside t+2"]);

        write(&scene.db, "CREATE TABLE brief(v)");
        heard(&scene.db, &scene.all);
        let sql = format!("DROP TABLE brief; {checkpoint}; INSERT INTO t VALUES (3, 1)");
        let heard = scene.unseen(|| scene.other.execute_batch(&sql).unwrap());
        assert_eq!(heard[0], "outside brief! sqlite_schema! t! u!", "{kind}");
        assert_eq!(scene.after("INSERT INTO t VALUES (4, 1)"), ["outside t+4"]);
    }
}

#[test]
fn a_commit_of_too_many_rows_invalidates_its_table() {
    let watcher = Watcher::builder().max_transaction_rows(2).build().unwrap();
    let scene = Scene::with(unhurried().watcher(&watcher), SIMPLE);
    let sql = "BEGIN; INSERT INTO t VALUES (1, 1); INSERT INTO u(v) VALUES (1), (2); COMMIT";
    assert_eq!(scene.after(sql), ["outside t+1 u! (merged)"]);
}

#[test]
fn a_writer_that_is_killed_leaves_nothing_to_hear() {
    if Outsider::serve() {
        return;
    }
    let scene = Scene::new(SIMPLE);
    let mut outsider = Outsider::start(&scene.home.path(), "");
    outsider.run("PRAGMA cache_size = 2; INSERT INTO u VALUES (1, 1)");
    outsider.run("BEGIN; INSERT INTO t VALUES (1, zeroblob(200000)), (2, zeroblob(200000))");
    assert!(scene.file("-wal").metadata().unwrap().len() > 200_000);
    assert_eq!(heard(&scene.db, &scene.all), ["outside u+1"]);
    drop(outsider);
    assert_eq!(scene.after("INSERT INTO t VALUES (3, 1)"), ["outside t+3"]);
}

#[test]
fn a_writer_that_is_killed_among_its_commits_is_heard_up_to_the_last() {
    if let Some([path]) = crate::support::process::role().as_deref() {
        let conn = Connection::open(path).unwrap();
        conn.execute_batch("PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 0")
            .unwrap();
        for count in 0..5000 {
            conn.execute_batch("INSERT INTO t(v) VALUES (zeroblob(5000))")
                .unwrap();
            if count == 20 {
                eprintln!("under way");
            }
        }
        return;
    }
    let scene = Scene::new(SIMPLE);
    let mut rowids = Vec::new();
    for _ in 0..10 {
        let writer = process::Process::of_this_test(&[scene.home.path().to_str().unwrap()]);
        writer.error_line();
        drop(writer);
        // A read mends the wal-index if the writer died in it.
        let stored = read(&scene.db, "SELECT 'outside t+' || id FROM t");
        rowids.extend(heard(&scene.db, &scene.all));
        assert_eq!(rowids.join(" "), stored);
    }
}

/// From another process, since closing a file here would drop this one's locks.
fn overwrite(file: PathBuf, offset: u64, bytes: &str) {
    let arguments = [file.to_str().unwrap(), &offset.to_string(), bytes];
    process::Process::of_this_test(&arguments).finish();
}

fn serve_overwrite() -> bool {
    let Some([path, offset, bytes]) = process::role().and_then(|it| <[_; 3]>::try_from(it).ok())
    else {
        return false;
    };
    let mut file = OpenOptions::new().write(true).open(path).unwrap();
    file.seek(SeekFrom::Start(offset.parse().unwrap())).unwrap();
    file.write_all(bytes.as_bytes()).is_ok()
}

#[test]
fn a_damaged_frame_invalidates_and_names_no_row() {
    if serve_overwrite() {
        return;
    }
    // The log's header, a frame's page number, and the last byte of the row.
    for offset in [17, 32 + 3, 32 + 24 + 4095] {
        let scene = Scene::new(SIMPLE);
        let values = scene.db.subscribe_values([Table::all()]).unwrap();
        let heard = scene.unseen(|| {
            scene
                .other
                .execute_batch("INSERT INTO t VALUES (1, 'a')")
                .unwrap();
            overwrite(
                scene.file("-wal"),
                offset,
                "\u{3}\u{3}".get(..1 + usize::from(offset == 17)).unwrap(),
            );
        });
        assert_eq!(heard, ["outside t! u!"], "{offset}");
        assert_eq!(super::values(&scene.db, &values), ["t! u!"]);
    }
}

#[test]
fn a_half_written_wal_index_is_mended_and_loses_nothing() {
    if serve_overwrite() {
        return;
    }
    let scene = Scene::with(Database::builder(), SIMPLE);
    assert_eq!(scene.after("INSERT INTO t VALUES (1, 1)"), ["outside t+1"]);
    overwrite(scene.file("-shm"), 48 + 8, "torn");
    assert_eq!(heard(&scene.db, &scene.all), NOTHING);
    assert_eq!(scene.after("INSERT INTO t VALUES (2, 1)"), ["outside t+2"]);
}

#[test]
fn outside_and_local_commits_are_heard_once_each_and_in_order() {
    // With a temporary table, the writer must ask who has written.
    for set_up in ["", "CREATE TEMP TABLE scratch(v)"] {
        let scene = Scene::with(Database::builder(), SIMPLE);
        write(&scene.db, set_up);
        heard(&scene.db, &scene.all);
        let Scene { other, db, all, .. } = scene;
        other
            .execute_batch("PRAGMA wal_autocheckpoint = 0")
            .unwrap();
        write(&db, "PRAGMA wal_autocheckpoint = 0");
        std::thread::scope(|scope| {
            scope.spawn(move || {
                (0..300)
                    .try_for_each(|_| other.execute_batch("INSERT INTO t(v) VALUES ('outside ')"))
                    .unwrap()
            });
            for _ in 0..300 {
                write(&db, "INSERT INTO t(v) VALUES ('')");
                write(&db, "DELETE FROM u");
            }
        });
        let mut heard = heard(&db, &all);
        let stored = read(&db, "SELECT v || 't+' || id FROM t");
        if set_up.is_empty() {
            assert_eq!(heard.join(" "), stored);
        } else {
            heard.retain(|it| it != "outside t!");
            let rowid = |it: &String| it.rsplit('+').next().unwrap().parse::<u32>().unwrap();
            assert!(heard.is_sorted_by(|a, b| rowid(a) < rowid(b)) && heard.len() >= 300);
        }
    }
}

#[test]
fn the_other_program_notices_nothing() {
    let scene = Scene::with(Database::builder().read_only(true), SIMPLE);
    scene.other.busy_timeout(std::time::Duration::ZERO).unwrap();
    let size = |suffix| scene.file(suffix).metadata().unwrap().len();
    let before = size("");
    for round in 1..=100 {
        let insert = "INSERT INTO t(v) VALUES (zeroblob(5000))";
        assert_eq!(scene.after(insert), [format!("outside t+{round}")]);
        if round == 50 {
            assert_eq!(size(""), before, "nobody has run a checkpoint");
        }
        if round >= 50 {
            let checkpoint = select(&scene.other, "PRAGMA wal_checkpoint(TRUNCATE)");
            assert_eq!(checkpoint.unwrap(), "0,0,0", "no lock is in its way");
        }
    }
}

#[test]
fn a_file_that_comes_into_wal_mode_is_read_from_then_on() {
    let home = Home::new(Mode::Journal);
    let other = home.connect();
    other.execute_batch(SIMPLE).unwrap();
    let db = unhurried().read_only(true).open(home.path()).unwrap();
    let all = subscribe(db.watcher(), [Table::all()]);
    for (sql, expected) in [
        ("INSERT INTO t VALUES (1, 1)", "outside t! u!"),
        ("PRAGMA journal_mode = WAL", "outside t! u!"),
        ("INSERT INTO t VALUES (2, 1)", "outside t+2"),
    ] {
        other.execute_batch(sql).unwrap();
        assert_eq!(heard(&db, &all), [expected], "{sql}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn nothing_is_read_while_nobody_listens() {
    in_own_process(|| {
        let bytes_read = || {
            let counters = std::fs::read_to_string("/proc/self/io").unwrap();
            counters
                .split_whitespace()
                .nth(1)
                .unwrap()
                .parse::<u64>()
                .unwrap()
        };
        let scene = Scene::with(Database::builder(), SIMPLE);
        scene.all.close();
        scene.db.flush().unwrap();
        let before = bytes_read();
        for _ in 0..50 {
            scene.after("INSERT INTO t(v) VALUES (zeroblob(9000))");
        }
        assert!(bytes_read() - before < 20_000);
        let again = subscribe(scene.db.watcher(), ["t"]);
        scene.after("INSERT INTO t(v) VALUES (0)");
        assert_eq!(heard(&scene.db, &again), ["outside t+51"]);
    });
}
