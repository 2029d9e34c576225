//! Finds what a run has read, from the statements that it ran.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, Result};

use super::dependency::WhyWhole;
use super::interests::Interests;
use super::layout::Layout;
use super::reading::Reading;
use super::sieve::{ReadStatement, Run, Sieve};
use super::statement_reads::StatementReads;
use crate::change::{Columns, Table};
use crate::connections::{Recording, Snapshot};
use crate::sqlite::quote;

pub(super) const MAX_CACHED_STATEMENTS: usize = 4096;

/// What each statement reads, for as long as the schemas stay the same. The workers share it.
#[derive(Default)]
pub(super) struct Reads(Mutex<Option<Arc<Schemas>>>);

struct Schemas {
    schema_versions: Vec<i64>,
    /// In SQLite's order.
    layouts: Arc<[Layout]>,
    /// With statistics, which a connection loads when it opens, readers may choose different plans.
    has_statistics: bool,
    /// By the text, and by whether its plan may vary.
    by_sql: Mutex<HashMap<(String, bool), Arc<StatementReads>>>,
}

impl Reads {
    /// `sieve` comes with the number by which it knows the query.
    pub fn of(
        &self,
        snapshot: &mut Snapshot<'_>,
        recording: Recording,
        sieve: Option<(&dyn Sieve, u64)>,
    ) -> Result<Reading> {
        if recording.is_incomplete {
            return Ok(Reading::whole(
                &Interests::everything(),
                WhyWhole::NotUnderstood,
            ));
        }
        let duration = recording.started.map(|it| it.elapsed()).unwrap_or_default();
        let known = self.known(snapshot)?;
        let (conn, mut statements) = (&*snapshot.conn(), Vec::new());
        for (sql, executions) in recording.statements {
            statements.push(ReadStatement {
                reads: known.analysed(conn, sql.clone(), executions.was_recompiled)?,
                expanded: executions.expanded,
                sql,
            });
        }
        // Keys rest on the stored values, which are not those that such statements have seen.
        let (sieve, why_whole) = match sieve {
            Some(_) if recording.hides_values => (None, WhyWhole::Authorizer),
            sieve => (sieve, WhyWhole::FeatureOff),
        };
        let mut reading = Reading::default();
        if let Some((sieve, holder)) = sieve {
            let run = Run {
                conn,
                layouts: &known.layouts,
                statements: &statements,
                duration,
            };
            reading = sieve.propose(holder, &run)?;
        }
        for ReadStatement { reads, .. } in &statements {
            if sieve.is_none() {
                reading.extend(&reads.interests, why_whole);
            }
            reading.explain_all_columns(&reads.why_all_columns);
        }
        Ok(reading)
    }

    /// The tables that the program has named, with each view replaced by what it reads.
    pub fn named(&self, snapshot: &mut Snapshot<'_>, tables: Vec<Table>) -> Result<Reading> {
        let known = self.known(snapshot)?;
        let mut interests = Interests::default();
        for table in tables {
            let is_stored = |name| known.layouts.iter().any(|it| it.has_table(name));
            let other = table
                .name()
                .filter(|&name| table.name.is_internal() || !is_stored(name));
            let read = other.and_then(|name| {
                let database = table.database().map_or(String::new(), |it| quote(it) + ".");
                let sql = format!("SELECT * FROM {database}{}", quote(name));
                known.analysed(snapshot.conn(), sql, true).ok()
            });
            match read {
                Some(read) => interests.extend(&Interests::of(read.interests.tables())),
                None => interests.add(&table, &Columns::Any),
            }
        }
        Ok(Reading::whole(&interests, WhyWhole::Named))
    }

    fn known(&self, snapshot: &mut Snapshot<'_>) -> Result<Arc<Schemas>> {
        let last = self.0.lock().clone();
        if let Some(known) = last.filter(|it| it.schema_versions == snapshot.schema_versions()) {
            return Ok(known);
        }
        let schema_versions = snapshot.schema_versions().to_vec();
        let conn = &*snapshot.conn();
        let names = (0..).map_while(|index| conn.db_name(index).ok());
        let layouts: Arc<[_]> = names
            .map(|it| Layout::read(conn, &it))
            .collect::<Result<_>>()?;
        let known = Arc::new(Schemas {
            schema_versions,
            has_statistics: layouts.iter().any(|it| it.has_table("sqlite_stat1")),
            layouts,
            by_sql: Mutex::default(),
        });
        Ok(Arc::clone(self.0.lock().insert(known)))
    }
}

impl Schemas {
    fn analysed(
        &self,
        conn: &Connection,
        sql: String,
        was_recompiled: bool,
    ) -> Result<Arc<StatementReads>> {
        let key = (sql, was_recompiled || self.has_statistics);
        if let Some(analysed) = self.by_sql.lock().get(&key) {
            return Ok(Arc::clone(analysed));
        }
        let analysed = Arc::new(StatementReads::of(conn, &self.layouts, &key.0, key.1)?);
        log::debug!("{:?} reads {:?}", key.0, analysed.interests);
        let mut by_sql = self.by_sql.lock();
        if by_sql.len() >= MAX_CACHED_STATEMENTS {
            by_sql.clear();
        }
        by_sql.insert(key, Arc::clone(&analysed));
        Ok(analysed)
    }
}
