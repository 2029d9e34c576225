//! The names of a file's tables, for when any of them may have changed.

use std::collections::HashSet;
use std::sync::Arc;

use rusqlite::{Connection, Result};

use crate::change::TableName;
use crate::sqlite::{Listing, quote};

/// They are kept current, because a table that someone else drops must be invalidated too.
#[derive(Clone, Default)]
pub(super) struct TableNames {
    version: Option<u32>,
    tables: Vec<Arc<TableName>>,
}

impl TableNames {
    pub fn new(listing: &Listing, version: u32) -> Self {
        Self {
            version: Some(version),
            tables: listing.reported_tables(),
        }
    }

    pub fn version(&self) -> Option<u32> {
        self.version
    }

    pub fn with_schema(&self, database: &str) -> impl Iterator<Item = Arc<TableName>> {
        self.tables.iter().cloned().chain([schema_of(database)])
    }

    /// Reads the names again, and gives those of the tables that there were or are.
    pub fn old_and_new(&mut self, conn: &Connection, database: &str) -> Vec<Arc<TableName>> {
        let mut tables = Vec::new();
        match Self::read(conn, database, self.version) {
            Ok(None) => {}
            Ok(Some(newer)) => {
                tables = std::mem::replace(self, newer).tables;
                let kept: HashSet<_> = self.tables.iter().collect();
                tables.retain(|table| !kept.contains(table));
                tables.push(schema_of(database));
            }
            Err(error) => {
                log::debug!("cannot list the tables of {database:?}: {error}");
                let any = TableName {
                    database: Some(database.into()),
                    table: None,
                };
                tables = vec![Arc::new(any), schema_of(database)];
            }
        }
        tables.extend(self.tables.iter().cloned());
        tables
    }

    /// Reads the schema unless it still has this version.
    pub fn read(conn: &Connection, database: &str, version: Option<u32>) -> Result<Option<Self>> {
        let sql = format!("PRAGMA {}.schema_version", quote(database));
        let found: i64 = conn.prepare_cached(&sql)?.query_row([], |row| row.get(0))?;
        if version == Some(found as u32) {
            return Ok(None);
        }
        let listing = Listing::read(conn, database)?;
        Ok(Some(Self::new(&listing, found as u32)))
    }
}

fn schema_of(database: &str) -> Arc<TableName> {
    Arc::new(TableName::new(database, "sqlite_schema"))
}
