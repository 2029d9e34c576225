//! Random statements on a watched database, checked against snapshots of an unwatched twin.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc;

use fastrand::Rng;
use rowwatch::rusqlite::types::Value;
use rowwatch::rusqlite::{Connection, Result};
use rowwatch::{Op, Watcher};

use crate::support::add_exec_functions;
use crate::support::random_sql::{self, Step, Way, execute};
use crate::support::{Home, Mode, Rig};

/// `ROWWATCH_SEEDS=5000 cargo test model` searches further.
#[test]
fn random_statements_keep_the_promises() {
    let seeds = std::env::var("ROWWATCH_SEEDS").map_or(36, |it| it.parse().unwrap());
    let mut totals = Totals::default();
    for seed in 0..seeds {
        run(seed, &mut totals);
    }
    println!("{totals:?}");
    assert!(totals.named_rows > 1000 && totals.invalidations > 500 && totals.failures > 500);
    assert!(totals.exact_commits > 200);
}

#[derive(Debug, Default)]
struct Totals {
    named_rows: usize,
    invalidations: usize,
    failures: usize,
    exact_commits: usize,
}

type Row = (String, i64);

/// Each table's rows by rowid, or by position where it has none.
type Snapshot = BTreeMap<String, BTreeMap<i64, Vec<Value>>>;

/// What the twin says of the open transaction.
#[derive(Default)]
struct Oracle {
    /// Every row that a statement wrote and nothing took back.
    written: Vec<Row>,
    savepoints: Vec<(String, usize)>,
    has_blind_spots: bool,
}

fn run(seed: u64, totals: &mut Totals) {
    let mut rng = Rng::with_seed(seed);
    let mode = Mode::ALL[seed as usize % 3];
    let is_limited = seed % 4 == 3;
    let limit = if is_limited { 3 } else { 1000 };
    let watcher = Watcher::builder().max_transaction_rows(limit).build();
    let rig = Rig::on(watcher.unwrap(), mode, random_sql::SCHEMA);
    let twin_home = Home::new(mode);
    let mut twin = twin_home.connect();
    twin.execute_batch(random_sql::SCHEMA).unwrap();
    let (hook, hooked) = mpsc::channel();
    let on_row =
        move |_, _: &str, table: &str, rowid| hook.send((table.to_owned(), rowid)).unwrap();
    twin.update_hook(Some(on_row)).unwrap();
    for conn in [&rig.conn, &twin] {
        add_exec_functions(conn);
        conn.set_prepared_statement_cache_capacity(200);
    }

    let mut history = Vec::new();
    let mut oracle = Oracle::default();
    let mut committed = snapshot(&twin);
    let mut latest = committed.clone();
    for _ in 0..400 {
        let step = random_sql::step(&mut rng, twin.is_autocommit());
        let [ours, theirs] = [(&rig.conn, &rig.home), (&twin, &twin_home)].map(|(conn, home)| {
            let result = match step.way {
                Way::Elsewhere if mode != Mode::Memory && conn.is_autocommit() => {
                    home.connect().execute_batch(&step.sql).map(|()| 0)
                }
                _ => execute(conn, &step),
            };
            let counters = (
                conn.changes(),
                conn.total_changes(),
                conn.last_insert_rowid(),
            );
            (
                result.map_err(|it| it.to_string()),
                counters,
                conn.is_autocommit(),
            )
        });
        history.push(format!("{:?} {} -> {:?}", step.way, step.sql, ours.0));
        let context = || {
            format!(
                "seed {seed}:\n{}",
                history[history.len().saturating_sub(25)..].join("\n")
            )
        };
        assert_eq!(ours, theirs, "{}", context());
        totals.failures += usize::from(ours.0.is_err());

        let now = snapshot(&twin);
        oracle.follow(
            &step,
            ours.0.is_ok(),
            twin.is_autocommit(),
            diff(&latest, &now),
            hooked.try_iter().collect(),
        );
        latest = now;

        rig.watcher.flush().unwrap();
        let notes: Vec<_> = rig.all.try_iter().collect();
        if !twin.is_autocommit() {
            assert!(notes.is_empty(), "early: {notes:?}\n{}", context());
            continue;
        }
        assert!(notes.len() <= 1, "split: {notes:?}\n{}", context());
        let (mut named, mut invalidated) = (BTreeSet::new(), BTreeSet::new());
        for update in notes.iter().flatten() {
            assert!(
                random_sql::TABLES.contains(&update.table()),
                "{update:?}\n{}",
                context()
            );
            match (update.op(), update.rowid()) {
                (Op::Invalidate, None) => invalidated.insert(update.table().to_owned()),
                (_, rowid) => named.insert((update.table().to_owned(), rowid.unwrap())),
            };
        }
        for row in diff(&committed, &latest) {
            let is_heard = invalidated.contains(&row.0) || named.contains(&row);
            assert!(is_heard, "missed {row:?} in {notes:?}\n{}", context());
        }
        for row in &named {
            assert!(
                oracle.written.contains(row),
                "undone {row:?}\n{}",
                context()
            );
        }
        if !oracle.has_blind_spots && !is_limited {
            invalidated.retain(|table| !random_sql::WITHOUT_ROWIDS.contains(&&**table));
            assert!(invalidated.is_empty(), "needless: {notes:?}\n{}", context());
            totals.exact_commits += notes.len();
        }
        totals.named_rows += named.len();
        totals.invalidations += invalidated.len();
        (committed, oracle) = (latest.clone(), Oracle::default());
    }
    assert_eq!(snapshot(&rig.conn), latest, "seed {seed}");
}

impl Oracle {
    fn follow(
        &mut self,
        step: &Step,
        succeeded: bool,
        has_ended: bool,
        changed: Vec<Row>,
        hooked: Vec<Row>,
    ) {
        let (verb, name) = step.sql.rsplit_once(' ').unwrap_or((&step.sql, ""));
        let savepoint = self.savepoints.iter().rposition(|it| it.0 == name);
        self.has_blind_spots |= !step.is_ordinary;
        match (verb, savepoint) {
            ("SAVEPOINT", _) => self.savepoints.push((name.to_owned(), self.written.len())),
            ("RELEASE", Some(position)) if succeeded => self.savepoints.truncate(position),
            ("ROLLBACK TO", Some(position)) => {
                self.savepoints.truncate(position + 1);
                self.written.truncate(self.savepoints[position].1);
            }
            ("ROLLBACK", _) => self.written.clear(),
            // OR FAIL keeps rows even where they were written with the values that they had.
            _ if succeeded || step.may_fail_and_keep_rows => {
                self.written.extend(hooked.into_iter().chain(changed));
            }
            _ if step.sql.contains("OR ROLLBACK") && has_ended => self.written.clear(),
            _ => self.written.extend(changed),
        }
    }
}

fn snapshot(conn: &Connection) -> Snapshot {
    let mut snapshot = Snapshot::new();
    for table in random_sql::TABLES {
        let select = |key| conn.prepare(&format!("SELECT {key}, * FROM {table}"));
        let Ok(mut statement) = select("rowid").or_else(|_| select("row_number() OVER ()")) else {
            continue;
        };
        let width = statement.column_count();
        let rows = statement.query_map([], |row| {
            let values: Result<_> = (1..width).map(|column| row.get(column)).collect();
            Ok((row.get(0)?, values?))
        });
        snapshot.insert(
            table.to_string(),
            rows.unwrap().map(Result::unwrap).collect(),
        );
    }
    snapshot
}

fn diff(before: &Snapshot, after: &Snapshot) -> Vec<Row> {
    let one_way = |a: &Snapshot, b: &Snapshot| {
        let rows = a
            .iter()
            .flat_map(|(table, rows)| rows.iter().map(move |row| (table, row)));
        let differs =
            rows.filter(|(table, (id, row))| b.get(*table).and_then(|it| it.get(id)) != Some(row));
        differs
            .map(|(table, (id, _))| (table.clone(), *id))
            .collect::<Vec<_>>()
    };
    [one_way(before, after), one_way(after, before)].concat()
}
