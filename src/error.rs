//! The crate's one error type.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use rusqlite::{ErrorCode, ffi};

/// A `Result` whose error is [`Error`] unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. Cheap to clone.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// SQLite or rusqlite reported an error.
    #[error(transparent)]
    Sqlite(Arc<rusqlite::Error>),

    /// The operating system reported an error.
    #[error(transparent)]
    Io(Arc<io::Error>),

    /// The watcher has shut down, or the receiver was closed and has nothing left.
    #[error("closed: the watcher has shut down or the receiver was closed")]
    Closed,

    /// The watcher or database was made before a `fork`, and its threads stayed in the parent
    /// process.
    #[error("this watcher belongs to the parent process: start a new one after the fork")]
    Forked,

    /// The connection is inside a transaction, whose earlier changes cannot be known.
    #[error("cannot start watching a connection inside a transaction: commit or roll back first")]
    InTransaction,

    /// Another running watcher has the connection.
    #[error("the connection belongs to another watcher: unwatch it there first")]
    AlreadyWatched,

    /// Watching would displace a callback that the program has set on the connection.
    #[error("the connection's {0} is in use, and watching needs it: {remedy}", remedy = .0.remedy())]
    HookInUse(Hook),

    /// The call would have waited for its own thread.
    #[error("`{call}` would deadlock here: it waits for the code that called it")]
    #[non_exhaustive]
    WouldDeadlock {
        /// The method that was called.
        call: &'static str,
    },

    /// The transaction of a [`write`](crate::Database::write) ended inside its closure, which went
    /// on regardless. `OR ROLLBACK`, an interrupt, a full disk and a `COMMIT` can all end it.
    #[error(
        "SQLite rolled the transaction back before the closure ended, so nothing was committed"
    )]
    RolledBack,

    /// A write to a database that was opened read-only.
    #[error("the database was opened read-only")]
    ReadOnly,

    /// Other threads kept a connection for longer than the acquire timeout.
    #[error("timed out waiting for {what}")]
    #[non_exhaustive]
    Timeout {
        /// What was waited for, for people to read.
        what: &'static str,
    },

    /// The database's file, or its `-wal` or `-shm` file, is no longer at its path. Open the
    /// database again.
    #[error("{path:?} was deleted or replaced while it was open")]
    #[non_exhaustive]
    FileReplaced {
        /// Where the file was.
        path: Arc<Path>,
    },

    /// A closure of the program panicked on one of this crate's threads.
    #[error("panicked: {message}")]
    #[non_exhaustive]
    Panicked {
        /// The panic's message.
        message: Arc<str>,
    },

    /// An argument or a setting is out of range.
    #[error("invalid {name}: {problem}")]
    #[non_exhaustive]
    InvalidArgument {
        /// The argument or setting.
        name: &'static str,
        /// What is wrong with it, for people to read.
        problem: Arc<str>,
    },

    /// A parameter of a statement has no value, or one that it cannot take.
    #[error("bad parameter {name}: {problem}")]
    #[non_exhaustive]
    BadParameter {
        /// As the statement spells it, such as `:folder`, or else its position, such as `?2`.
        name: Arc<str>,
        /// What is wrong with it, for people to read.
        problem: Arc<str>,
    },

    /// A column of a row does not fit the type that was asked for.
    #[error("bad column {name:?}: {problem}")]
    #[non_exhaustive]
    BadColumn {
        /// The column's name.
        name: Arc<str>,
        /// What is wrong with it, for people to read.
        problem: Arc<str>,
    },

    /// A value is not JSON, or not of the type that was asked for.
    #[cfg(feature = "store")]
    #[error("bad JSON: {0}")]
    Json(Arc<serde_json::Error>),

    /// PostgreSQL or its client reported an error.
    #[cfg(feature = "postgres")]
    #[error("{}", with_causes(&**.0).replace('\n', "; "))]
    Postgres(Arc<postgres::Error>),

    /// The connection broke during a commit, which may or may not have happened. Nothing was
    /// repeated.
    #[error("the connection broke during the commit, so its outcome is unknown")]
    OutcomeUnknown,

    /// The database has no `rowwatch_` tables, and they were not to be created.
    #[error("the database has no rowwatch tables")]
    NoStore,

    /// A later version of this crate wrote the tables, or the dump.
    #[error(
        "format {found} is newer than the {supported} that this version supports: upgrade rowwatch"
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The format of the data.
        found: u32,
        /// The newest that this version reads.
        supported: u32,
    },

    /// Stored data is not as this crate wrote it.
    #[error("damaged data: {problem}")]
    #[non_exhaustive]
    Damaged {
        /// What is wrong, for people to read.
        problem: Arc<str>,
    },

    /// There is no such table, cursor, job or stream.
    #[error("no such {what}: {name}")]
    #[non_exhaustive]
    NotFound {
        /// The kind of thing.
        what: &'static str,
        /// Its name or number.
        name: Arc<str>,
    },

    /// A line of input cannot be used.
    #[error("line {line}: {problem}")]
    #[non_exhaustive]
    BadRecord {
        /// Counted from 1.
        line: u64,
        /// What is wrong with it, for people to read.
        problem: Arc<str>,
    },

    /// A conditional append found that its query's last event is not the expected one.
    #[error("conflict: the last matching event is {}, not {}", number(*.actual), number(*.expected))]
    #[non_exhaustive]
    Conflict {
        /// The number that the caller gave.
        expected: Option<u64>,
        /// The highest number that matches now.
        actual: Option<u64>,
    },

    /// Events that a reader has yet to read are gone.
    #[error("cannot read on after event {position}: events up to {pruned} were pruned")]
    #[non_exhaustive]
    Pruned {
        /// The last number that the reader has passed.
        position: u64,
        /// The last number that was pruned.
        pruned: u64,
    },

    /// The journal no longer has an event that the reader has passed, because the database has gone
    /// back in time, as by a failover or a restore. Later events may have numbers that it has seen.
    #[error(
        "the journal is no longer the one that was being read: event {seq} was lost in a failover or a restore"
    )]
    #[non_exhaustive]
    Diverged {
        /// The number of the event that is gone.
        seq: u64,
    },

    /// Another reader, in this process or another, has the cursor.
    #[error("the cursor {name:?} is in use by another reader")]
    #[non_exhaustive]
    NameInUse {
        /// The cursor's name.
        name: Arc<str>,
    },

    /// A cursor was resumed with other filters than it was created with.
    #[error("the cursor {name:?} was created with other filters: delete it or choose another name")]
    #[non_exhaustive]
    FilterChanged {
        /// The cursor's name.
        name: Arc<str>,
    },

    /// Another thread or process is inside `Journal::migrate` on this database.
    #[error("another migration is under way: wait for it to end")]
    MigrationUnderWay,

    /// A job whose result was asked for has failed or was cancelled.
    #[error("job {id} has no result: {reason}")]
    #[non_exhaustive]
    JobFailed {
        /// The job's number.
        id: u64,
        /// Its last error.
        reason: Arc<str>,
    },
}

fn number(seq: Option<u64>) -> String {
    seq.map_or("none".into(), |seq| seq.to_string())
}

/// An error's text, and that of each cause that it does not repeat.
#[cfg(feature = "store")]
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |it| it.source()).take(8) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Runs the program's code, and turns its panic into an error.
pub(crate) fn catch<T>(work: impl FnOnce() -> T) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.map_err(|panic| Error::panicked(&*panic))
}

#[cfg(feature = "store")]
#[cfg_attr(not(feature = "journal"), allow(dead_code))]
impl Error {
    pub(crate) fn not_found(what: &'static str, name: impl fmt::Display) -> Self {
        let name = name.to_string().into();
        Self::NotFound { what, name }
    }

    pub(crate) fn damaged(problem: impl Into<Arc<str>>) -> Self {
        let problem = problem.into();
        Self::Damaged { problem }
    }

    /// Whether a background thread has no hope of getting past it.
    pub(crate) fn is_final(&self) -> bool {
        matches!(
            self,
            Self::Closed
                | Self::ReadOnly
                | Self::FileReplaced { .. }
                | Self::NotFound { .. }
                | Self::Pruned { .. }
                | Self::FilterChanged { .. }
        )
    }
}

#[cfg(feature = "store")]
impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Json(Arc::new(error))
    }
}

#[cfg(feature = "postgres")]
impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        Self::Postgres(Arc::new(error))
    }
}

impl Error {
    pub(crate) fn invalid(name: &'static str, problem: impl Into<Arc<str>>) -> Self {
        let problem = problem.into();
        Self::InvalidArgument { name, problem }
    }

    pub(crate) fn parameter(name: String, problem: impl Into<Arc<str>>) -> Self {
        let (name, problem) = (name.into(), problem.into());
        Self::BadParameter { name, problem }
    }

    pub(crate) fn column(name: &str, problem: impl Into<Arc<str>>) -> Self {
        let (name, problem) = (name.into(), problem.into());
        Self::BadColumn { name, problem }
    }

    pub(crate) fn timeout(what: &'static str) -> Self {
        Self::Timeout { what }
    }

    pub(crate) fn panicked(panic: &(dyn std::any::Any + Send)) -> Self {
        let message = panic_message(panic).into();
        Self::Panicked { message }
    }

    /// Whether someone else held a lock or a connection for too long, so that trying again may work.
    pub fn is_busy(&self) -> bool {
        match self {
            Self::Sqlite(error) => error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy),
            Self::Timeout { .. } => true,
            _ => false,
        }
    }
}

/// Lets the closures of a [`Database`](crate::Database) return a `rusqlite::Result`.
impl From<Error> for rusqlite::Error {
    fn from(error: Error) -> Self {
        let failure = |code, message| Self::SqliteFailure(ffi::Error::new(code), Some(message));
        match error {
            Error::Sqlite(shared) => Arc::try_unwrap(shared).unwrap_or_else(|shared| {
                let code = shared.sqlite_error().map(|it| it.extended_code.into());
                failure(code.unwrap_or(ffi::SQLITE_ERROR), shared.to_string())
            }),
            Error::ReadOnly => failure(ffi::SQLITE_READONLY, error.to_string()),
            Error::Timeout { .. } => failure(ffi::SQLITE_BUSY, error.to_string()),
            Error::Closed | Error::Forked => failure(ffi::SQLITE_MISUSE, error.to_string()),
            _ => failure(ffi::SQLITE_ERROR, error.to_string()),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        // A closed receiver is still known as such after a trip through rusqlite's type.
        let is_closed = error.sqlite_error_code() == Some(ErrorCode::ApiMisuse)
            && error.to_string() == Self::Closed.to_string();
        match is_closed {
            true => Self::Closed,
            false => Self::Sqlite(Arc::new(error)),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

/// One of the five callback slots that watching takes on a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Hook {
    /// Set by `Connection::update_hook`.
    Update,
    /// Set by `Connection::commit_hook`.
    Commit,
    /// Set by `Connection::rollback_hook`.
    Rollback,
    /// Set by `Connection::authorizer`.
    Authorizer,
    /// Set by `Connection::trace_v2`.
    Trace,
}

impl Hook {
    fn remedy(self) -> &'static str {
        match self {
            Self::Update | Self::Commit | Self::Rollback => "clear it first",
            Self::Authorizer | Self::Trace => {
                "clear it and pass it to `Watcher::watch_with`, or to the builder of a `Database`"
            }
        }
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Update => "update hook",
            Self::Commit => "commit hook",
            Self::Rollback => "rollback hook",
            Self::Authorizer => "authorizer",
            Self::Trace => "trace callback",
        })
    }
}

/// The text of a caught panic.
pub(crate) fn panic_message(panic: &(dyn std::any::Any + Send)) -> &str {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let literal = panic.downcast_ref::<&str>().copied();
    formatted.or(literal).unwrap_or("no message")
}

/// Runs `work`, and logs a panic instead of letting it unwind into C.
#[inline]
pub(crate) fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    #[cold]
    fn report(panic: Box<dyn std::any::Any + Send>) {
        // The logger and the payload's destructor are the program's code, and may panic too.
        let log = move || log::error!("a callback panicked: {}", panic_message(&*panic));
        std::mem::forget(std::panic::catch_unwind(std::panic::AssertUnwindSafe(log)));
    }
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work))
        .map_err(report)
        .ok()
}
