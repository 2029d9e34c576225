//! The pool of read-only connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};

use super::transaction::run;
use crate::capture::quote;
use crate::error::{Error, Result};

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

    fn end(&self) -> rusqlite::Result<()> {
        self.is_lent.store(false, Ordering::Relaxed);
        match self.conn.is_autocommit() {
            true => Ok(()),
            false => run(&self.conn, "ROLLBACK /* rowwatch */"),
        }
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

pub(super) struct Readers {
    state: Mutex<State>,
    one_is_free: Condvar,
    max: usize,
}

#[derive(Default)]
struct State {
    /// The last to come back is the first to go out, since its caches are the warmest.
    idle: Vec<Reader>,
    lent: usize,
}

/// A place in the pool, with its connection once that is open.
pub(super) struct Lease<'a> {
    pool: &'a Readers,
    pub reader: Option<Reader>,
}

impl Readers {
    pub fn new(max: usize) -> Self {
        Self {
            state: Mutex::default(),
            one_is_free: Condvar::new(),
            max,
        }
    }

    pub fn lease(&self, deadline: Option<Instant>) -> Result<Lease<'_>> {
        let mut state = self.state.lock();
        let is_exhausted = |state: &mut State| state.lent == self.max;
        match deadline {
            Some(at) => drop((self.one_is_free).wait_while_until(&mut state, is_exhausted, at)),
            None => self.one_is_free.wait_while(&mut state, is_exhausted),
        }
        if is_exhausted(&mut state) {
            return Err(Error::timeout("a reader"));
        }
        state.lent += 1;
        let reader = state.idle.pop();
        Ok(Lease { pool: self, reader })
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        // One that cannot leave its snapshot is closed instead.
        let reader = self.reader.take().filter(|reader| reader.end().is_ok());
        let mut state = self.pool.state.lock();
        state.lent -= 1;
        state.idle.extend(reader);
        drop(state);
        self.pool.one_is_free.notify_one();
    }
}
