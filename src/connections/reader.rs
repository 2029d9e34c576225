//! A read-only connection, and the snapshot that it is lent with.

use std::cell::RefCell;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};

use super::audit::Audit;
use super::pool::Pooled;
use super::reader_handle::ReaderHandle;
use super::settings::Settings;
use super::statistics::Statistics;
use super::transaction::run;
use super::user_code::UserCode;
use crate::error::{Result, contain};
use crate::hooks::{ChainedHooks, Trace};
use crate::sqlite::{Traced, quote, set_authorizer, set_tracer};

pub(super) struct Reader {
    pub conn: Connection,
    /// The quoted name of each database except `temp`, and the query of its schema version.
    databases: Vec<(String, String)>,
    pub schema_versions: Vec<i64>,
    pub statistics: Vec<Statistics>,
    pub audit: Arc<Audit>,
    pub user_code: UserCode,
    pub handle: Arc<ReaderHandle>,
}

impl Reader {
    pub fn new(mut conn: Connection, settings: &Settings) -> Result<Self> {
        let (user_code, handle) = (UserCode::default(), Arc::new(ReaderHandle::new(&conn)));
        let hooks = user_code.hooks(&mut conn, settings, keep_to_snapshot)?;
        let audit = Arc::default();
        install(&mut conn, hooks(), Arc::clone(&handle), Arc::clone(&audit))?;
        // The flag alone leaves `temp` and a shared cache writable.
        conn.pragma_update(None, "query_only", true)?;
        let names = (0..).map_while(|index| conn.db_name(index).ok());
        let names = names.filter(|name| name != "temp").map(|name| quote(&name));
        let databases: Vec<_> = names
            .map(|name| (name.clone(), format!("PRAGMA {name}.schema_version")))
            .collect();
        Ok(Self {
            schema_versions: vec![-1; databases.len()],
            statistics: vec![Statistics::default(); databases.len()],
            audit,
            databases,
            conn,
            user_code,
            handle,
        })
    }

    /// BEGIN alone takes no snapshot: reading each database's version does.
    pub fn begin(&mut self) -> Result<()> {
        // The name keeps this and its end out of the program's reach in the statement cache.
        run(&self.conn, "BEGIN TRANSACTION rowwatch")?;
        for (index, (database, sql)) in self.databases.iter().enumerate() {
            let version = (self.conn.prepare_cached(sql)?).query_row([], |row| row.get(0))?;
            if version != self.schema_versions[index] {
                // A statement notices a new schema only in the databases whose tables it opens.
                self.conn.flush_prepared_statement_cache();
                let reload = format!("SELECT 1 FROM {database}.sqlite_master LIMIT 1");
                self.conn.prepare(&reload)?.exists([])?;
                // SQLite too does without statistics that it cannot read.
                let statistics = Statistics::read(&self.conn, database);
                self.statistics[index] = statistics.unwrap_or_default();
                self.schema_versions[index] = version;
            }
        }
        Ok(())
    }
}

impl Pooled for Reader {
    fn reset(&mut self) -> bool {
        self.handle.reset();
        self.audit.reset();
        self.conn.is_autocommit() || run(&self.conn, "ROLLBACK TRANSACTION rowwatch").is_ok()
    }
}

fn install(
    conn: &mut Connection,
    hooks: ChainedHooks,
    handle: Arc<ReaderHandle>,
    audit: Arc<Audit>,
) -> rusqlite::Result<()> {
    let ChainedHooks { authorizer, tracer } = hooks;
    let (mut authorizer, noted) = (authorizer, (Arc::clone(&handle), Arc::clone(&audit)));
    set_authorizer(conn, move |db, request| {
        noted.1.note_request(db);
        let Some(authorize) = &mut authorizer else {
            return Authorization::Allow;
        };
        let answer = contain(|| authorize(request)).unwrap_or(Authorization::Deny);
        noted.0.note_answer(request.action, answer);
        answer
    })?;

    let (hears_ends, tracer) = (tracer.is_some(), RefCell::new(tracer));
    set_tracer(conn, hears_ends, move |event| {
        if let Traced::Started(statement, _) = event {
            handle.note_start(statement);
            audit.note_start(statement);
        }
        let mut tracer = tracer.try_borrow_mut();
        let Ok(Some(trace)) = tracer.as_deref_mut() else {
            return;
        };
        match event {
            Traced::Started(_, text) => trace(Trace::Started { sql: &text.lossy() }),
            Traced::Finished(statement, elapsed) => {
                let sql = &statement.sql().lossy();
                trace(Trace::Finished { sql, elapsed });
            }
        }
    })
}

fn keep_to_snapshot(request: AuthContext<'_>) -> Authorization {
    match request.action {
        AuthAction::Transaction { .. } | AuthAction::Attach { .. } | AuthAction::Detach { .. } => {
            Authorization::Deny
        }
        AuthAction::Pragma {
            pragma_name,
            pragma_value: Some(_),
        } if pragma_name.eq_ignore_ascii_case("query_only") => Authorization::Deny,
        _ => Authorization::Allow,
    }
}
