//! Finds what a run has read, from the statements that it ran.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, Result};

use super::interests::Interests;
use super::layout::{Fields, Layout};
use super::program::Program;
use crate::change::{Columns, Name};
use crate::database::{Recording, Snapshot};
use crate::sqlite::{has_word, starts_with_word};

const MAX_CACHED_STATEMENTS: usize = 4096;

/// Tables that read the file without opening a b-tree.
const READERS_OF_PAGES: [&str; 2] = ["dbstat", "sqlite_dbpage"];

/// The other pragmas describe the schema or the connection.
const PRAGMAS_OF_DATA: [&str; 7] = [
    "application_id",
    "foreign_key_check",
    "freelist_count",
    "integrity_check",
    "page_count",
    "quick_check",
    "user_version",
];

/// What each statement reads, for as long as the schemas stay the same. The workers share it.
#[derive(Default)]
pub(super) struct Reads(Mutex<Option<Arc<Known>>>);

struct Known {
    schema_versions: Vec<i64>,
    /// In SQLite's order. `None` is `temp`, which is each reader's own and never changes.
    layouts: Vec<Option<Layout>>,
    by_sql: Mutex<HashMap<String, Arc<Interests>>>,
}

impl Reads {
    pub fn of(&self, snapshot: &mut Snapshot<'_>, recording: Recording) -> Result<Interests> {
        if recording.is_incomplete {
            return Ok(Interests::everything());
        }
        let known = self.known(snapshot)?;
        let mut interests = Interests::default();
        for (sql, _) in recording.statements {
            interests.extend(&*known.interests(snapshot.conn(), sql)?);
        }
        Ok(interests)
    }

    fn known(&self, snapshot: &mut Snapshot<'_>) -> Result<Arc<Known>> {
        let last = self.0.lock().clone();
        if let Some(known) = last.filter(|it| it.schema_versions == snapshot.schema_versions()) {
            return Ok(known);
        }
        let schema_versions = snapshot.schema_versions().to_vec();
        let conn = &*snapshot.conn();
        let names = (0..).map_while(|index| conn.db_name(index).ok());
        let layouts = names.map(|it| (it != "temp").then(|| Layout::read(conn, it)).transpose());
        let known = Arc::new(Known {
            schema_versions,
            layouts: layouts.collect::<Result<_>>()?,
            by_sql: Mutex::default(),
        });
        *self.0.lock() = Some(Arc::clone(&known));
        Ok(known)
    }
}

impl Known {
    fn interests(&self, conn: &Connection, sql: String) -> Result<Arc<Interests>> {
        if let Some(interests) = self.by_sql.lock().get(&sql) {
            return Ok(Arc::clone(interests));
        }
        let interests = Arc::new(self.analyse(conn, &sql)?);
        log::debug!("{sql:?} reads {interests:?}");
        let mut by_sql = self.by_sql.lock();
        if by_sql.len() >= MAX_CACHED_STATEMENTS {
            by_sql.clear();
        }
        by_sql.insert(sql, Arc::clone(&interests));
        Ok(interests)
    }

    fn analyse(&self, conn: &Connection, sql: &str) -> Result<Interests> {
        let mentions = |word| has_word(sql.as_bytes(), word);
        if READERS_OF_PAGES.into_iter().any(mentions) {
            return Ok(Interests::everything());
        }
        if starts_with_word(sql.as_bytes(), "PRAGMA") {
            return Ok(match PRAGMAS_OF_DATA.into_iter().any(mentions) {
                true => Interests::everything(),
                false => Interests::default(),
            });
        }

        let program = Program::of(conn, sql)?;
        let mut interests = Interests::default();
        for opened in &program.trees {
            let Some(Some(layout)) = self.layouts.get(opened.database) else {
                continue;
            };
            let tree = layout.tree(conn, opened.root_page)?;
            let read = program.fields.iter().filter(|it| it.0 == opened.cursor);
            let columns: Option<Vec<Name>> = match tree.fields {
                Fields::Records(fields) => read.map(|it| fields.get(it.1)?.clone()).collect(),
                Fields::Keys(keys) => Some(keys),
                Fields::Unknown => None,
            };
            let columns = columns.map_or(Columns::Any, |it| Columns::Only(it.into()));
            interests.add(&tree.table, &columns);
        }
        if !program.virtual_tables.is_empty() {
            self.add_virtual_tables(conn, &program, &mut interests);
        }
        Ok(interests)
    }

    /// One that is in no schema, such as `json_each`, can read tables only through statements.
    fn add_virtual_tables(&self, conn: &Connection, program: &Program, interests: &mut Interests) {
        for layout in self.layouts.iter().flatten() {
            for name in &layout.virtual_tables {
                let probe = Program::of(conn, &format!("SELECT 1 FROM {}", layout.qualified(name)));
                // A module may refuse a scan without constraints.
                let is_opened = probe.map_or(true, |probe| {
                    (probe.virtual_tables.iter()).any(|it| program.virtual_tables.contains(it))
                });
                if is_opened {
                    interests.add(&layout.table(name), &Columns::Any);
                }
            }
        }
    }
}
