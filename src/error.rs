//! The crate's one error type.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use rusqlite::{ErrorCode, ffi};

/// A `Result` whose error is [`Error`] unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. Cheap to clone, and never holds the values of a row.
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

    /// The database's file is no longer at its path. Open the database again.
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
}

impl Error {
    pub(crate) fn invalid(name: &'static str, problem: impl Into<Arc<str>>) -> Self {
        let problem = problem.into();
        Self::InvalidArgument { name, problem }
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
                let code = shared.sqlite_error().map(|it| it.extended_code.get());
                failure(code.unwrap_or(ffi::SQLITE_ERROR), shared.to_string())
            }),
            Error::ReadOnly => failure(ffi::SQLITE_READONLY, error.to_string()),
            Error::Timeout { .. } => failure(ffi::SQLITE_BUSY, error.to_string()),
            _ => failure(ffi::SQLITE_ERROR, error.to_string()),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(Arc::new(error))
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
            Self::Authorizer | Self::Trace => "clear it and pass it to `Watcher::watch_with`",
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
