//! The writer's side of the ledger: says which commits in the logs are its own.

use std::ffi::{CString, c_int};
use std::sync::Arc;

use rusqlite::Connection;

use super::outside::{KnownTables, Origin, Outside, Phase};
use crate::error::Result;
use crate::sqlite::{WalFiles, has_temp, pages_written, quote};
use crate::wal::{Head, Position};

pub(super) struct Accounts {
    pub outside: Arc<Outside>,
    pub files: Vec<File>,
    /// The connection's count as the write began.
    pages_written: c_int,
}

pub(super) struct File {
    database: String,
    pub c_name: CString,
    data_version_sql: String,
    /// Moves only for the commits of others. As of the write's start.
    data_version: Option<i64>,
    schema_version: Option<u32>,
    new_tables: Option<KnownTables>,
    /// As of the write's start or end. `None` if the log is not read.
    pub head: Option<Head>,
    is_logged: bool,
}

impl Accounts {
    pub fn new<'a>(
        outside: &Arc<Outside>,
        databases: impl Iterator<Item = &'a str>,
    ) -> Result<Self> {
        let ledger = outside.ledger.lock();
        let file = |(database, is_logged): (&str, bool)| {
            Ok::<_, rusqlite::Error>(File {
                database: database.to_owned(),
                c_name: CString::new(database)?,
                data_version_sql: format!("PRAGMA {}.data_version", quote(database)),
                data_version: None,
                schema_version: None,
                new_tables: None,
                head: None,
                is_logged,
            })
        };
        let are_logged = ledger.accounts.iter().map(|it| it.position.is_some());
        Ok(Self {
            files: databases
                .zip(are_logged)
                .map(file)
                .collect::<Result<_, _>>()?,
            outside: Arc::clone(outside),
            pages_written: 0,
        })
    }

    /// Has every outside commit so far published, so that it is heard before what is written now.
    pub fn publish_outside_commits(&mut self, conn: &Connection) {
        self.files.iter_mut().for_each(|file| file.read_head(conn));
        let ledger = self.outside.ledger.lock();
        let is_level = |(file, at): (&File, Option<_>)| {
            at.zip(file.head)
                .is_some_and(|(at, head): (Position, Head)| at.is_level_with(head.position))
        };
        let mut pairs = self
            .files
            .iter()
            .zip(ledger.accounts.iter().map(|it| it.position));
        let is_behind = !pairs.all(is_level);
        drop(ledger);
        if is_behind && self.outside.inbox.has_listeners() {
            self.outside.look();
        }
    }

    /// Called under the write lock, where there is one. [`close`](Self::close) must follow.
    pub fn open(&mut self, conn: &Connection) {
        for file in &mut self.files {
            file.data_version = file.read_data_version(conn);
        }
        self.pages_written = pages_written(conn);
        self.publish_outside_commits(conn);
        let mut ledger = self.outside.ledger.lock();
        ledger.phase = Phase::Writing;
        if !self.outside.inbox.has_listeners() {
            for (file, account) in self.files.iter().zip(&mut ledger.accounts) {
                account.position = file.head.map(|it| it.position).or(account.position);
            }
        }
    }

    /// Reads the tables that the commit will leave, if they are others than before.
    pub fn prepare_to_commit(&mut self, conn: &Connection) {
        for file in &mut self.files {
            // If they cannot be read now, they are read when an outside commit needs them.
            let tables = KnownTables::read(conn, &file.database, file.schema_version);
            file.new_tables = tables.ok().flatten();
        }
        self.outside.ledger.set_phase(Phase::Committing);
    }

    /// After one commit, which was the first since [`open`](Self::open) if it wrote anything.
    pub fn claim_commit(&mut self, conn: &Connection) {
        let has_written = pages_written(conn) != self.pages_written;
        // With a second file or a temporary one, the count does not tell where the pages went.
        let is_alone = self.files.len() == 1 && !has_temp(conn);
        self.claim(conn, |file, start| match (has_written, is_alone) {
            (false, _) => Some(Origin::Outside),
            (true, true) => {
                let is_last = file
                    .head
                    .zip(start)
                    .is_some_and(|(end, start)| start.position.is_just_before(end.position));
                (!is_last).then_some(Origin::FirstIsLocal)
            }
            (true, false) => file.has_outside_commits(conn).then_some(Origin::Unsure),
        });
    }

    /// After any number of commits, between which others may have come.
    pub fn claim_loan(&mut self, conn: &Connection) {
        self.claim(conn, |file, _| {
            file.has_outside_commits(conn).then_some(Origin::Unsure)
        });
    }

    pub fn close(&mut self) {
        self.outside.ledger.set_phase(Phase::Away);
    }

    /// `origin` gives `None` for a file whose new commits are all local.
    fn claim(&mut self, conn: &Connection, origin: impl Fn(&File, Option<Head>) -> Option<Origin>) {
        let mut origins = Vec::new();
        for index in 0..self.files.len() {
            let file = &mut self.files[index];
            let start = file.head;
            file.read_head(conn);
            let origin = origin(file, start);
            let mut ledger = self.outside.ledger.lock();
            ledger.was_written = true;
            let account = &mut ledger.accounts[index];
            if origin.is_none() || !self.outside.inbox.has_listeners() {
                account.position = file.head.map(|it| it.position).or(account.position);
            }
            // Without a lock, the new tables may be someone else's doing.
            if let Some(tables) = file
                .new_tables
                .take()
                .filter(|_| origin != Some(Origin::Unsure))
            {
                file.schema_version = tables.version;
                account.new_tables = Some(tables);
            }
            origins.push(origin.unwrap_or(Origin::Outside));
        }
        if origins.iter().any(|&it| it != Origin::Outside) {
            self.outside.settle(&origins);
        }
    }
}

impl File {
    fn read_head(&mut self, conn: &Connection) {
        self.head = self
            .is_logged
            .then(|| Head::read(&WalFiles::new(conn, &self.c_name)))
            .flatten();
    }

    fn read_data_version(&self, conn: &Connection) -> Option<i64> {
        let mut statement = conn.prepare_cached(&self.data_version_sql).ok()?;
        statement.query_row([], |row| row.get(0)).ok()
    }

    fn has_outside_commits(&self, conn: &Connection) -> bool {
        self.data_version.is_none() || self.read_data_version(conn) != self.data_version
    }
}
