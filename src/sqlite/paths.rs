//! The files behind a connection, and whether they are still the ones at their paths.
//!
//! They are never opened here: closing any descriptor would drop SQLite's POSIX locks.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use rusqlite::Connection;

use crate::error::{Error, Result};

pub(crate) struct DatabaseFiles {
    /// `main` first, then the attachments. Databases in memory are left out.
    files: Vec<DatabaseFile>,
    /// The path that the program gave, if it reaches `main` through a symbolic link.
    link: Option<KnownPath>,
}

struct DatabaseFile {
    database: String,
    file: KnownPath,
    side_files: OnceLock<[KnownPath; 2]>,
}

/// A path, and the file to which it led when that was opened.
struct KnownPath {
    path: Arc<Path>,
    identity: Option<Identity>,
}

impl KnownPath {
    fn new(path: PathBuf) -> Self {
        let (identity, path) = (identify(&path).ok(), path.into());
        Self { path, identity }
    }

    fn is_replaced(&self, counts_deletion: bool) -> bool {
        self.identity
            .is_some_and(|opened| match identify(&self.path) {
                Ok(identity) => identity != opened,
                Err(error) => counts_deletion && error.kind() == io::ErrorKind::NotFound,
            })
    }
}

impl DatabaseFiles {
    pub fn of(conn: &Connection) -> Result<Self> {
        let mut files = Vec::new();
        conn.pragma_query(None, "database_list", |row| {
            let path = row.get_ref(2)?.as_bytes().unwrap_or_default();
            if !path.is_empty() {
                files.push(DatabaseFile {
                    database: row.get(1)?,
                    file: KnownPath::new(path_from(path)),
                    side_files: OnceLock::new(),
                });
            }
            Ok(())
        })?;
        Ok(Self { files, link: None })
    }

    pub fn opened_as(mut self, given: &Path) -> Self {
        let link = std::path::absolute(given).ok().map(KnownPath::new);
        self.link = link.filter(|it| self.main().is_some_and(|main| *main != *it.path));
        self
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|it| &*it.file.path)
    }

    pub fn databases(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(|it| &*it.database)
    }

    pub fn main(&self) -> Option<&Path> {
        let main = self.files.first().filter(|it| it.database == "main");
        main.map(|it| &*it.file.path)
    }

    /// Called once a connection that stays open has read a file in WAL mode. From then on SQLite
    /// neither deletes nor replaces its side files.
    pub fn note_wal_mode(&self, index: usize) {
        let DatabaseFile {
            file, side_files, ..
        } = &self.files[index];
        side_files.get_or_init(|| self::side_files(&file.path).map(KnownPath::new));
    }

    /// SQLite would go on reading and writing files that nobody else can find. A link may be
    /// deleted, as an old release's folder is, but it must not lead to another database.
    pub fn check(&self) -> Result<()> {
        let mut parts = (self.files.iter()).flat_map(|it| {
            [&it.file]
                .into_iter()
                .chain(it.side_files.get().into_iter().flatten())
        });
        let link = || self.link.as_ref().filter(|it| it.is_replaced(false));
        match parts.find(|it| it.is_replaced(true)).or_else(link) {
            Some(part) => Err(Error::FileReplaced {
                path: Arc::clone(&part.path),
            }),
            None => Ok(()),
        }
    }
}

#[cfg(feature = "store")]
impl DatabaseFiles {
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

/// The log and the wal-index of a database in WAL mode.
pub(crate) fn side_files(file: &Path) -> [PathBuf; 2] {
    ["-wal", "-shm"].map(|suffix| with_suffix(file, suffix))
}

pub(crate) fn has_side_files(file: &Path) -> bool {
    side_files(file).iter().all(|it| it.exists())
}

/// SQLite names the side files after the path, so each name of a file has its own.
pub(crate) fn has_other_names(file: &Path) -> bool {
    #[cfg(unix)]
    if file
        .metadata()
        .is_ok_and(|it| std::os::unix::fs::MetadataExt::nlink(&it) > 1)
    {
        return true;
    }
    // Linux lists each mount point as the fifth word of a line, with white space in octal.
    let escape = |byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![*byte],
    };
    let path = Vec::from_iter(file.as_os_str().as_encoded_bytes().iter().flat_map(escape));
    let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let mut lines = mounts.split(|&byte| byte == b'\n');
    lines.any(|line| line.split(|&byte| byte == b' ').nth(4) == Some(&path))
}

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
pub(crate) fn path_from(bytes: &[u8]) -> PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

#[cfg(not(unix))]
pub(crate) fn path_from(bytes: &[u8]) -> PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}
