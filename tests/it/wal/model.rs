//! Random commits by a second process and by the local writer, checked against snapshots.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use rowwatch::rusqlite::types::Value;
use rowwatch::rusqlite::{Connection, ffi};
use rowwatch::{ChangeNotification, Database, Op, RowChange, RowChanges, RowValues, Table};

use super::{Outsider, execute};
use crate::support::random_sql::pick;
use crate::support::{Home, Mode, seeds, select, size, subscribe, unhurried};

const SCHEMA: &str = "
    CREATE TABLE plain(id INTEGER PRIMARY KEY, k, v);
    CREATE TABLE uniq(id INTEGER PRIMARY KEY, k REAL UNIQUE, v);
    CREATE TABLE heap(id, k TEXT, v);
    CREATE INDEX heap_v ON heap(v);
    CREATE TABLE keyed(k, id, v, PRIMARY KEY (id DESC)) WITHOUT ROWID;
    CREATE TABLE quiet(id INTEGER PRIMARY KEY, k, v);
    INSERT INTO quiet VALUES (1, 1, randomblob(70000));";

const TABLES: [&str; 5] = ["plain", "uniq", "heap", "keyed", "quiet"];

/// Each row by its table and its rowid, or its `id` where it has none.
type Rows = BTreeMap<Key, Vec<Value>>;
type Key = (String, i64);

/// The old and new values of each row that one commit changed.
type Changes = BTreeMap<Key, [Option<Vec<Value>>; 2]>;

#[derive(Debug, Default)]
struct Totals {
    exact_commits: usize,
    rows: usize,
    invalidations: usize,
}

/// `ROWWATCH_SEEDS=1000 cargo test wal::model` searches further.
#[test]
fn random_commits_are_read_as_they_were_made() {
    if Outsider::serve() {
        return;
    }
    let seeds = seeds(4, 16);
    let mut totals = Totals::default();
    (0..seeds).for_each(|seed| run(seed, &mut totals));
    println!("{totals:?}");
    let seeds = seeds as usize;
    assert!(totals.exact_commits > size(15, 32) * seeds && totals.rows > 188 * seeds);
    assert!(totals.invalidations > seeds * 5 / 4);
}

fn run(seed: u64, totals: &mut Totals) {
    let (mut rng, home) = (Rng::with_seed(seed), Home::new(Mode::Journal));
    let (conn, page_size) = (home.connect(), 512 << (seed % 8));
    create(&conn, &mut rng, page_size);
    let is_read_only = rng.u8(..4) == 0;
    let db = unhurried()
        .durability(rowwatch::Durability::Off)
        .read_only(is_read_only)
        .open(home.path())
        .unwrap();
    let notes = subscribe(db.watcher(), [Table::all()]);
    // Without this subscription, local commits are read late or not at all.
    let values = (rng.u8(..4) > 0).then(|| db.subscribe_values([Table::all()]).unwrap());

    // Without powersafe overwrite, each commit is padded to the end of a sector.
    let (parameters, synchronous) = if rng.u8(..6) == 0 {
        ("psow=0", "FULL")
    } else {
        ("", "OFF")
    };
    let mut outsider = Outsider::start(&home.path(), parameters);
    let checkpoints = *rng.choice(&[0, 0, 40]).unwrap();
    // Before 3.50.2, a savepoint that is rolled back after a spill leaves frames without checksums.
    let cache = if rusqlite::version_number() < 3_050_002 {
        5000
    } else {
        5
    };
    outsider.run(&format!(
        "PRAGMA synchronous = {synchronous}; PRAGMA cache_size = {cache}; PRAGMA secure_delete = {};
         PRAGMA wal_autocheckpoint = {checkpoints}; PRAGMA journal_size_limit = 0",
        rng.u8(..2)
    ));

    let (mut rows, mut history) = (snapshot(&conn), Vec::new());
    for _ in 0..45 {
        let (start, mut commits, mut is_exact) = (rows.clone(), Vec::new(), checkpoints == 0);
        for _ in 0..rng.u8(1..4) {
            let sql = match rng.u8(..16) {
                0 => {
                    is_exact = false;
                    pick(&mut rng, UPHEAVALS).to_owned()
                }
                _ => transaction(&mut rng, &rows, page_size),
            };
            let is_local = !is_read_only && !sql.starts_with("BLOB") && rng.u8(..4) == 0;
            history.push(format!("{is_local} {sql}"));
            match is_local {
                true => run_locally(&db, &sql),
                false => outsider.run(&sql),
            }
            let now = snapshot(&conn);
            commits.push((is_local, changes(&rows, &now)));
            rows = now;
        }
        db.flush().unwrap();
        let context = format!(
            "seed {seed}: {:#?}",
            &history[history.len().saturating_sub(6)..]
        );
        let notes: Vec<_> = notes.try_iter().collect();
        check_notifications(&notes, &commits, is_exact, &context);
        if let Some(values) = &values {
            let batches: Vec<_> = values.receiver().try_iter().collect();
            check_values(&batches, &commits, is_exact, &context);
            check_replica(start, &batches, &rows, &context);
            let all = batches.iter().flatten();
            totals.invalidations += all.filter(|it| it.op() == Op::Invalidate).count();
        }
        totals.exact_commits += usize::from(is_exact) * commits.len();
        totals.rows += commits.iter().map(|it| it.1.len()).sum::<usize>();
    }
}

#[allow(unsafe_code)]
fn create(conn: &Connection, rng: &mut Rng, page_size: usize) {
    let encoding = pick(rng, &["UTF-8", "UTF-8", "UTF-16le", "UTF-16be"]);
    let auto_vacuum = pick(rng, &["NONE", "FULL", "INCREMENTAL"]);
    conn.pragma_update(None, "page_size", page_size as i64)
        .unwrap();
    let mut reserved: i32 = *rng.choice(&[0, 0, 7, 32]).unwrap();
    let (control, wanted) = (ffi::SQLITE_FCNTL_RESERVE_BYTES, reserved);
    // SAFETY: the connection is open, and this control takes a pointer to an int.
    unsafe {
        ffi::sqlite3_file_control(
            conn.handle(),
            c"main".as_ptr(),
            control,
            (&raw mut reserved).cast(),
        )
    };
    let settings = format!("PRAGMA encoding = '{encoding}'; PRAGMA auto_vacuum = {auto_vacuum}");
    conn.execute_batch(&format!("{settings}; {SCHEMA}"))
        .unwrap();
    for _ in 0..20 {
        conn.execute_batch(&statement(rng, page_size)).unwrap();
    }
    let header = std::fs::read(conn.path().unwrap()).unwrap();
    assert_eq!(i32::from(header[20]), wanted);
    assert_eq!(select(conn, "PRAGMA journal_mode = WAL").unwrap(), "wal");
}

const UPHEAVALS: &[&str] = &[
    "PRAGMA wal_checkpoint(PASSIVE)",
    "PRAGMA wal_checkpoint(FULL)",
    "PRAGMA wal_checkpoint(RESTART)",
    "PRAGMA wal_checkpoint(TRUNCATE)",
    "VACUUM",
    "CREATE INDEX IF NOT EXISTS plain_k ON plain(k)",
    "DROP INDEX IF EXISTS plain_k",
    "BEGIN; DELETE FROM plain WHERE id % 2; CREATE TABLE passing AS SELECT * FROM heap; DROP TABLE passing; COMMIT",
];

fn run_locally(db: &Database, sql: &str) {
    let inside = sql
        .strip_prefix("BEGIN;")
        .and_then(|it| it.strip_suffix("COMMIT"));
    match inside {
        Some(sql) => db.write(|tx| tx.execute_batch(sql)),
        None => db.write_without_transaction(|conn| execute(conn, sql)),
    }
    .unwrap();
}

fn transaction(rng: &mut Rng, rows: &Rows, page_size: usize) -> String {
    let has_blob = |(key, row): &(&Key, &Vec<Value>)| {
        matches!(&*key.0, "plain" | "uniq" | "quiet")
            && matches!(&row[2], Value::Blob(it) if !it.is_empty())
    };
    let blobs: Vec<_> = rows.iter().filter(has_blob).collect();
    let statements = |rng: &mut Rng| {
        Vec::from_iter((0..rng.u8(1..4)).map(|_| statement(rng, page_size))).join("; ")
    };
    match (rng.u8(..12), rng.choice(&blobs)) {
        (0 | 1, Some(((table, rowid), _))) => format!("BLOB {table} {rowid} {}", rng.u32(..)),
        (2, _) => format!("BEGIN; {}; ROLLBACK", statements(rng)),
        (3, _) => format!(
            "BEGIN; SAVEPOINT a; {}; ROLLBACK TO a; {}; COMMIT",
            statements(rng),
            statements(rng)
        ),
        (4, _) => "PRAGMA incremental_vacuum(9)".into(),
        _ => format!("BEGIN; {}; COMMIT", statements(rng)),
    }
}

fn statement(rng: &mut Rng, page_size: usize) -> String {
    let table = pick(rng, &TABLES[..4]);
    let first = rng.i64(-20..200);
    let last = first + *rng.choice(&[0, 0, 3, 40]).unwrap();
    let length = match rng.u8(..8) {
        0 if last - first < 9 => rng.usize(page_size..3 * page_size),
        1 if last - first < 9 => page_size - rng.usize(20..70),
        2 => rng.usize(..page_size / 3).min(2000),
        _ => rng.usize(..120),
    };
    // Values follow from the seed and the row, so that a failure can be repeated.
    let text = format!(
        "substr(printf('%.*c', {length}, '{}') || 'é😀' || id, 2)",
        rng.alphabetic()
    );
    let value = match rng.u8(..6) {
        0 => format!("id * {}", 1_i64 << rng.u8(..54)),
        1 => pick(rng, &["NULL", "0", "1", "-0.5", "''"]).into(),
        2 | 3 => text,
        _ => format!("CAST({text} AS BLOB)"),
    };
    let (rows, key) = (format!("WHERE id BETWEEN {first} AND {last}"), rng.u8(..));
    match rng.u8(..40) {
        ..18 => format!(
            "WITH RECURSIVE n(id) AS (SELECT {first} UNION ALL SELECT id + 1 FROM n WHERE id < {last})
             REPLACE INTO {table}(id, k, v) SELECT id, id + {key}, {value} FROM n"
        ),
        18..24 => format!("UPDATE {table} SET v = {value} {rows}"),
        24..28 => format!(
            "UPDATE {table} SET v = substr(v, 1, length(v) - 1) || '{}' {rows} AND typeof(v) = 'text'",
            rng.digit(10)
        ),
        28..30 => format!("UPDATE OR REPLACE {table} SET k = {key} {rows}"),
        30..32 => format!("UPDATE OR REPLACE {table} SET id = id + 7 {rows}"),
        32..39 => format!("DELETE FROM {table} {rows}"),
        _ => format!("DELETE FROM {table}"),
    }
}

fn snapshot(conn: &Connection) -> Rows {
    let mut rows = Rows::new();
    for table in TABLES {
        let key = if table == "keyed" { "id" } else { "rowid" };
        let mut statement = conn
            .prepare(&format!("SELECT {key}, * FROM {table}"))
            .unwrap();
        let read = statement.query_map([], |row| {
            Ok((
                (table.to_owned(), row.get(0)?),
                vec![row.get(1)?, row.get(2)?, row.get(3)?],
            ))
        });
        rows.extend(read.unwrap().map(Result::unwrap));
    }
    rows
}

fn changes(before: &Rows, after: &Rows) -> Changes {
    let keys = before.keys().chain(after.keys());
    let changed = keys.filter(|key| before.get(key) != after.get(key));
    changed
        .map(|key| (key.clone(), [before, after].map(|it| it.get(key).cloned())))
        .collect()
}

fn op_of(change: &[Option<Vec<Value>>; 2]) -> Op {
    match change {
        [None, _] => Op::Insert,
        [_, None] => Op::Delete,
        _ => Op::Update,
    }
}

type Heard = BTreeSet<(String, Option<i64>, Op)>;

fn check_notifications(
    notes: &[ChangeNotification],
    commits: &[(bool, Changes)],
    is_exact: bool,
    context: &str,
) {
    let heard_in = |note: &ChangeNotification| -> Heard {
        note.updates()
            .map(|it| (it.table().into(), it.rowid(), it.op()))
            .collect()
    };
    let expected_for = |changes: &Changes| -> Heard {
        let expected = changes
            .iter()
            .map(|((table, rowid), change)| match &**table {
                "keyed" => (table.clone(), None, Op::Invalidate),
                _ => (table.clone(), Some(*rowid), op_of(change)),
            });
        expected.collect()
    };
    let outside = commits
        .iter()
        .filter(|(is_local, changes)| !is_local && !changes.is_empty());
    let expected: Vec<Heard> = outside.map(|it| expected_for(&it.1)).collect();
    let heard: Vec<Heard> = notes
        .iter()
        .filter(|it| it.is_external())
        .map(heard_in)
        .collect();
    if is_exact {
        return assert_eq!(heard, expected, "{context}");
    }
    let [heard, expected] = [heard, expected].map(|it| it.into_iter().flatten().collect::<Heard>());
    for (table, rowid, op) in expected.difference(&heard) {
        let is_covered = heard.contains(&(table.clone(), None, Op::Invalidate));
        assert!(is_covered, "missed {op:?} of {table} {rowid:?}, {context}");
    }
    let invented = heard.difference(&expected).find(|it| it.1.is_some());
    assert_eq!(invented, None, "{context}");
}

fn received(change: &RowChange) -> (Key, [Option<Vec<Value>>; 2]) {
    let sides = [change.old_values(), change.new_values()];
    let id = || sides.iter().flatten().next().unwrap().get("ID").unwrap();
    let values = |row: &RowValues| row.iter().map(|(name, _)| row.get(name).unwrap()).collect();
    let key = (change.table().into(), change.rowid().unwrap_or_else(id));
    (key, sides.map(|side| side.map(values)))
}

fn check_values(
    batches: &[RowChanges],
    commits: &[(bool, Changes)],
    is_exact: bool,
    context: &str,
) {
    let rows_of = |batch: &RowChanges| -> Changes {
        batch
            .iter()
            .filter(|it| it.op() != Op::Invalidate)
            .map(received)
            .collect()
    };
    if is_exact {
        let got: Vec<_> = batches
            .iter()
            .map(|it| (!it.is_external(), rows_of(it)))
            .collect();
        let expected: Vec<_> = commits
            .iter()
            .filter(|it| !it.1.is_empty())
            .cloned()
            .collect();
        let keys = |all: &[(bool, Changes)]| {
            Vec::from_iter(
                all.iter()
                    .map(|it| (it.0, Vec::from_iter(it.1.keys().cloned()))),
            )
        };
        assert_eq!(keys(&got), keys(&expected), "{context}");
        // The values are too long to print.
        assert!(got == expected, "{context}");
    }
    for (key, change) in batches.iter().flat_map(rows_of) {
        let is_real = commits.iter().any(|it| it.1.get(&key) == Some(&change));
        assert!(is_real, "invented {key:?}, {context}");
    }
    assert!(batches.is_sorted_by(|a, b| a.commit() < b.commit()));
}

fn check_replica(mut replica: Rows, batches: &[RowChanges], rows: &Rows, context: &str) {
    let mut invalid = BTreeSet::new();
    for change in batches.iter().flatten() {
        if change.op() == Op::Invalidate {
            invalid.insert(change.table());
            continue;
        }
        match received(change) {
            (key, [_, Some(new)]) => replica.insert(key, new),
            (key, _) => replica.remove(&key),
        };
    }
    let stale = changes(&replica, rows)
        .into_keys()
        .find(|key| !invalid.contains(&*key.0));
    assert_eq!(stale, None, "{context}");
}
