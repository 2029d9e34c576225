//! Steps for the model that repeat a few cached writes, as the loops of a program do.

use fastrand::Rng;

use super::surroundings;
use crate::support::random_sql::{self, Step, Way, pick};

const TABLES: [&str; 9] = [
    "plain", "heap", "heap", "far", "far", "uniq", "typed", "late", "child",
];

/// Another connection makes these, so a repeated write learns of them only as it runs.
const DEFINITIONS: [&str; 6] = [
    "CREATE UNIQUE INDEX IF NOT EXISTS heap_k ON heap(k)",
    "DROP INDEX IF EXISTS heap_k",
    "CREATE TRIGGER IF NOT EXISTS heap_in AFTER INSERT ON heap BEGIN REPLACE INTO kv VALUES (9, new.v); END",
    "DROP TRIGGER IF EXISTS heap_in",
    "CREATE UNIQUE INDEX IF NOT EXISTS aux.far_k ON far(k)",
    "DROP INDEX IF EXISTS aux.far_k",
];

#[derive(Default)]
pub struct Loop {
    body: Vec<Step>,
    has_stale_schema: bool,
}

impl Loop {
    pub fn step(&mut self, rng: &mut Rng, is_autocommit: bool) -> Step {
        if self.body.is_empty() || rng.u8(..50) == 0 {
            self.body = (0..3).map(|_| write(rng)).collect();
        }
        let way = *rng.choice(&[Way::Cached, Way::Fresh]).unwrap();
        // A stale schema restarts a write in one way inside a transaction, and in another outside.
        if std::mem::take(&mut self.has_stale_schema) && rng.bool() {
            return ordinary("BEGIN", way);
        }
        match rng.u8(..100) {
            ..8 if is_autocommit => ordinary(
                pick(rng, &["BEGIN", "begin deferred", "BEGIN IMMEDIATE"]),
                way,
            ),
            ..18 if !is_autocommit => {
                ordinary(pick(rng, &["COMMIT", "COMMIT", "end", "ROLLBACK"]), way)
            }
            // Half of these fail, since they come at the wrong time.
            18..20 => ordinary(pick(rng, &["BEGIN", "COMMIT"]), way),
            20..24 => ordinary(
                pick(rng, &["SAVEPOINT a", "ROLLBACK TO a", "RELEASE a"]),
                way,
            ),
            24..30 if is_autocommit => {
                self.has_stale_schema = true;
                ordinary(pick(rng, &DEFINITIONS), Way::Elsewhere)
            }
            30..32 => {
                let mut step = random_sql::step(rng, is_autocommit);
                surroundings::vary(rng, &mut step);
                step
            }
            _ => rng.choice(&self.body).unwrap().clone(),
        }
    }
}

/// Most of these can succeed again and again, and the counter makes some of their runs fail.
fn write(rng: &mut Rng) -> Step {
    let (table, mut step) = (pick(rng, &TABLES), ordinary("", Way::Cached));
    let insert = format!("INTO {table}(k, v) VALUES (last_insert_rowid() % 97 + 1, 1)");
    step.sql = match rng.u8(..10) {
        ..3 => format!("INSERT {insert}"),
        3 => format!(
            "INSERT {insert}, (NULL, abs(-9223372036854775807 - (total_changes() % 5 = 0)))"
        ),
        4 => {
            step.is_ordinary = false;
            format!("REPLACE {insert}")
        }
        5 => format!("DELETE FROM {table} WHERE rowid = (SELECT min(rowid) FROM {table})"),
        _ => random_sql::write(rng, &mut step, table),
    };
    step
}

fn ordinary(sql: &str, way: Way) -> Step {
    Step {
        sql: sql.to_owned(),
        way,
        stops_at_first_row: false,
        is_ordinary: true,
        may_fail_and_keep_rows: false,
    }
}
