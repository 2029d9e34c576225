//! A copy of the whole database, which appears whole or not at all.

use std::fmt;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::store::Backend;

/// A consistent copy of a whole database, the program's tables too, made while writers run.
///
/// For SQLite it is a database file that has passed an integrity check. For PostgreSQL it is an
/// archive from `pg_dump` that `pg_restore` has read through; both must be on the `PATH`.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # let db = rowwatch::Database::open_in_memory()?;
/// rowwatch::store::Backup::to(folder.path().join("copy.db")).run(&db)?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[must_use = "nothing is copied before `run`"]
pub struct Backup<'a> {
    destination: PathBuf,
    overwrites: bool,
    on_progress: Box<dyn FnMut(u64, Option<u64>) + 'a>,
}

impl<'a> Backup<'a> {
    /// The copy's path. On Unix only its owner may read it.
    pub fn to(destination: impl Into<PathBuf>) -> Self {
        Self {
            destination: destination.into(),
            overwrites: false,
            on_progress: Box::new(|_, _| ()),
        }
    }

    /// Replaces a file that is there, once the new copy is complete.
    pub fn overwrite(mut self, overwrites: bool) -> Self {
        self.overwrites = overwrites;
        self
    }

    /// Reports the bytes that are copied, and their total where that is known.
    pub fn on_progress(mut self, report: impl FnMut(u64, Option<u64>) + 'a) -> Self {
        self.on_progress = Box::new(report);
        self
    }

    /// Makes the copy, and gives its size. The database needs no `rowwatch_` tables.
    ///
    /// # Errors
    /// [`Error::Io`] of the kind `AlreadyExists`, and [`Error::InvalidArgument`] if the destination
    /// is a part of this database or of another that is in use.
    pub fn run(mut self, backend: &(impl Backend + ?Sized)) -> Result<u64> {
        let (driver, destination) = (
            backend.store().driver,
            std::path::absolute(&self.destination)?,
        );
        let exists = || io::Error::new(io::ErrorKind::AlreadyExists, "the destination exists");
        if driver.owns(&destination) {
            return Err(Error::invalid(
                "destination",
                "it is a part of the database",
            ));
        }
        if destination.is_dir() {
            return Err(Error::invalid("destination", "it is a folder"));
        }
        if !self.overwrites && destination.symlink_metadata().is_ok() {
            return Err(exists().into());
        }
        // SQLite would apply such a file to the copy, and ruin it.
        if ["-wal", "-journal"].iter().any(|it| {
            with_suffix(&destination, it)
                .metadata()
                .is_ok_and(|it| it.len() > 0)
        }) {
            return Err(Error::invalid(
                "destination",
                "a database there is in use, or has left a -wal or -journal file",
            ));
        }

        let partial = Partial::create(with_suffix(
            &destination,
            &format!(".partial-{:08x}", fastrand::u32(..)),
        ))?;
        driver.back_up(&partial.0, &mut *self.on_progress)?;
        File::options().write(true).open(&partial.0)?.sync_all()?;
        // A link fails if the name has been taken meanwhile, but not every file system has links.
        match (!self.overwrites).then(|| fs::hard_link(&partial.0, &destination)) {
            Some(Ok(())) => {}
            Some(Err(error)) if error.kind() == io::ErrorKind::AlreadyExists => {
                return Err(exists().into());
            }
            Some(Err(_)) | None => fs::rename(&partial.0, &destination)?,
        }
        drop(partial);
        if let Some(Ok(folder)) = destination.parent().map(File::open) {
            let _ = folder.sync_all();
        }
        Ok(destination.metadata()?.len())
    }
}

impl fmt::Debug for Backup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup")
            .field("destination", &self.destination)
            .finish_non_exhaustive()
    }
}

/// Removed when it is dropped.
struct Partial(PathBuf);

impl Partial {
    fn create(path: PathBuf) -> io::Result<Self> {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        options
            .write(true)
            .create_new(true)
            .open(&path)
            .map(|_| Self(path))
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}
