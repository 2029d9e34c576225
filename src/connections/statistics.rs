//! What ANALYZE had found when a reader loaded a schema.
//!
//! A connection reads statistics only together with the schema. So an ANALYZE can change its plans
//! much later, at a change to some other table.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Result};

use crate::change::Name;

/// One database's statistics, as hashes.
#[derive(Clone, Default)]
pub(crate) struct Statistics {
    by_table: HashMap<Name, u64>,
    pub of_all_tables: u64,
}

impl Statistics {
    /// The name of the database is quoted.
    pub(super) fn read(conn: &Connection, database: &str) -> Result<Self> {
        let mut statistics = Self::default();
        let mut tables = conn.prepare(&format!(
            "SELECT name FROM {database}.sqlite_master WHERE name IN ('sqlite_stat1', 'sqlite_stat4')"
        ))?;
        for table in tables.query_map([], |row| row.get::<_, String>(0))? {
            let mut query = conn.prepare(&format!("SELECT * FROM {database}.{}", table?))?;
            let (columns, mut rows) = (query.column_count(), query.query([])?);
            while let Some(row) = rows.next()? {
                let mut hasher = DefaultHasher::new();
                for column in 0..columns {
                    match row.get_ref(column)? {
                        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.hash(&mut hasher),
                        other => format!("{other:?}").hash(&mut hasher),
                    }
                }
                let name = Name::lossy(row.get_ref(0)?.as_bytes().unwrap_or_default());
                let of_table = statistics.by_table.entry(name).or_default();
                for sum in [of_table, &mut statistics.of_all_tables] {
                    *sum = sum.wrapping_add(hasher.finish());
                }
            }
        }
        Ok(statistics)
    }

    pub fn of(&self, table: &Name) -> Option<u64> {
        self.by_table.get(table).copied()
    }
}
