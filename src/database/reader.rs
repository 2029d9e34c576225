//! A read-only connection, and the snapshot that it is lent with.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};

use super::pool::Pooled;
use super::transaction::run;
use crate::error::Result;
use crate::sqlite::quote;

pub(super) struct Reader {
    pub conn: Connection,
    /// For each database but `temp`: its quoted name, and the query of its schema version.
    databases: Vec<(String, String)>,
    pub schema_versions: Vec<i64>,
    /// Set while the program's code has the connection.
    is_lent: Arc<AtomicBool>,
}

impl Reader {
    pub fn new(mut conn: Connection) -> Result<Self> {
        let is_lent = Arc::new(AtomicBool::new(false));
        let lent = Arc::clone(&is_lent);
        conn.authorizer(Some(move |request: AuthContext<'_>| {
            match lent.load(Ordering::Relaxed) && escapes_snapshot(&request.action) {
                true => Authorization::Deny,
                false => Authorization::Allow,
            }
        }))?;
        let names = (0..).map_while(|index| conn.db_name(index).ok());
        let names = names.filter(|name| name != "temp").map(|name| quote(&name));
        let databases: Vec<_> = names
            .map(|name| (name.clone(), format!("PRAGMA {name}.schema_version")))
            .collect();
        Ok(Self {
            schema_versions: vec![-1; databases.len()],
            databases,
            conn,
            is_lent,
        })
    }

    /// BEGIN alone takes no snapshot: reading each database's version does.
    pub fn begin(&mut self) -> Result<()> {
        // The comments keep these out of the program's reach in the statement cache.
        run(&self.conn, "BEGIN /* rowwatch */")?;
        for ((database, sql), known) in self.databases.iter().zip(&mut self.schema_versions) {
            let version = (self.conn.prepare_cached(sql)?).query_row([], |row| row.get(0))?;
            if version != *known {
                // A statement notices a new schema only in the databases whose tables it opens.
                self.conn.flush_prepared_statement_cache();
                let reload = format!("SELECT 1 FROM {database}.sqlite_master LIMIT 1");
                self.conn.prepare(&reload)?.exists([])?;
                *known = version;
            }
        }
        self.is_lent.store(true, Ordering::Relaxed);
        Ok(())
    }
}

impl Pooled for Reader {
    fn reset(&mut self) -> bool {
        self.is_lent.store(false, Ordering::Relaxed);
        self.conn.is_autocommit() || run(&self.conn, "ROLLBACK /* rowwatch */").is_ok()
    }
}

fn escapes_snapshot(action: &AuthAction<'_>) -> bool {
    match action {
        AuthAction::Transaction { .. } | AuthAction::Attach { .. } | AuthAction::Detach { .. } => {
            true
        }
        AuthAction::Pragma {
            pragma_name,
            pragma_value: Some(_),
        } => pragma_name.eq_ignore_ascii_case("query_only"),
        _ => false,
    }
}
