//! Looks at the files, and works out which commits are new and whose they are.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rusqlite::Connection;

use super::file::FollowedFile;
use super::pace::Look;
use super::progress::Progress;
use super::stream::{CommitReader, Origin, Recipients, Stream};
use super::timer::Timer;
use crate::change::{RowChange, RowChanges};
use crate::dispatch::Inbox;
use crate::error::Result;
use crate::sqlite::DatabaseFiles;
use crate::wal::Position;

pub(crate) struct Follower {
    /// A look holds this throughout, and takes it before the lock of the progress. It is `None` for a
    /// database in memory, which nobody else can write.
    state: Option<Mutex<State>>,
    pub(super) progress: Progress,
    pub(super) stream: Stream,
    pub(super) timer: Arc<Timer>,
    paths: DatabaseFiles,
    /// It changes only under the lock of the state.
    is_replaced: AtomicBool,
}

struct State {
    /// Lends its open files to the readers of their logs, and runs a few pragmas.
    conn: Connection,
    files: Vec<FollowedFile>,
    /// This is false while nobody listens, and then nothing is read.
    is_awake: bool,
}

impl Follower {
    pub fn new(conn: Option<Connection>, paths: DatabaseFiles, inbox: &Arc<Inbox>) -> Result<Self> {
        let each = || paths.databases().zip(paths.paths());
        let open = |conn| each().map(move |(name, path)| FollowedFile::open(conn, name, path));
        let files: Vec<_> = conn.iter().flat_map(open).collect::<Result<_, _>>()?;
        for (index, _) in files.iter().enumerate().filter(|it| it.1.is_in_wal_mode()) {
            paths.note_wal_mode(index);
        }
        let follower = Self {
            progress: Progress::new(files.iter().map(FollowedFile::position).collect()),
            state: conn.map(|conn| {
                Mutex::new(State {
                    conn,
                    files,
                    is_awake: false,
                })
            }),
            stream: Stream::new(inbox),
            timer: Arc::default(),
            paths,
            is_replaced: AtomicBool::new(false),
        };
        follower.look();
        Ok(follower)
    }

    pub fn files(&self) -> &DatabaseFiles {
        &self.paths
    }

    /// The databases whose changed rows can be read from a WAL.
    #[cfg(feature = "narrowing")]
    pub fn logged_databases(&self) -> Vec<crate::change::Name> {
        let all = self.paths.databases().enumerate();
        let logged = all.filter(|it| self.progress.position(it.0).is_some());
        logged.map(|it| it.1.into()).collect()
    }

    /// The reader gets each commit that a later read could fail to see. It must have added a
    /// listener already, since nothing is read without one.
    pub fn add_reader(&self, reader: Weak<dyn CommitReader>) {
        let Some(state) = &self.state else {
            return self.stream.add(reader);
        };
        let state = &mut *state.lock();
        self.look_with(state, &[], None);
        let is_first = !self.stream.recipients().want_values();
        self.stream.add(reader);
        for (index, file) in state.files.iter_mut().enumerate() {
            // Without a reader, local commits were left unread. They are no news to this one.
            if let Some(end) = self.progress.position(index).filter(|_| is_first) {
                file.advance(&state.conn, end, Origin::Local, &Recipients::default());
            }
            file.prepare(&state.conn);
        }
    }

    /// Gives a place in the stream's order to changes that are in no file.
    pub fn number(&self, rows: Vec<RowChange>, is_external: bool) -> RowChanges {
        self.stream.number(rows, is_external)
    }

    /// Sends on the commits whose origin is known, and waits for no transaction. It is `false` if
    /// a file cannot be read.
    pub fn catch_up(&self) -> bool {
        self.look() != Look::Failed
    }

    /// Does what [`catch_up`](Self::catch_up) does, and first sees whether the files are still the
    /// ones at their paths. That takes a system call for each, so other looks leave it out.
    pub fn check_files(&self) {
        self.look_and_check();
    }

    pub(super) fn look_and_check(&self) -> Look {
        let Some(state) = &self.state else {
            return Look::Unchanged;
        };
        let state = &mut *state.lock();
        self.look_with(state, &[], Some(self.paths.check()))
    }

    /// Whether the last check found that a file was replaced.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Ordering::SeqCst)
    }

    /// Sends on every commit so far, or is `false`. A local commit is heard just before the writer
    /// says that it is its own, so this waits a little for that.
    pub fn catch_up_with_writer(&self) -> bool {
        self.progress.wait_for_writer(&self.heads()) & self.catch_up()
    }

    /// Tells of each log whether anyone has committed since a connection first opened it.
    pub fn logs_have_commits(&self) -> impl Iterator<Item = bool> + use<> {
        self.heads()
            .into_iter()
            .flatten()
            .map(Position::follows_a_commit)
    }

    fn heads(&self) -> Vec<Option<Position>> {
        let heads = |state: &State| state.files.iter().map(|it| it.head(&state.conn)).collect();
        self.state
            .as_ref()
            .map_or_else(Vec::new, |it| heads(&it.lock()))
    }

    pub(super) fn look(&self) -> Look {
        self.look_as(&[])
    }

    /// The writer, while it is still at work, gives the origin of each file's new commits.
    pub(super) fn look_as(&self, origins: &[Origin]) -> Look {
        let state = self.state.as_ref();
        state.map_or(Look::Unchanged, |it| {
            self.look_with(&mut it.lock(), origins, None)
        })
    }

    /// How far behind the follower is in one file's log. While it is busy, it counts as far behind.
    pub(super) fn unread_frames(&self, file: usize, head: Position) -> u32 {
        let state = self.state.as_ref().and_then(Mutex::try_lock);
        let read = state.and_then(|it| it.files[file].position());
        read.map_or(u32::MAX, |it| it.frames_until(head))
    }

    fn look_with(&self, state: &mut State, origins: &[Origin], check: Option<Result<()>>) -> Look {
        let was_awake = std::mem::replace(&mut state.is_awake, self.stream.has_listeners());
        if !state.is_awake {
            return Look::Unchanged;
        }
        let to = match was_awake {
            true => self.stream.recipients(),
            false => Recipients::default(),
        };
        if let Some(check) = check.filter(|it| it.is_err() != self.is_replaced()) {
            let is_replaced = check.inspect_err(|error| log::error!("{error}")).is_err();
            self.is_replaced.store(is_replaced, Ordering::SeqCst);
            (state.files.iter()).for_each(|it| to.send(it.invalidate_as_known(), Origin::Outside));
            return Look::Changed;
        }
        let mut look = Look::Unchanged;
        for (index, file) in (state.files.iter_mut().enumerate()).filter(|_| !self.is_replaced()) {
            let origin = origins.get(index).copied();
            look = look.max(self.look_at(file, index, &state.conn, origin, &to));
            if !was_awake {
                file.learn_names(&state.conn);
                file.prepare(&state.conn);
            }
        }
        look
    }

    fn look_at(
        &self,
        file: &mut FollowedFile,
        index: usize,
        conn: &Connection,
        origin: Option<Origin>,
        to: &Recipients<'_>,
    ) -> Look {
        let standing = self.progress.begin_look(index, || file.head(conn));
        file.set_names(standing.new_names);
        let (Some(head), Some(position)) = (standing.head, standing.position) else {
            let look = file.look_at_version(conn, to);
            if file.is_in_wal_mode() {
                self.paths.note_wal_mode(index);
            }
            if look == Look::Changed {
                self.progress.advance(index, None, file.position());
            }
            return look;
        };
        // A checkpoint may have emptied the log.
        let is_level = position.is_level_with(head);
        let origin = origin.or((!standing.is_writing).then_some(Origin::Outside));
        let news = origin.filter(|_| !is_level);
        // Local commits are left unread until something depends on them.
        if news.is_some() || to.want_values() || to.are_none() {
            let end = if is_level { head } else { position };
            file.advance(conn, end, Origin::Local, to);
        }
        if let Some(origin) = news {
            file.advance(conn, head, origin, to);
            file.prepare(conn);
        }
        if is_level || news.is_some() {
            self.progress.advance(index, Some(position), Some(head));
        }
        match news {
            Some(_) => Look::Changed,
            None if origin.is_none() => Look::Written,
            None => Look::Unchanged,
        }
    }
}
