//! The files behind a connection, and whether they are still the ones at their paths.
//!
//! They are never opened here: closing any descriptor would drop SQLite's POSIX locks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rusqlite::Connection;

use crate::error::{Error, Result};

/// `main` first, then the attachments. Databases in memory are left out.
pub(crate) struct Files(Vec<File>);

struct File {
    database: String,
    path: Arc<Path>,
    identity: Option<Identity>,
}

impl Files {
    pub(super) fn of(conn: &Connection) -> Result<Self> {
        let mut files = Vec::new();
        conn.pragma_query(None, "database_list", |row| {
            let path = row.get_ref(2)?.as_bytes().unwrap_or_default();
            if !path.is_empty() {
                let path: Arc<Path> = path_from(path).into();
                files.push(File {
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

    pub(super) fn databases(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|file| &*file.database)
    }

    /// SQLite would go on reading and writing a file that nobody else can find.
    pub(super) fn check(&self) -> Result<()> {
        let is_replaced = |file: &&File| match identify(&file.path) {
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

/// The device and the inode, which cannot be reused while SQLite has the file open.
type Identity = (u64, u64);

#[cfg(unix)]
fn identify(path: &Path) -> io::Result<Identity> {
    use std::os::unix::fs::MetadataExt;
    fs::metadata(path).map(|file| (file.dev(), file.ino()))
}

/// Windows does not let an open database be deleted or replaced.
#[cfg(not(unix))]
fn identify(path: &Path) -> io::Result<Identity> {
    fs::metadata(path).map(|_| (0, 0))
}

#[cfg(unix)]
fn path_from(bytes: &[u8]) -> PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

#[cfg(not(unix))]
fn path_from(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}
