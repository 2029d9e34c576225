//! The files behind a connection, and whether they are still the ones at their paths.
//!
//! They are never opened here: closing any descriptor would drop SQLite's POSIX locks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rusqlite::Connection;

use crate::error::{Error, Result};

/// `main` first, then the attachments. Databases in memory are left out.
pub(crate) struct DatabaseFiles(Vec<DatabaseFile>);

struct DatabaseFile {
    database: String,
    path: Arc<Path>,
    identity: Option<Identity>,
}

impl DatabaseFiles {
    pub fn of(conn: &Connection) -> Result<Self> {
        let mut files = Vec::new();
        conn.pragma_query(None, "database_list", |row| {
            let path = row.get_ref(2)?.as_bytes().unwrap_or_default();
            if !path.is_empty() {
                let path: Arc<Path> = path_from(path).into();
                files.push(DatabaseFile {
                    database: row.get(1)?,
                    identity: identify(&path).ok(),
                    path,
                });
            }
            Ok(())
        })?;
        Ok(Self(files))
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().map(|file| &*file.path)
    }

    pub fn databases(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|file| &*file.database)
    }

    /// SQLite would go on reading and writing a file that nobody else can find.
    pub fn check(&self) -> Result<()> {
        let is_replaced = |file: &&DatabaseFile| match identify(&file.path) {
            Ok(identity) => file.identity.is_some_and(|opened| opened != identity),
            Err(error) => file.identity.is_some() && error.kind() == io::ErrorKind::NotFound,
        };
        match self.0.iter().find(is_replaced) {
            Some(file) => Err(Error::FileReplaced {
                path: Arc::clone(&file.path),
            }),
            None => Ok(()),
        }
    }
}

#[cfg(feature = "store")]
impl DatabaseFiles {
    pub fn main(&self) -> Option<&Path> {
        let main = self.0.first().filter(|file| file.database == "main");
        main.map(|file| &*file.path)
    }

    /// Whether `path` leads to a database, or to a file that SQLite keeps beside one.
    pub fn has_part(&self, path: &Path) -> bool {
        let parts = self.paths().flat_map(|file| {
            let beside = COMPANIONS.map(|suffix| with_suffix(file, suffix));
            beside.into_iter().chain([file.to_owned()])
        });
        let resolved = path.canonicalize().or_else(|_| {
            let path = std::path::absolute(path)?;
            let folder = path.parent().unwrap_or(&path).canonicalize();
            folder.map(|it| it.join(path.file_name().unwrap_or_default()))
        });
        resolved.is_ok_and(|path| { parts }.any(|part| part == path))
    }
}

/// What SQLite adds to a database's path to name the files that it keeps beside it.
#[cfg(feature = "store")]
pub(crate) const COMPANIONS: [&str; 3] = ["-wal", "-shm", "-journal"];

#[cfg(feature = "store")]
pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// Whether a file that is open can still be found at `path`.
#[cfg(feature = "store")]
pub(crate) fn is_at(file: &fs::File, path: &Path) -> bool {
    matches!((file.metadata(), identify(path)), (Ok(open), Ok(found)) if identity(&open) == found)
}

/// The device and the inode, which cannot be reused while SQLite has the file open.
type Identity = (u64, u64);

fn identify(path: &Path) -> io::Result<Identity> {
    fs::metadata(path).map(|file| identity(&file))
}

#[cfg(unix)]
fn identity(file: &fs::Metadata) -> Identity {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

/// Windows does not let an open database be deleted or replaced.
#[cfg(not(unix))]
fn identity(_: &fs::Metadata) -> Identity {
    (0, 0)
}

#[cfg(unix)]
fn path_from(bytes: &[u8]) -> PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

#[cfg(not(unix))]
fn path_from(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}
