//! Random writes against random live queries, each compared with a fresh read.

use fastrand::Rng;
use rowwatch::Database;
use rowwatch::rusqlite::Connection;

use super::random_queries::{self, Generator, SCHEMA, add_functions};
use super::trial::Trial;
use crate::support::*;

const QUERIES: usize = 120;
const ROUNDS: usize = 50;

const SETTINGS: [(Mode, &str); 5] = [
    (Mode::Wal, "UTF-8"),
    (Mode::Wal, "UTF-16le"),
    (Mode::Wal, "UTF-16be"),
    (Mode::Memory, "UTF-8"),
    (Mode::Wal, "UTF-8"),
];

/// `ROWWATCH_FIRST_SEED` skips to a seed that has failed.
#[test]
fn the_differences_always_rebuild_a_fresh_read() {
    let first = std::env::var("ROWWATCH_FIRST_SEED").map_or(0, |it| it.parse().unwrap());
    let (seeds, mut changes, mut by_key, mut files) = (seeds(4, 10), 0, 0, 0);
    for seed in first..first + seeds {
        let rng = &mut Rng::with_seed(seed);
        let (mode, encoding) = SETTINGS[seed as usize % SETTINGS.len()];
        let home = Home::encoded(mode, encoding);
        let builder = Database::builder().on_connect(|conn| {
            conn.set_prepared_statement_cache_capacity(2 * QUERIES);
            conn.pragma_update(None, "foreign_keys", true)?;
            add_functions(conn)
        });
        let db = open(&home, builder, SCHEMA);
        assert_eq!(read(&db, "PRAGMA encoding"), encoding);
        let mut trial = Trial::new(db, (mode == Mode::Wal).then(|| home.connect()));
        for _ in 0..80 {
            let sql = random_queries::write(rng);
            trial.attempt(rng, &sql);
        }

        let empty = Connection::open_in_memory().unwrap();
        empty.execute_batch(SCHEMA).unwrap();
        add_functions(&empty).unwrap();
        let mut generator = Generator::new(rng, &empty);
        for _ in 0..QUERIES {
            let dependencies = trial.start(generator.query());
            by_key += (dependencies.iter().filter(|it| it.why_whole().is_none())).count();
        }
        for _ in 0..ROUNDS {
            trial.round(rng, random_queries::write, &format!("seed {seed}"));
        }
        changes += trial.changes;
        files += usize::from(mode == Mode::Wal);
    }
    let seeds = seeds as usize;
    println!(
        "{} comparisons, {changes} changes, {by_key} tables by key",
        seeds * QUERIES * ROUNDS
    );
    assert!(changes > 100 * seeds, "only {changes} values changed");
    match cfg!(feature = "narrowing") {
        true => assert!(by_key >= 20 * files, "only {by_key} tables by key"),
        false => assert_eq!(by_key, 0),
    }
}
