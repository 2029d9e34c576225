//! The names of a file's tables, for when any of them may have changed.

use std::sync::Arc;

use rusqlite::{Connection, Result};

use crate::change::TableName;
use crate::sqlite::{Definition, Listing, quote};

/// Kept current, because a table that someone else drops must be invalidated too.
#[derive(Clone, Default)]
pub(in crate::database) struct KnownTables {
    pub version: Option<u32>,
    pub tables: Vec<Arc<TableName>>,
}

impl KnownTables {
    pub fn new(listing: &Listing, version: u32) -> Self {
        Self {
            version: Some(version),
            tables: listing.reported_tables(),
        }
    }

    /// Reads the schema unless it still has this version.
    pub fn read(conn: &Connection, database: &str, version: Option<u32>) -> Result<Option<Self>> {
        let sql = format!("PRAGMA {}.schema_version", quote(database));
        let found: i64 = conn.prepare_cached(&sql)?.query_row([], |row| row.get(0))?;
        if version == Some(found as u32) {
            return Ok(None);
        }
        let mut statement = conn.prepare(&Definition::query(database))?;
        let definitions = statement.query_map([], Definition::read)?;
        let listing = Listing::new(database.into(), definitions.collect::<Result<_>>()?);
        Ok(Some(Self::new(&listing, found as u32)))
    }
}
