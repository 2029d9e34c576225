//! A copy of the whole database, which appears whole or not at all.

use std::fmt;
use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::error::{Error, Result};
use crate::sqlite::{COMPANIONS, with_suffix};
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
    on_progress: Box<dyn FnMut(BackupProgress) -> ControlFlow<()> + 'a>,
}

/// How far a [`Backup`] has come. The copy is verified once all of it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupProgress {
    /// The bytes so far.
    pub copied: u64,
    /// Their total, where that is known.
    pub total: Option<u64>,
}

impl<'a> Backup<'a> {
    /// The copy's path. On Unix only its owner may read it.
    pub fn to(destination: impl Into<PathBuf>) -> Self {
        Self {
            destination: destination.into(),
            overwrites: false,
            on_progress: Box::new(|_| ControlFlow::Continue(())),
        }
    }

    /// Replaces a file that is there, once the new copy is complete.
    pub fn overwrite(mut self, overwrites: bool) -> Self {
        self.overwrites = overwrites;
        self
    }

    /// Reports as it goes. `Break` calls the backup off, and leaves no file.
    pub fn on_progress(
        mut self,
        report: impl FnMut(BackupProgress) -> ControlFlow<()> + 'a,
    ) -> Self {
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
        refuse_if_in_use(&destination)?;

        let partial = partial_file_beside(&destination)?;
        let mut report = |copied, total| match (self.on_progress)(BackupProgress { copied, total })
        {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => {
                Err(io::Error::new(io::ErrorKind::Interrupted, "the backup was called off").into())
            }
        };
        driver.back_up(&partial, &mut report)?;
        let size = partial.metadata()?.len();
        report(size, Some(size))?;
        refuse_if_in_use(&destination)?;
        File::options().write(true).open(&partial)?.sync_all()?;
        name(partial, &destination, self.overwrites).map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => exists(),
            _ => error,
        })?;
        if let Some(Ok(folder)) = destination.parent().map(File::open) {
            let _ = folder.sync_all();
        }
        Ok(size)
    }
}

impl fmt::Debug for Backup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup")
            .field("destination", &self.destination)
            .finish_non_exhaustive()
    }
}

/// Only its owner may read it. It is closed at once, since closing it later would drop SQLite's locks.
fn partial_file_beside(destination: &Path) -> io::Result<TempPath> {
    let prefix = with_suffix(
        destination.file_name().unwrap_or_default().as_ref(),
        ".partial-",
    );
    let folder = destination.parent().unwrap_or(destination);
    let file = tempfile::Builder::new()
        .prefix(&prefix)
        .tempfile_in(folder)?;
    Ok(file.into_temp_path())
}

fn name(partial: TempPath, destination: &Path, overwrites: bool) -> io::Result<()> {
    if overwrites {
        return Ok(partial.persist(destination)?);
    }
    match partial.persist_noclobber(destination) {
        // Some file systems can neither link nor rename without replacing.
        Err(failure) if destination.symlink_metadata().is_err() => {
            Ok(failure.path.persist(destination)?)
        }
        outcome => Ok(outcome?),
    }
}

/// A connection that is open there would write its pages into the copy, and a file that one has
/// left would be applied to it.
fn refuse_if_in_use(destination: &Path) -> Result<()> {
    match COMPANIONS
        .into_iter()
        .find(|it| with_suffix(destination, it).exists())
    {
        Some(suffix) => Err(Error::invalid(
            "destination",
            format!("a database there is open, or has left its {suffix} file"),
        )),
        None => Ok(()),
    }
}
