//! Keeps a migration from deleting rows through foreign keys that it meant to turn off.
//!
//! SQLite's way to rebuild a table begins with `PRAGMA foreign_keys = OFF`. Inside a transaction
//! that does nothing and says nothing, and dropping the old table then cascades to its children.

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext};
use rusqlite::{Connection, OptionalExtension};

use crate::error::{Error, Result};
use crate::sqlite::quote;

/// The tables that were deleted from or dropped since the program asked to turn foreign keys off.
/// `None` if it has not. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Unprotected(Arc<Mutex<Option<Vec<DatabaseAndTable>>>>);

type DatabaseAndTable = (String, String);

impl Unprotected {
    /// The pragma makes SQLite compile every statement again, so none gets past the authorizer.
    pub fn note(&self, request: AuthContext<'_>) {
        match request.action {
            AuthAction::Pragma {
                pragma_name,
                pragma_value: Some(value),
            } if pragma_name.eq_ignore_ascii_case("foreign_keys") && is_off(value) => {
                self.0.lock().get_or_insert_default();
            }
            AuthAction::Delete { table_name } => {
                if let Some(tables) = &mut *self.0.lock() {
                    let table = (
                        request.database_name.unwrap_or("main").into(),
                        table_name.into(),
                    );
                    tables.extend((!tables.contains(&table)).then_some(table));
                }
            }
            _ => {}
        }
    }

    pub fn forget(&self) {
        self.0.lock().take();
    }

    /// Refuses a transaction that may have cascaded against the program's wish.
    pub fn check(&self, conn: &Connection) -> Result<()> {
        let Some(tables) = self.0.lock().take().filter(|_| are_enforced(conn)) else {
            return Ok(());
        };
        for (database, table) in tables {
            let sql = format!(
                "SELECT child.name FROM {}.sqlite_master AS child, pragma_foreign_key_list(child.name, ?1) \
                 WHERE child.type = 'table' AND \"table\" = ?2 COLLATE NOCASE \
                 AND on_delete NOT IN ('NO ACTION', 'RESTRICT')",
                quote(&database)
            );
            let child = conn.query_row(&sql, [&database, &table], |row| row.get::<_, String>(0));
            if let Some(child) = child.optional()? {
                let problem = format!(
                    "`PRAGMA foreign_keys = OFF` has no effect inside a transaction, so removing \
                     rows of {table:?} would change {child:?}: use `Database::migrate`"
                );
                return Err(Error::invalid("closure", problem));
            }
        }
        Ok(())
    }
}

/// Foreign keys, turned off for a while.
#[derive(Clone, Copy)]
pub(super) struct Suspension {
    were_enforced: bool,
}

impl Suspension {
    pub fn begin(conn: &Connection) -> Result<Self> {
        let were_enforced = are_enforced(conn);
        conn.pragma_update(None, "foreign_keys", false)?;
        Ok(Self { were_enforced })
    }

    pub fn end(self, conn: &Connection) -> Result<()> {
        Ok(conn.pragma_update(None, "foreign_keys", self.were_enforced)?)
    }

    /// Finds a row that the foreign keys would have refused.
    pub fn check(self, conn: &Connection) -> Result<()> {
        if !self.were_enforced {
            return Ok(());
        }
        for database in (0..).map_while(|index| conn.db_name(index).ok()) {
            let sql = format!("PRAGMA {}.foreign_key_check", quote(&database));
            let tables = |row: &rusqlite::Row<'_>| Ok([row.get::<_, String>(0)?, row.get(2)?]);
            if let Some([child, parent]) = conn.query_row(&sql, [], tables).optional()? {
                let problem = format!(
                    "it has committed, but a row of {child:?} refers to none of {parent:?}"
                );
                return Err(Error::invalid("migration", problem));
            }
        }
        Ok(())
    }
}

fn are_enforced(conn: &Connection) -> bool {
    let setting = conn.db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY);
    setting.unwrap_or(true)
}

/// SQLite takes whatever is not one of its words for "on", or a number but zero, as "off".
fn is_off(value: &str) -> bool {
    let is_on = |word: &str| word.eq_ignore_ascii_case(value);
    !(["on", "yes", "true"].into_iter().any(is_on) || value.parse().is_ok_and(|it: u32| it != 0))
}
