//! Opens connections and sets them up.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::address::Address;
use super::obstacles;
use super::settings::{Durability, Settings, Step};
use crate::error::{Error, Result};
use crate::hooks::clear_hooks;
use crate::sqlite::DatabaseFiles;
#[cfg(unix)]
use crate::sqlite::foreign_file::{careful_vfs, is_foreign, stray_side_files};
use crate::sqlite::{page_size, quote, side_files};

const CACHED_STATEMENTS: usize = 256;

pub(super) struct Connector {
    /// What the readers open.
    path: PathBuf,
    pub in_memory: bool,
    /// The file had no log before we came.
    pub was_idle: bool,
    pub settings: Settings,
}

impl Connector {
    /// Gives the first connection too, which is the writer's.
    pub fn new(path: &Path, settings: Settings) -> Result<(Self, Connection)> {
        let mut conn = open(path, settings.read_only)?;
        let file = DatabaseFiles::of(&conn)?.paths().next().map(Path::to_owned);
        let was_idle = file.as_ref().is_some_and(|it| !side_files(it)[0].exists());
        if let Some(file) = file
            .as_ref()
            .filter(|it| it.metadata().is_ok_and(|it| it.len() > 0))
        {
            obstacles::check(&open(path, settings.read_only)?, file, &settings)?;
        }
        let address = Address::new(path);
        let connector = Self {
            in_memory: file.is_none(),
            was_idle,
            path: file.map_or_else(|| address.in_memory(), |it| address.of_reader(&it)),
            settings,
        };
        if connector.in_memory {
            conn = open(&connector.path, false)?;
        }
        connector.set_up(&mut conn, connector.settings.read_only)?;
        #[cfg(unix)]
        let conn = undo_stray_side_files(conn)?;
        Ok((connector, conn))
    }

    pub fn open_reader(&self) -> Result<Connection> {
        let mut conn = open(&self.path, true)?;
        self.set_up(&mut conn, true)?;
        Ok(conn)
    }

    /// The connection through which the follower reads the files. It needs the set-up steps for
    /// their keys and attachments, and undoes whatever else they may have set.
    pub fn open_for_follower(&self) -> Result<Connection> {
        let mut conn = self.open_reader()?;
        drop(clear_hooks(&mut conn));
        conn.progress_handler(0, None::<fn() -> bool>)?;
        // The follower reads without a lock, and a mapped file that shrinks would kill the process.
        conn.pragma_update(None, "mmap_size", 0)?;
        // It can always look again.
        conn.busy_timeout(Duration::ZERO)?;
        Ok(conn)
    }

    /// The last connection to close folds each log into its file and deletes the side files, but
    /// only if it may write. This one may, and does nothing else.
    pub fn open_for_closing(&self) -> Result<Connection> {
        let mut conn = open_with(&self.path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        conn.pragma_update(None, "query_only", true)?;
        self.set_up(&mut conn, true)?;
        conn.busy_timeout(Duration::ZERO)?;
        for database in DatabaseFiles::of(&conn)?.databases() {
            conn.pragma_query_value(Some(database), "schema_version", |_| Ok(()))?;
        }
        Ok(conn)
    }

    fn set_up(&self, conn: &mut Connection, is_reader: bool) -> Result<()> {
        conn.busy_timeout(self.settings.busy_timeout)?;
        conn.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        // An immutable file counts as locked exclusively from the start, and takes no lock.
        let was_exclusive = locks_exclusively(conn);
        let steps = self.settings.set_up.iter();
        for step in steps.filter(|step| step.is_for_readers || !is_reader) {
            (step.run)(conn).map_err(|error| name_step(error, step, is_reader))?;
        }
        if !was_exclusive && locks_exclusively(conn) {
            let problem = "exclusive locking would keep every other connection out";
            return Err(Error::invalid("on_connect", problem));
        }
        Ok(())
    }

    pub fn prepare_to_write(&self, conn: &Connection) -> Result<()> {
        if self.settings.read_only {
            return Ok(());
        }
        for database in DatabaseFiles::of(conn)?.databases() {
            if conn.is_readonly(database)? {
                continue;
            }
            // The level is always set, since some builds of SQLite lower their default in WAL mode.
            let level: i64 = match self.settings.durability {
                Some(Durability::Off) => 0,
                Some(Durability::Normal) => 1,
                Some(Durability::Full) => 2,
                None => conn.pragma_query_value(Some(database), "synchronous", |it| it.get(0))?,
            };
            conn.pragma_update(Some(database), "synchronous", level)?;
            self.switch_to_wal(conn, database)?;
            limit_wal_file(conn, database)?;
        }
        Ok(())
    }

    /// The switch upgrades a read lock, so SQLite fails it without calling the busy handler.
    fn switch_to_wal(&self, conn: &Connection, database: &str) -> Result<()> {
        let sql = format!("PRAGMA {}.journal_mode = WAL", quote(database));
        let started = Instant::now();
        loop {
            let mode = conn.query_row(&sql, [], |row| row.get::<_, String>(0));
            match mode.map_err(Error::from) {
                Ok(mode) if mode == "wal" => return Ok(()),
                Ok(_) => return Err(Error::invalid("path", "the file cannot use WAL mode")),
                Err(error) if error.is_busy() && started.elapsed() < self.settings.busy_timeout => {
                    std::thread::sleep(Duration::from_millis(2));
                }
                Err(error) => return Err(error),
            }
        }
    }
}

fn locks_exclusively(conn: &Connection) -> bool {
    let mode = conn.pragma_query_value(Some("main"), "locking_mode", |it| it.get(0));
    conn.path().is_some_and(|it| !it.is_empty()) && mode == Ok("exclusive".to_owned())
}

fn open(path: &Path, read_only: bool) -> rusqlite::Result<Connection> {
    let access = match read_only {
        true => OpenFlags::SQLITE_OPEN_READ_ONLY,
        false => OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
    };
    open_with(path, access)
}

fn open_with(path: &Path, access: OpenFlags) -> rusqlite::Result<Connection> {
    let flags = access | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    #[cfg(unix)]
    if is_foreign(&Address::new(path).file())
        && let Some(vfs) = careful_vfs()
    {
        return Connection::open_with_flags_and_vfs(path, flags, vfs);
    }
    Connection::open_with_flags(path, flags)
}

/// A set-up step may have attached a foreign file to one of our own, which has the usual VFS.
#[cfg(unix)]
fn undo_stray_side_files(conn: Connection) -> Result<Connection> {
    // The step may also have set an authorizer, which the caller reports.
    let Ok(files) = DatabaseFiles::of(&conn) else {
        return Ok(conn);
    };
    let Some(file) = files.paths().find(|it| !stray_side_files(it).is_empty()) else {
        return Ok(conn);
    };
    drop(conn);
    (files.paths().flat_map(stray_side_files)).try_for_each(std::fs::remove_file)?;
    let message = format!("cannot open {file:?}: {}", obstacles::would_lock_out(file));
    Err(obstacles::failure(rusqlite::ffi::SQLITE_CANTOPEN, message))
}
/// SQLite never shrinks a WAL that has grown, unless it has a limit. This one is a little more than
/// the WAL takes between two checkpoints.
fn limit_wal_file(conn: &Connection, database: &str) -> rusqlite::Result<()> {
    let setting = |name| conn.pragma_query_value(Some(database), name, |row| row.get::<_, i64>(0));
    let usual = setting("wal_autocheckpoint")? * i64::from(page_size(conn, database)?);
    if usual > 0 && setting("journal_size_limit")? < 0 {
        conn.pragma_update(Some(database), "journal_size_limit", usual + usual / 4)?;
    }
    // Switching to WAL mode does not open the log.
    setting("schema_version").map(drop)
}

/// Keeps the error's kind and code, which programs match on.
fn name_step(mut error: rusqlite::Error, step: &Step, is_reader: bool) -> rusqlite::Error {
    let role = if is_reader { "a reader" } else { "the writer" };
    let mut message = format!(
        "the set-up step added at {} failed on {role}: {error}",
        step.added_at
    );
    if is_reader && error.sqlite_error_code() == Some(ErrorCode::ReadOnly) {
        message += " (give a step that writes to `on_connect_writer`)";
    }
    match &mut error {
        rusqlite::Error::SqliteFailure(_, text) => *text = Some(message),
        _ => log::error!("{message}"),
    }
    error
}
