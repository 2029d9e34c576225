//! Random statements on a watched database. An unwatched twin must behave the same, and snapshots of
//! a third copy show what must be heard.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc;
use std::time::Duration;

use fastrand::Rng;
use rowwatch::rusqlite::types::Value;
use rowwatch::rusqlite::{Connection, Result, version_number};
use rowwatch::{Op, Watcher};

use super::loops::Loop;
use super::surroundings;
use crate::support::add_exec_functions;
use crate::support::random_sql::{self, Step, Way, execute};
use crate::support::{Home, Mode, Rig};

/// `ROWWATCH_SEEDS=5000 cargo test model` searches further.
#[test]
fn random_statements_keep_the_promises() {
    let seeds = crate::support::seeds(4, 24);
    let mut totals = Totals::default();
    for seed in 0..seeds {
        run(seed, &mut totals, |rng, is_autocommit| {
            let mut step = random_sql::step(rng, is_autocommit);
            surroundings::vary(rng, &mut step);
            step
        });
    }
    println!("{totals:?}");
    let seeds = seeds as usize;
    assert!(totals.named_rows > 42 * seeds && totals.invalidations > 21 * seeds);
    assert!(totals.failures > 21 * seeds && totals.exact_commits > 9 * seeds);
    assert!(totals.busy_calls > 4 * seeds && totals.too_big > seeds / 2);
}

/// A statement takes the shortcut only from its third run on, which the test above seldom reaches.
#[test]
fn repeated_statements_keep_the_promises() {
    let seeds = crate::support::seeds(4, 24);
    let mut totals = Totals::default();
    for seed in 0..seeds {
        let mut program = Loop::default();
        run(seed, &mut totals, |rng, is_autocommit| {
            program.step(rng, is_autocommit)
        });
    }
    println!("{totals:?}");
    let seeds = seeds as usize;
    assert!(totals.named_rows > 100 * seeds && totals.invalidations > 2 * seeds);
    assert!(totals.failures > 21 * seeds && totals.exact_commits > 21 * seeds);
}

#[derive(Debug, Default)]
struct Totals {
    named_rows: usize,
    invalidations: usize,
    failures: usize,
    exact_commits: usize,
    busy_calls: usize,
    too_big: usize,
}

type Row = (String, i64);

/// Each table's rows by rowid, or by position where it has none.
type Snapshot = BTreeMap<String, BTreeMap<i64, Vec<Value>>>;

/// What the copy says of the open transaction.
#[derive(Default)]
struct Oracle {
    /// Every row that a statement wrote and nothing took back.
    written: Vec<Row>,
    savepoints: Vec<(String, usize)>,
    has_blind_spots: bool,
}

/// What another connection holds during a step.
const LOCKS: [&str; 3] = [
    "BEGIN EXCLUSIVE",
    "BEGIN; DELETE FROM far WHERE 0",
    "BEGIN; DELETE FROM log WHERE 0",
];

thread_local! {
    static BUSY_CALLS: Cell<usize> = const { Cell::new(0) };
}

fn count_busy_call(attempt: i32) -> bool {
    BUSY_CALLS.set(BUSY_CALLS.get() + 1);
    attempt < 2
}

/// All that a program can see of one step.
#[derive(Debug, PartialEq)]
struct Outcome {
    result: Result<usize, String>,
    counters: (u64, u64, i64),
    is_autocommit: bool,
    busy_calls: usize,
}

impl Outcome {
    fn of(conn: &Connection, home: &Home, step: &Step, lock: Option<&str>) -> Self {
        let other = || {
            let other = home.connect();
            other.busy_timeout(Duration::ZERO).unwrap();
            surroundings::attach(&other, home).map(|()| other)
        };
        let _holder = lock.map(|sql| other().inspect(|it| drop(it.execute_batch(sql))));
        let is_shared = conn.path() != Some("") || step.sql.contains("aux.");
        let result = match step.way {
            Way::Elsewhere if is_shared && conn.is_autocommit() => other()
                .and_then(|it| it.execute_batch(&step.sql))
                .map(|()| 0),
            _ => execute(conn, step),
        };
        Self {
            result: result.map_err(|it| it.to_string()),
            counters: (
                conn.changes(),
                conn.total_changes(),
                conn.last_insert_rowid(),
            ),
            is_autocommit: conn.is_autocommit(),
            busy_calls: BUSY_CALLS.take(),
        }
    }
}

fn tables() -> impl Iterator<Item = &'static str> {
    random_sql::TABLES.into_iter().chain(surroundings::TABLES)
}

fn run(seed: u64, totals: &mut Totals, mut next_step: impl FnMut(&mut Rng, bool) -> Step) {
    let mut rng = Rng::with_seed(seed);
    let mode = Mode::ALL[seed as usize % 3];
    let is_limited = seed % 4 == 3;
    let limit = if is_limited { 3 } else { 1000 };
    let watcher = Watcher::builder().max_transaction_rows(limit).build();
    let mut rig = Rig::on(watcher.unwrap(), mode, random_sql::SCHEMA);
    let [twin_home, copy_home] = [mode; 2].map(Home::new);
    let [mut twin, mut copy] = [&twin_home, &copy_home].map(Home::connect);
    for conn in [&twin, &copy] {
        conn.execute_batch(random_sql::SCHEMA).unwrap();
    }
    let (hook, hooked) = mpsc::channel();
    let on_row =
        move |_, _: &str, table: &str, rowid| hook.send((table.to_owned(), rowid)).unwrap();
    copy.update_hook(Some(on_row)).unwrap();
    for (conn, home) in [
        (&mut rig.conn, &rig.home),
        (&mut twin, &twin_home),
        (&mut copy, &copy_home),
    ] {
        add_exec_functions(conn);
        conn.set_prepared_statement_cache_capacity(200);
        conn.busy_handler(Some(count_busy_call)).unwrap();
        surroundings::set_up(conn, home);
    }
    rig.heard();
    hooked.try_iter().for_each(drop);

    let mut history = Vec::new();
    let mut oracle = Oracle::default();
    let mut committed = snapshot(&copy);
    let mut latest = committed.clone();
    for _ in 0..400 {
        let mut step = next_step(&mut rng, twin.is_autocommit());
        if rng.u8(..100) == 0 {
            // New statements then take over the addresses of old ones.
            for conn in [&rig.conn, &twin, &copy] {
                conn.flush_prepared_statement_cache();
            }
        }
        // Reading loads the schema, so the twins are not read before every step.
        let lock = rng
            .choice(LOCKS)
            .filter(|_| rng.u8(..12) == 0 && step.way != Way::Elsewhere);
        if lock.is_some() {
            assert_eq!(
                snapshot(&rig.conn),
                snapshot(&twin),
                "seed {seed}: {history:#?}"
            );
        }
        let [ours, theirs, copied] = [
            (&rig.conn, &rig.home),
            (&twin, &twin_home),
            (&copy, &copy_home),
        ]
        .map(|(conn, home)| Outcome::of(conn, home, &step, lock));
        history.push(format!(
            "{:?} {lock:?} {:.200} -> {:?}",
            step.way, step.sql, ours.result
        ));
        let context = || {
            format!(
                "seed {seed}:\n{}",
                history[history.len().saturating_sub(25)..].join("\n")
            )
        };
        assert_eq!(ours, theirs, "{}", context());
        assert_eq!(ours.result, copied.result, "{}", context());
        totals.failures += usize::from(ours.result.is_err());
        // Before SQLite 3.55, these failures leave it open which rows were kept.
        let is_unjournaled =
            |error: &String| error.contains("too big") || error.contains("cannot store");
        step.is_ordinary &=
            version_number() >= 3_055_000 || !ours.result.as_ref().is_err_and(is_unjournaled);
        totals.busy_calls += ours.busy_calls;
        totals.too_big += usize::from(ours.result == Err("string or blob too big".into()));

        let now = snapshot(&copy);
        oracle.follow(
            &step,
            ours.result.is_ok(),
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
            if step.sql.starts_with("VACUUM") && lock.is_some() && update.table().is_empty() {
                invalidated.extend(tables().map(str::to_owned));
                continue;
            }
            assert!(
                tables().any(|it| it == update.table()),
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
            let blind = [
                &random_sql::WITHOUT_ROWIDS[..],
                &surroundings::WITHOUT_ROWIDS,
            ]
            .concat();
            invalidated.retain(|table| !blind.contains(&&**table));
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
    for table in tables() {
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
