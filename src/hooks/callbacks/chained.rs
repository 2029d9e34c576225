//! The program's own authorizer and trace callback, called from inside ours.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::c_int;
use std::fmt;
use std::time::Duration;

use rusqlite::ffi;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization, TransactionOperation};

use crate::error::contain;
use crate::hooks::statement::Request;
use crate::sqlite::{Statement, Text};

type Authorizer = Box<dyn FnMut(AuthContext<'_>) -> Authorization + Send>;
type Tracer = Box<dyn FnMut(Trace<'_>) + Send>;

/// Callbacks for the two slots that a program shares with the watcher.
///
/// SQLite has one authorizer and one trace callback per connection, and watching needs both. Pass
/// yours to [`Watcher::watch_with`](crate::Watcher::watch_with). They do not see the SQL that
/// rowwatch runs itself.
///
/// ```
/// use rowwatch::rusqlite::Connection;
/// use rowwatch::rusqlite::hooks::{AuthAction, Authorization};
/// use rowwatch::{ChainedHooks, Watcher};
///
/// let hooks = ChainedHooks::new()
///     .authorizer(|request| match request.action {
///         AuthAction::Attach { .. } => Authorization::Deny,
///         _ => Authorization::Allow,
///     })
///     .trace(|event| println!("{event:?}"));
///
/// let watcher = Watcher::new()?;
/// let mut conn = Connection::open_in_memory()?;
/// watcher.watch_with(&mut conn, hooks)?;
/// assert!(conn.execute("ATTACH ':memory:' AS other", []).is_err());
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Default)]
#[must_use]
pub struct ChainedHooks {
    pub(crate) authorizer: Option<Authorizer>,
    pub(crate) tracer: Option<Tracer>,
}

impl ChainedHooks {
    /// No callbacks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Decides what statements may do, like `Connection::authorizer`. A panic counts as a denial.
    pub fn authorizer(
        mut self,
        authorizer: impl FnMut(AuthContext<'_>) -> Authorization + Send + 'static,
    ) -> Self {
        self.authorizer = Some(Box::new(authorizer));
        self
    }

    /// Hears statements start and finish, like `Connection::trace_v2`. A panic is logged.
    pub fn trace(mut self, tracer: impl FnMut(Trace<'_>) + Send + 'static) -> Self {
        self.tracer = Some(Box::new(tracer));
        self
    }
}

impl fmt::Debug for ChainedHooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChainedHooks")
            .field("authorizer", &self.authorizer.is_some())
            .field("trace", &self.tracer.is_some())
            .finish()
    }
}

/// An event for [`ChainedHooks::trace`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Trace<'a> {
    /// A statement or a trigger has started.
    #[non_exhaustive]
    Started {
        /// The text without bound values. SQLite puts `-- ` before triggers and nested statements.
        sql: &'a str,
    },
    /// A statement has finished or was reset.
    #[non_exhaustive]
    Finished {
        /// The text without bound values.
        sql: &'a str,
        /// The time since its first step, which SQLite measures in whole milliseconds.
        elapsed: Duration,
    },
}

#[derive(Default)]
pub(crate) struct Chain {
    authorizer: RefCell<Option<Authorizer>>,
    tracer: RefCell<Option<Tracer>>,
}

impl Chain {
    pub fn set(&self, hooks: ChainedHooks) {
        self.authorizer.replace(hooks.authorizer);
        self.tracer.replace(hooks.tracer);
    }

    pub fn take(&self) -> ChainedHooks {
        ChainedHooks {
            authorizer: self.authorizer.take(),
            tracer: self.tracer.take(),
        }
    }

    #[inline]
    pub fn started(&self, sql: Text<'_>) {
        self.trace(|tracer| tracer(Trace::Started { sql: &sql.lossy() }));
    }

    #[inline]
    pub fn finished(&self, statement: Statement<'_>, nanoseconds: u64) {
        self.trace(|tracer| {
            let (sql, elapsed) = (&statement.sql().lossy(), Duration::from_nanos(nanoseconds));
            tracer(Trace::Finished { sql, elapsed });
        });
    }

    pub fn authorize(&self, request: Request<'_>) -> c_int {
        let Some(authorizer) = &mut *self.authorizer.borrow_mut() else {
            return ffi::SQLITE_OK;
        };
        let names = [
            request.first,
            request.second,
            request.database,
            request.trigger,
        ];
        let names = names.map(|name| (!name.is_null()).then(|| name.lossy()));
        let [first, second, database_name, accessor] =
            names.each_ref().map(Option::<Cow<_>>::as_deref);
        let action = known_action(request.code, first, second).unwrap_or(AuthAction::Unknown {
            code: request.code,
            arg1: first,
            arg2: second,
        });
        match authorizer(AuthContext {
            action,
            database_name,
            accessor,
        }) {
            Authorization::Allow => ffi::SQLITE_OK,
            Authorization::Ignore => ffi::SQLITE_IGNORE,
            _ => ffi::SQLITE_DENY,
        }
    }

    #[inline]
    fn trace(&self, call: impl FnOnce(&mut Tracer)) {
        if let Ok(Some(tracer)) = self.tracer.try_borrow_mut().as_deref_mut() {
            contain(|| call(tracer));
        }
    }
}

/// rusqlite keeps its own decoder private. A test compares this one with it.
#[rustfmt::skip]
fn known_action<'a>(code: c_int, a: Option<&'a str>, b: Option<&'a str>) -> Option<AuthAction<'a>> {
    use AuthAction as A;
    let operation = match a {
        Some("BEGIN") => TransactionOperation::Begin,
        Some("RELEASE") => TransactionOperation::Release,
        Some("ROLLBACK") => TransactionOperation::Rollback,
        _ => TransactionOperation::Unknown,
    };
    Some(match code {
        ffi::SQLITE_SELECT => A::Select,
        ffi::SQLITE_RECURSIVE => A::Recursive,
        ffi::SQLITE_READ => A::Read { table_name: a?, column_name: b? },
        ffi::SQLITE_FUNCTION => A::Function { function_name: b? },
        ffi::SQLITE_INSERT => A::Insert { table_name: a? },
        ffi::SQLITE_UPDATE => A::Update { table_name: a?, column_name: b? },
        ffi::SQLITE_DELETE => A::Delete { table_name: a? },
        ffi::SQLITE_TRANSACTION => A::Transaction { operation },
        ffi::SQLITE_SAVEPOINT => A::Savepoint { operation, savepoint_name: b? },
        ffi::SQLITE_PRAGMA => A::Pragma { pragma_name: a?, pragma_value: b },
        ffi::SQLITE_ATTACH => A::Attach { filename: a? },
        ffi::SQLITE_DETACH => A::Detach { database_name: a? },
        ffi::SQLITE_ANALYZE => A::Analyze { table_name: a? },
        ffi::SQLITE_REINDEX => A::Reindex { index_name: a? },
        ffi::SQLITE_ALTER_TABLE => A::AlterTable { database_name: a?, table_name: b? },
        ffi::SQLITE_CREATE_TABLE => A::CreateTable { table_name: a? },
        ffi::SQLITE_DROP_TABLE => A::DropTable { table_name: a? },
        ffi::SQLITE_CREATE_TEMP_TABLE => A::CreateTempTable { table_name: a? },
        ffi::SQLITE_DROP_TEMP_TABLE => A::DropTempTable { table_name: a? },
        ffi::SQLITE_CREATE_VTABLE => A::CreateVtable { table_name: a?, module_name: b? },
        ffi::SQLITE_DROP_VTABLE => A::DropVtable { table_name: a?, module_name: b? },
        ffi::SQLITE_CREATE_VIEW => A::CreateView { view_name: a? },
        ffi::SQLITE_DROP_VIEW => A::DropView { view_name: a? },
        ffi::SQLITE_CREATE_TEMP_VIEW => A::CreateTempView { view_name: a? },
        ffi::SQLITE_DROP_TEMP_VIEW => A::DropTempView { view_name: a? },
        ffi::SQLITE_CREATE_INDEX => A::CreateIndex { index_name: a?, table_name: b? },
        ffi::SQLITE_DROP_INDEX => A::DropIndex { index_name: a?, table_name: b? },
        ffi::SQLITE_CREATE_TEMP_INDEX => A::CreateTempIndex { index_name: a?, table_name: b? },
        ffi::SQLITE_DROP_TEMP_INDEX => A::DropTempIndex { index_name: a?, table_name: b? },
        ffi::SQLITE_CREATE_TRIGGER => A::CreateTrigger { trigger_name: a?, table_name: b? },
        ffi::SQLITE_DROP_TRIGGER => A::DropTrigger { trigger_name: a?, table_name: b? },
        ffi::SQLITE_CREATE_TEMP_TRIGGER => A::CreateTempTrigger { trigger_name: a?, table_name: b? },
        ffi::SQLITE_DROP_TEMP_TRIGGER => A::DropTempTrigger { trigger_name: a?, table_name: b? },
        _ => return None,
    })
}
