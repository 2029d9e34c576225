//! The writer's side of following: says which commits in the logs are its own, and keeps its
//! checkpoints from overwriting what the follower has yet to read.

use std::ffi::{CString, c_int};
use std::sync::Arc;

use rusqlite::{Connection, Result};

use super::checkpoints::Checkpoints;
use super::follower::Follower;
use super::stream::Origin;
use super::table_names::TableNames;
use crate::sqlite::{WalFiles, has_temp, pages_written, quote, set_autocheckpoint};
use crate::wal::Head;

pub(crate) struct LocalWriter {
    follower: Arc<Follower>,
    files: Vec<WrittenFile>,
    /// The connection's `wal_autocheckpoint`.
    threshold: u32,
}

struct WrittenFile {
    database: String,
    c_name: CString,
    data_version_sql: String,
    /// It is read as a write begins. Only the commits of others move it.
    data_version: Option<i64>,
    schema_version: Option<u32>,
    new_names: Option<TableNames>,
    /// It is read as a write begins and ends, and is `None` if the log is not read.
    head: Option<Head>,
    is_logged: bool,
    checkpoints: Checkpoints,
}

/// While this lives, the follower takes no new commit for another program's.
pub(crate) struct Write<'a> {
    writer: &'a mut LocalWriter,
    /// The connection's count as the write began.
    pages_written: c_int,
}

impl LocalWriter {
    pub fn new(follower: &Arc<Follower>) -> Result<Self> {
        let file = |(index, database): (usize, &str)| {
            Ok(WrittenFile {
                database: database.to_owned(),
                c_name: CString::new(database)?,
                data_version_sql: format!("PRAGMA {}.data_version", quote(database)),
                data_version: None,
                schema_version: None,
                new_names: None,
                head: None,
                is_logged: follower.progress.position(index).is_some(),
                checkpoints: Checkpoints::default(),
            })
        };
        let files = follower.files().databases().enumerate().map(file);
        Ok(Self {
            files: files.collect::<Result<_>>()?,
            follower: Arc::clone(follower),
            threshold: 0,
        })
    }

    /// Does what it can before the write lock is taken, such as a checkpoint that was put off.
    pub fn prepare(&mut self, conn: &Connection) {
        self.publish_outside_commits(conn);
        let follower = &self.follower;
        for (index, file) in self.files.iter_mut().enumerate() {
            let Some(head) = file.head else { continue };
            let is_put_off = || follower.stream.recipients().want_values();
            let unread = || is_put_off().then(|| follower.unread_frames(index, head.position));
            if file.checkpoints.is_due(head, self.threshold, unread) {
                follower.look();
                WalFiles::new(conn, &file.c_name).checkpoint();
            }
        }
    }

    /// The caller holds the write lock, unless it has no transaction.
    pub fn begin(&mut self, conn: &Connection) -> Write<'_> {
        for file in &mut self.files {
            file.data_version = file.read_data_version(conn);
        }
        self.publish_outside_commits(conn);
        let heads = self.files.iter().map(|it| Some(it.head?.position));
        (self.follower.progress).begin_write(heads, || self.follower.stream.has_listeners());
        Write {
            writer: self,
            pages_written: pages_written(conn),
        }
    }

    /// Copies each log into its file, as far as the open snapshots allow.
    pub fn checkpoint(&self, conn: &Connection) {
        self.follower.look();
        for file in self.files.iter().filter(|it| it.head.is_some()) {
            WalFiles::new(conn, &file.c_name).checkpoint();
        }
    }

    /// Wakes the follower if it has work, and tells how many times a log is too long.
    pub fn after_write(&mut self) -> u32 {
        let recipients = self.follower.stream.recipients();
        let (mut wakes, mut overrun) = (recipients.wait_for_values(), 0);
        for file in &mut self.files {
            let Some(head) = file.head else { continue };
            wakes |= recipients.want_values() && file.checkpoints.should_wake_follower(head);
            overrun = overrun.max(file.checkpoints.overrun(head, self.threshold));
        }
        if wakes {
            self.follower.timer.hurry();
        }
        overrun
    }

    /// Every outside commit so far must be heard before what is written now.
    fn publish_outside_commits(&mut self, conn: &Connection) {
        let mut is_behind = false;
        for (index, file) in self.files.iter_mut().enumerate() {
            file.read_head(conn);
            let both = self.follower.progress.position(index).zip(file.head);
            is_behind |= !both.is_some_and(|(at, head)| at.is_level_with(head.position));
        }
        if is_behind && self.follower.stream.has_listeners() {
            self.follower.look();
        }
    }
}

impl Write<'_> {
    /// Reads `wal_autocheckpoint` again, since the program may have set it.
    pub fn read_threshold(&mut self, conn: &Connection) -> Result<()> {
        let threshold = conn.pragma_query_value(None, "wal_autocheckpoint", |row| row.get(0));
        threshold.map(|it| self.writer.threshold = it)
    }

    /// Runs the write's one commit.
    pub fn commit(mut self, conn: &Connection, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        self.read_new_names(conn);
        let threshold = self.writer.threshold;
        if threshold > 0 && self.writer.follower.stream.recipients().want_values() {
            set_autocheckpoint(conn, 0);
            let outcome = commit();
            set_autocheckpoint(conn, threshold);
            outcome?;
        } else {
            commit()?;
        }
        let has_written = pages_written(conn) != self.pages_written;
        // With a second file or a temporary one, the count does not tell where the pages went.
        let is_alone = self.writer.files.len() == 1 && !has_temp(conn);
        self.claim(conn, |file, start| match file.head.zip(start) {
            _ if !has_written => Origin::Outside,
            _ if !is_alone => file.origin_by_data_version(conn),
            Some((end, start)) if start.position.is_just_before(end.position) => Origin::Local,
            _ => Origin::FirstIsLocal,
        });
        Ok(())
    }

    /// Ends a write that has made any number of commits, between which others may have come.
    pub fn end_after_any_commits(mut self, conn: &Connection) {
        self.read_new_names(conn);
        self.claim(conn, |file, _| file.origin_by_data_version(conn));
    }

    fn read_new_names(&mut self, conn: &Connection) {
        for file in &mut self.writer.files {
            // If they cannot be read now, they are read when an outside commit needs them.
            let names = TableNames::read(conn, &file.database, file.schema_version);
            file.new_names = names.ok().flatten();
        }
    }

    /// `origin` is given a file with its new head, and the head at the write's start.
    fn claim(&mut self, conn: &Connection, origin: impl Fn(&WrittenFile, Option<Head>) -> Origin) {
        let (follower, mut origins) = (&self.writer.follower, Vec::new());
        for (index, file) in self.writer.files.iter_mut().enumerate() {
            let start = file.head;
            file.read_head(conn);
            let origin = origin(file, start);
            // Without a lock, the new tables may be someone else's doing.
            let names = file.new_names.take().filter(|_| origin != Origin::Unsure);
            file.schema_version = names
                .as_ref()
                .map_or(file.schema_version, TableNames::version);
            follower.progress.note_commit(index, names, || {
                let is_no_news = origin == Origin::Local || !follower.stream.has_listeners();
                file.head.map(|it| it.position).filter(|_| is_no_news)
            });
            // What follows a claimed head is another program's.
            origins.push(if origin == Origin::Local {
                Origin::Outside
            } else {
                origin
            });
        }
        if origins.iter().any(|&it| it != Origin::Outside) {
            follower.look_as(&origins);
        }
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        self.writer.follower.progress.end_write();
    }
}

impl WrittenFile {
    fn read_head(&mut self, conn: &Connection) {
        let read = || Head::read(&WalFiles::new(conn, &self.c_name));
        self.head = self.is_logged.then(read).flatten();
    }

    fn read_data_version(&self, conn: &Connection) -> Option<i64> {
        let mut statement = conn.prepare_cached(&self.data_version_sql).ok()?;
        statement.query_row([], |row| row.get(0)).ok()
    }

    fn origin_by_data_version(&self, conn: &Connection) -> Origin {
        match self.data_version.is_some() && self.read_data_version(conn) == self.data_version {
            true => Origin::Local,
            false => Origin::Unsure,
        }
    }
}
