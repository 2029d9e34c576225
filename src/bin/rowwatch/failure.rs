//! Why a command ends early.

use std::fmt::Display;
use std::io;

use rowwatch::rusqlite::ffi;

pub type Outcome<T = ()> = Result<T, Failure>;

pub enum Failure {
    /// Whoever read the output has gone, which is no fault.
    OutputClosed,
    Message(String),
    /// The exit status of a command that we have run, which has said what it had to say.
    #[cfg_attr(not(feature = "journal"), allow(dead_code))]
    Status(u8),
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self::Message(message.to_string())
    }

    /// Names what the error concerns, such as a file.
    pub fn of(subject: impl Display, error: impl Display) -> Self {
        Self::Message(format!("{subject}: {error}"))
    }

    #[cfg(any(feature = "journal", feature = "jobs"))]
    pub fn unless_found(is_found: bool, what: &str, name: impl Display) -> Outcome {
        is_found
            .then_some(())
            .ok_or_else(|| Self::of(format!("no such {what}"), name))
    }
}

/// SQLite says only "disk I/O error" when it has no room for the index of its log.
pub fn explain(error: &rowwatch::Error) -> String {
    let code = match error {
        rowwatch::Error::Sqlite(error) => error.sqlite_error().map(|it| it.extended_code.into()),
        _ => None,
    };
    match code {
        Some(ffi::SQLITE_IOERR_SHMOPEN | ffi::SQLITE_IOERR_SHMSIZE | ffi::SQLITE_IOERR_WRITE) => {
            format!("{error}: a file could not grow, as when the disk or a quota is full")
        }
        _ => error.to_string(),
    }
}

impl From<rowwatch::Error> for Failure {
    fn from(error: rowwatch::Error) -> Self {
        Self::new(explain(&error))
    }
}

impl From<rowwatch::rusqlite::Error> for Failure {
    fn from(error: rowwatch::rusqlite::Error) -> Self {
        Self::new(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::new(error),
        }
    }
}
