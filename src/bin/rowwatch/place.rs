//! The DB argument: a SQLite file or a PostgreSQL URL or connection string.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use rowwatch::{Database, DatabaseBuilder};

use crate::failure::{Failure, Outcome, explain};

/// A PostgreSQL connection string has one of these, and a file's name hardly ever does.
const KEYWORDS: [&str; 8] = [
    "host", "hostaddr", "port", "dbname", "user", "password", "service", "sslmode",
];

#[derive(Clone)]
pub enum Place {
    File(PathBuf),
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Url(String),
}

#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(any(feature = "journal", feature = "jobs")), allow(dead_code))]
pub enum Access {
    /// Creates and changes nothing.
    Read,
    /// The database must exist.
    Write,
    Create,
}

impl From<OsString> for Place {
    fn from(argument: OsString) -> Self {
        let is_url = |it: &&str| it.starts_with("postgres://") || it.starts_with("postgresql://");
        let is_keywords = |it: &&str| {
            let mut words = it
                .split('=')
                .rev()
                .skip(1)
                .filter_map(|it| it.split_whitespace().last());
            words.any(|it| KEYWORDS.contains(&it)) && !Path::new(it).exists()
        };
        let url = argument
            .to_str()
            .filter(|it| is_url(it) || is_keywords(it))
            .map(str::to_owned);
        url.map_or_else(|| Self::File(argument.into()), Self::Url)
    }
}

pub fn may_hold_password(argument: &str) -> bool {
    argument.contains("://") || argument.contains("password=")
}

impl Place {
    pub fn database(&self, access: Access) -> Outcome<Database> {
        self.open(access, Database::builder())
    }

    pub fn open(&self, access: Access, builder: DatabaseBuilder) -> Outcome<Database> {
        let Self::File(path) = self else {
            return Err(Failure::new(
                "this command needs a SQLite file, not a PostgreSQL URL",
            ));
        };
        if may_hold_password(&path.to_string_lossy()) {
            return Err(Failure::new(
                "DB must be a file's path, or a URL that starts with postgres://",
            ));
        }
        // Also keeps SQLite from reading the name as a URI.
        let file = std::path::absolute(path).map_err(|error| self.blame(error))?;
        match file.metadata() {
            Ok(found) if !found.is_file() => return Err(self.blame("not a file")),
            Err(error) if access != Access::Create => return Err(self.blame(error)),
            _ => {}
        }
        let builder = builder.read_only(access == Access::Read).live_threads(1);
        let builder = builder.busy_timeout(std::time::Duration::from_secs(30));
        let database = builder
            .open(file)
            .map_err(|error| self.blame(explain(&error)))?;
        crate::signals::note_database(&database);
        Ok(database)
    }

    #[cfg(feature = "journal")]
    pub fn is_in_wal_mode(&self) -> bool {
        let mode = |tx: &rowwatch::Transaction<'_>| {
            tx.pragma_query_value(None, "journal_mode", |row| row.get(0))
        };
        (self.database(Access::Read)).is_ok_and(|it| it.read(mode) == Ok("wal".to_owned()))
    }

    /// What is left on the disk of a SQLite file.
    #[cfg(feature = "journal")]
    pub fn free_bytes(&self) -> Option<u64> {
        #[cfg(unix)]
        if let Self::File(path) = self {
            return rustix::fs::statvfs(path)
                .ok()
                .map(|it| it.f_bavail * it.f_frsize);
        }
        None
    }

    pub fn blame(&self, error: impl fmt::Display) -> Failure {
        match self {
            Self::File(path) => Failure::of(path.display(), error),
            // The URL may hold a password.
            Self::Url(_) => Failure::of("PostgreSQL", error),
        }
    }
}

#[cfg(feature = "store")]
mod with_store {
    use rowwatch::store::{Backend, Store};

    use super::{Access, Outcome, Place, explain};

    impl Place {
        pub fn backend(&self, access: Access) -> Outcome<Box<dyn Backend>> {
            self.connect(access, access == Access::Read)
        }

        /// For a reader that keeps running, and so waits for a server that is down.
        #[cfg(any(feature = "journal", feature = "jobs"))]
        pub fn backend_to_follow(&self) -> Outcome<Box<dyn Backend>> {
            self.connect(Access::Read, false)
        }

        #[cfg_attr(not(feature = "postgres"), allow(unused_variables))]
        fn connect(&self, access: Access, is_brisk: bool) -> Outcome<Box<dyn Backend>> {
            match self {
                Self::File(_) => Ok(Box::new(self.database(access)?)),
                #[cfg(feature = "postgres")]
                Self::Url(url) => {
                    let builder = rowwatch::store::Postgres::builder()
                        .read_only(access == Access::Read)
                        .create_database(access == Access::Create);
                    // A check of health should not sit out an outage.
                    let builder = match is_brisk {
                        true => builder.acquire_timeout(std::time::Duration::from_secs(2)),
                        false => builder,
                    };
                    Ok(Box::new(
                        builder.connect(url).map_err(|error| self.blame(error))?,
                    ))
                }
                #[cfg(not(feature = "postgres"))]
                Self::Url(_) => {
                    Err(self.blame("this build lacks it: install with `--features full,postgres`"))
                }
            }
        }

        pub fn store(&self, access: Access) -> Outcome<Store> {
            let backend = self.backend(access)?;
            let store = match access {
                Access::Read => Store::open_existing(&*backend),
                Access::Write | Access::Create => Store::open(&*backend),
            };
            store.map_err(|error| self.blame(explain(&error)))
        }

        /// For changing what must be there already, so that a wrong file is left as it is.
        #[cfg(any(feature = "journal", feature = "jobs"))]
        pub fn existing_store(&self) -> Outcome<Store> {
            self.store(Access::Read)?;
            self.store(Access::Write)
        }
    }
}
