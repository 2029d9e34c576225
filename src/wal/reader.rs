//! Follows one database from commit to commit.

use std::cell::RefCell;

use super::files::{Files, Result, Trouble};
use super::head::{Head, Position};
use super::log::{Commit, Log};
use super::report::Report;
use super::tables::{Tables, Wanted};
use super::view::View;
use crate::change::{Name, WhyInvalid};
use crate::sqlite::Listing;

pub(crate) struct Reader {
    database: Name,
    position: Position,
    log: RefCell<Log>,
    /// The tables as of the position. They are `None` until they are needed, and after commits were
    /// lost.
    tables: Option<Tables>,
}

pub(crate) enum Found<'a> {
    /// One commit, with the tables that exist after it and their schema's version.
    Commit(Report, &'a Listing, u32),
    /// One or more commits, which may have changed any table.
    Unknown(WhyInvalid),
}

impl Reader {
    pub fn new(database: Name, position: Position) -> Self {
        Self {
            database,
            position,
            log: RefCell::default(),
            tables: None,
        }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// Reads the schema and makes the map now, because a checkpoint may later overwrite their
    /// pages.
    pub fn prepare(&mut self, files: &dyn Files) {
        if self.tables.is_none() {
            let extended = self.log.get_mut().extend(files, self.position);
            let tables = extended.and_then(|()| self.read_tables(files, self.position.frames));
            let explain = |trouble: &_| {
                log::debug!("cannot read the pages of {:?}: {trouble:?}", self.database)
            };
            self.tables = tables.inspect_err(explain).ok();
        }
    }

    /// Moves on to `end`, and tells `each` of the commits on the way, in their order.
    pub fn advance(
        &mut self,
        files: &dyn Files,
        end: Position,
        wanted: Wanted<'_>,
        mut each: impl FnMut(Found<'_>),
    ) {
        let start = std::mem::replace(&mut self.position, end);
        let is_wanted = wanted.rowids.is_some() || wanted.values.is_some();
        if start.is_level_with(end) || !(is_wanted || self.tables.is_some()) {
            return;
        }
        if let Err(trouble) = self.read_commits(files, [start, end], wanted, &mut each) {
            log::debug!(
                "cannot read the commits of {:?}: {trouble:?}",
                self.database
            );
            (self.tables, self.log) = (None, RefCell::default());
            // A log that starts again is overwritten while it is read.
            let has_restarted = Head::read(files).is_some_and(|it| it.position.salt != end.salt);
            each(Found::Unknown(
                if has_restarted {
                    Trouble::Restarted
                } else {
                    trouble
                }
                .into(),
            ));
        }
    }

    fn read_commits(
        &mut self,
        files: &dyn Files,
        [start, end]: [Position; 2],
        wanted: Wanted<'_>,
        each: &mut impl FnMut(Found<'_>),
    ) -> Result<()> {
        let log = self.log.get_mut();
        log.extend(files, end)?;
        let (commits, is_complete) = log.commits(files, start, end)?;
        if !is_complete {
            log::debug!(
                "commits of {:?} are gone between {start:?} and {end:?}",
                self.database
            );
            self.tables = None;
            each(Found::Unknown(WhyInvalid::Checkpointed));
        }
        if self.tables.is_none() && wanted.rowids.is_none() && wanted.values.is_none() {
            return Ok(());
        }
        for commit @ Commit { before, .. } in commits {
            let tables = self
                .tables
                .take()
                .map_or_else(|| self.read_tables(files, before), Ok)?;
            let tables = self.tables.insert(tables);
            each(match tables.pass(files, &self.log, commit, wanted)? {
                Some(report) => Found::Commit(report, &tables.listing, tables.header.schema_cookie),
                None => Found::Unknown(WhyInvalid::Unreadable),
            });
        }
        Ok(())
    }

    fn read_tables(&self, files: &dyn Files, frames: u32) -> Result<Tables> {
        Tables::read(&View::new(files, &self.log, frames, None)?, &self.database)
    }
}
