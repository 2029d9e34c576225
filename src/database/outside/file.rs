//! Follows one file: by its log where that can be read, and otherwise by its data version.

use std::collections::HashSet;
use std::ffi::CString;
use std::sync::Arc;

use rusqlite::{Connection, Result};

use super::known::KnownTables;
use crate::change::TableName;
use crate::sqlite::{WalFiles, quote};
use crate::wal::{Found, Head, Position, Reader, Report, Wanted};

pub(super) struct File {
    database: String,
    c_name: CString,
    pub known: KnownTables,
    way: Way,
}

enum Way {
    /// Tells only that something was committed. `None` before the first look has succeeded.
    DataVersion(Option<i64>),
    Log(Box<Reader>),
}

impl File {
    pub fn new(database: &str) -> Result<Self> {
        Ok(Self {
            database: database.to_owned(),
            c_name: CString::new(database)?,
            known: KnownTables::default(),
            way: Way::DataVersion(None),
        })
    }

    /// `None` also while the wal-index is half written.
    pub fn head(&self, lookout: &Connection) -> Option<Position> {
        let is_logged = matches!(self.way, Way::Log(_));
        let head = is_logged.then(|| Head::read(&WalFiles::new(lookout, &self.c_name)))?;
        Some(head?.position)
    }

    /// For a file whose log is not read: tells whether it has changed. If it has come into WAL mode,
    /// its log is read from the position that is given.
    pub fn look_at_version(&mut self, lookout: &Connection) -> Result<(bool, Option<Position>)> {
        let Way::DataVersion(last) = self.way else {
            // A writer may have died in the wal-index. Any read makes SQLite mend it.
            self.pragma::<i64>(lookout, "data_version")?;
            return Ok((false, None));
        };
        let version = Some(self.pragma(lookout, "data_version")?);
        if version == last {
            return Ok((false, None));
        }
        let is_in_wal_mode = self.pragma::<String>(lookout, "journal_mode")? == "wal";
        let head = is_in_wal_mode.then(|| Head::read(&WalFiles::new(lookout, &self.c_name)));
        let position = head.flatten().map(|head| head.position);
        self.way = match position {
            Some(position) => Way::Log(Box::new(Reader::new((*self.database).into(), position))),
            None => Way::DataVersion(version),
        };
        Ok((true, position))
    }

    pub fn position(&self) -> Option<Position> {
        match &self.way {
            Way::Log(reader) => Some(reader.position()),
            Way::DataVersion(_) => None,
        }
    }

    pub fn prepare(&mut self, lookout: &Connection) {
        if let Way::Log(reader) = &mut self.way {
            reader.prepare(&WalFiles::new(lookout, &self.c_name));
        }
    }

    /// Reports each commit up to `end`. `is_exact` is false for a report that stands for any number.
    pub fn advance(
        &mut self,
        lookout: &Connection,
        end: Position,
        wanted: Wanted<'_>,
        mut each: impl FnMut(Report, bool),
    ) {
        let Self {
            database,
            c_name,
            known,
            way: Way::Log(reader),
        } = self
        else {
            return;
        };
        let is_news = wanted.rowids.is_some();
        reader.advance(
            &WalFiles::new(lookout, c_name),
            end,
            wanted,
            |found| match found {
                Found::Commit(report, listing, version) => {
                    if is_news && known.version != Some(version) {
                        *known = KnownTables::new(listing, version);
                    }
                    each(report, true);
                }
                Found::Unknown if is_news || wanted.values.is_some() => {
                    each(everything(lookout, database, known), false);
                }
                Found::Unknown => {}
            },
        );
    }

    pub fn learn_names(&mut self, lookout: &Connection) {
        // If they cannot be read now, they are read when they are needed.
        if let Ok(Some(newer)) = KnownTables::read(lookout, &self.database, self.known.version) {
            self.known = newer;
        }
    }

    pub fn invalidate(&mut self, lookout: &Connection) -> Report {
        everything(lookout, &self.database, &mut self.known)
    }

    pub fn invalidate_as_known(&self) -> Report {
        let schema = Arc::new(TableName::new(&self.database, "sqlite_schema"));
        Report::invalidating(self.known.tables.iter().cloned().chain([schema]))
    }

    fn pragma<T: rusqlite::types::FromSql>(&self, conn: &Connection, name: &str) -> Result<T> {
        let sql = format!("PRAGMA {}.{name}", quote(&self.database));
        conn.prepare_cached(&sql)?.query_row([], |row| row.get(0))
    }
}

fn everything(lookout: &Connection, database: &str, known: &mut KnownTables) -> Report {
    let schema = Arc::new(TableName::new(database, "sqlite_schema"));
    let mut tables = Vec::new();
    match KnownTables::read(lookout, database, known.version) {
        Ok(None) => {}
        Ok(Some(newer)) => {
            tables = std::mem::replace(known, newer).tables;
            let kept: HashSet<_> = known.tables.iter().collect();
            tables.retain(|table| !kept.contains(table));
            tables.push(schema);
        }
        Err(error) => {
            log::debug!("cannot list the tables of {database:?}: {error}");
            let any = TableName {
                database: Some(database.into()),
                table: None,
            };
            tables = vec![Arc::new(any), schema];
        }
    }
    tables.extend(known.tables.iter().cloned());
    Report::invalidating(tables)
}
