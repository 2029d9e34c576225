//! Random writes against random live queries, each compared with a fresh read.

use fastrand::Rng;
use rowwatch::Database;
use rowwatch::rusqlite::Connection;

use super::random_queries::{self, Generator, SCHEMA, add_functions};
use super::trial::Trial;
use crate::support::*;

const QUERIES: usize = 120;
const ROUNDS: usize = 50;

/// One round in so many is a race, in which a few more queries start.
const ROUNDS_TO_A_RACE: usize = 10;

const SETTINGS: [(Mode, &str); 5] = [
    (Mode::Wal, "UTF-8"),
    (Mode::Wal, "UTF-16le"),
    (Mode::Wal, "UTF-16be"),
    (Mode::Memory, "UTF-8"),
    (Mode::Wal, "UTF-8"),
];

#[test]
fn the_differences_always_rebuild_a_fresh_read() {
    compare("select", 5, seeds(4, 10));
}

#[test]
fn ranges_searches_and_pages_always_equal_a_fresh_read() {
    compare("screen_select", 9, seeds(3, 10));
}

/// Takes a rule of the grammar, and about how many rows a table has. `ROWWATCH_FIRST_SEED` skips to
/// a seed that has failed.
fn compare(rule: &str, rows: u8, seeds: u64) {
    let first = std::env::var("ROWWATCH_FIRST_SEED").map_or(0, |it| it.parse().unwrap());
    let (mut comparisons, mut changes, mut by_key, mut files) = (0, 0, 0, 0);
    let write = |rng: &mut Rng| random_queries::write(rng, rows);
    for seed in first..first + seeds {
        let (rng, label) = (&mut Rng::with_seed(seed), format!("seed {seed}"));
        let (mode, encoding) = SETTINGS[seed as usize % SETTINGS.len()];
        let home = Home::encoded(mode, encoding);
        let builder = Database::builder().on_connect(move |conn| {
            conn.set_prepared_statement_cache_capacity(2 * QUERIES);
            conn.pragma_update(None, "foreign_keys", true)?;
            if seed % 3 == 2 {
                conn.pragma_update(None, "case_sensitive_like", true)?;
            }
            add_functions(conn)
        });
        let db = open(&home, builder, SCHEMA);
        assert_eq!(read(&db, "PRAGMA encoding"), encoding);
        let mut trial = Trial::new(db, (mode == Mode::Wal).then(|| home.connect()));
        for _ in 0..16 * usize::from(rows) {
            let sql = write(rng);
            trial.attempt(rng, &sql);
        }

        let empty = Connection::open_in_memory().unwrap();
        empty.execute_batch(SCHEMA).unwrap();
        add_functions(&empty).unwrap();
        let forms = &mut rng.fork();
        let mut generator = Generator::new(forms, &empty);
        for _ in 0..QUERIES {
            let dependencies = trial.start(generator.query(rule));
            by_key += (dependencies.iter().filter(|it| it.why_whole().is_none())).count();
        }
        for round in 1..=ROUNDS {
            if round % ROUNDS_TO_A_RACE == 0 {
                let writes = Vec::from_iter((0..16).map(|_| write(rng)));
                trial.race(
                    &writes,
                    (0..4).map(|_| generator.query(rule)).collect(),
                    &label,
                );
            } else {
                trial.round(rng, write, &label);
            }
        }
        comparisons += trial.comparisons;
        changes += trial.changes;
        files += usize::from(mode == Mode::Wal);
    }
    println!("{rule}: {comparisons} comparisons, {changes} changes, {by_key} tables by key");
    assert!(
        changes > 100 * seeds as usize,
        "only {changes} values changed"
    );
    match cfg!(feature = "narrowing") {
        true => assert!(by_key >= 20 * files, "only {by_key} tables by key"),
        false => assert_eq!(by_key, 0),
    }
}
