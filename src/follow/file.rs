//! Follows one file: by its log where that can be read, and otherwise by its data version.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rusqlite::{Connection, ErrorCode, Result};

use super::pace::Look;
use super::stream::{Origin, Recipients};
use super::table_names::TableNames;
use crate::change::{TableName, WhyInvalid};
use crate::sqlite::{WalFiles, quote, side_files};
use crate::wal::{Found, Head, Position, Reader, Report, Wanted};

/// A writer's lock makes a look fail now and then. This many in a row take a second or two.
const FAILURES_TO_REPORT: u32 = 20;

pub(super) struct FollowedFile {
    database: String,
    c_name: CString,
    path: PathBuf,
    names: TableNames,
    way: Way,
    is_in_wal_mode: bool,
    failures: u32,
}

enum Way {
    /// Tells only that something was committed. `None` before the first look has succeeded.
    DataVersion(Option<i64>),
    /// We may not write the wal-index, nobody else has it open, and the log is empty. SQLite then moves
    /// the data version at each read, so the file's own time and size must tell.
    EmptyLog(SystemTime, u64),
    Log(Box<Reader>),
}

impl FollowedFile {
    pub fn open(conn: &Connection, database: &str, path: &Path) -> Result<Self> {
        let mut file = Self {
            path: path.to_owned(),
            database: database.to_owned(),
            c_name: CString::new(database)?,
            names: TableNames::default(),
            way: Way::DataVersion(None),
            is_in_wal_mode: false,
            failures: 0,
        };
        // If this fails, the next look reports a change.
        let _ = file.has_new_version(conn);
        Ok(file)
    }

    /// `None` also while the wal-index is half written.
    pub fn head(&self, conn: &Connection) -> Option<Position> {
        self.position()?;
        Some(Head::read(&WalFiles::new(conn, &self.c_name))?.position)
    }

    pub fn is_in_wal_mode(&self) -> bool {
        self.is_in_wal_mode
    }

    /// How far the log has been read.
    pub fn position(&self) -> Option<Position> {
        match &self.way {
            Way::Log(reader) => Some(reader.position()),
            Way::DataVersion(_) | Way::EmptyLog(..) => None,
        }
    }

    pub fn prepare(&mut self, conn: &Connection) {
        if let Way::Log(reader) = &mut self.way {
            reader.prepare(&WalFiles::new(conn, &self.c_name));
        }
    }

    /// Sends on each commit up to `end`.
    pub fn advance(
        &mut self,
        conn: &Connection,
        end: Position,
        mut origin: Origin,
        to: &Recipients<'_>,
    ) {
        let Way::Log(reader) = &mut self.way else {
            return;
        };
        let most_rows = |table: &TableName| to.most_rows(table);
        let wanted = Wanted {
            rowids: to.most_rowids(origin),
            values: to.want_values().then_some(&most_rows),
        };
        let files = WalFiles::new(conn, &self.c_name);
        reader.advance(&files, end, wanted, |found| match found {
            Found::Commit(report, listing, version) => {
                if wanted.rowids.is_some() && self.names.version() != Some(version) {
                    self.names = TableNames::new(listing, version);
                }
                if origin == Origin::FirstIsLocal {
                    origin = Origin::Outside;
                    return to.send(report, Origin::Local);
                }
                to.send(report, origin);
            }
            Found::Unknown(why) if wanted.rowids.is_some() || to.want_values() => {
                if origin == Origin::FirstIsLocal {
                    origin = Origin::Unsure;
                }
                let tables = self.names.old_and_new(conn, &self.database);
                to.send(Report::invalidating(tables, why), origin);
            }
            Found::Unknown(_) => {}
        });
    }

    /// Looks at a file whose log has no head.
    pub fn look_at_version(&mut self, conn: &Connection, to: &Recipients<'_>) -> Look {
        let outcome = self.has_new_version(conn);
        self.failures = self.failures.saturating_add(1) * u32::from(outcome.is_err());
        match outcome {
            Ok(true) => {
                let tables = self.names.old_and_new(conn, &self.database);
                to.send(
                    Report::invalidating(tables, WhyInvalid::NoWal),
                    Origin::Outside,
                );
                self.prepare(conn);
                Look::Changed
            }
            Ok(false) if self.position().is_none() => Look::Unchanged,
            // The wal-index was half written.
            Ok(false) => Look::Failed,
            Err(error) => {
                if self.failures == FAILURES_TO_REPORT {
                    let hint = match error.sqlite_error_code() {
                        Some(ErrorCode::DatabaseBusy) => {
                            ", perhaps by a program that uses exclusive locking"
                        }
                        _ => "",
                    };
                    let database = &self.database;
                    log::warn!(
                        "cannot look for commits to {database:?}, and will keep trying: {error}{hint}"
                    );
                }
                Look::Failed
            }
        }
    }

    pub fn set_names(&mut self, names: Option<TableNames>) {
        if let Some(names) = names {
            self.names = names;
        }
    }

    pub fn learn_names(&mut self, conn: &Connection) {
        // If they cannot be read now, they are read when they are needed.
        let newer = TableNames::read(conn, &self.database, self.names.version());
        self.set_names(newer.ok().flatten());
    }

    /// Invalidates every table without reading the file.
    pub fn invalidate_as_known(&self) -> Report {
        Report::invalidating(
            self.names.with_schema(&self.database),
            WhyInvalid::FileReplaced,
        )
    }

    /// If the file has come into WAL mode, its log is read from here on.
    fn has_new_version(&mut self, conn: &Connection) -> Result<bool> {
        // If a writer has died in the middle of the wal-index, this read makes SQLite mend it.
        let version = Some(self.pragma(conn, "data_version")?);
        if self.position().is_some()
            || matches!(self.way, Way::DataVersion(last) if last == version)
        {
            return Ok(false);
        }
        self.is_in_wal_mode = self.pragma::<String>(conn, "journal_mode")? == "wal";
        #[cfg(unix)]
        crate::sqlite::foreign_file::share_side_files(&self.path);
        let head = self
            .is_in_wal_mode
            .then(|| Head::read(&WalFiles::new(conn, &self.c_name)));
        let way = match head.flatten() {
            Some(head) => Way::Log(Box::new(Reader::new(
                (*self.database).into(),
                head.position,
            ))),
            None => self
                .way_if_log_is_empty()
                .unwrap_or(Way::DataVersion(version)),
        };
        Ok(match (std::mem::replace(&mut self.way, way), &self.way) {
            (Way::EmptyLog(time, size), Way::EmptyLog(now, new_size)) => {
                (time, size) != (*now, *new_size)
            }
            _ => true,
        })
    }

    fn way_if_log_is_empty(&self) -> Option<Way> {
        side_files(&self.path)[0]
            .metadata()
            .ok()
            .filter(|it| self.is_in_wal_mode && it.len() == 0)?;
        let file = self.path.metadata().ok()?;
        Some(Way::EmptyLog(file.modified().ok()?, file.len()))
    }

    fn pragma<T: rusqlite::types::FromSql>(&self, conn: &Connection, name: &str) -> Result<T> {
        let sql = format!("PRAGMA {}.{name}", quote(&self.database));
        conn.prepare_cached(&sql)?.query_row([], |row| row.get(0))
    }
}
