//! Looks at the files, and works out which commits are new and whose they are.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rusqlite::Connection;

use super::alarm::Alarm;
use super::audience::{Audience, Origin};
use super::file::File;
use super::ledger::{Ledger, Phase};
use super::pace::Look;
use super::sinks::{Sinks, ValueSink};
use crate::database::files::Files;
use crate::dispatch::Inbox;
use crate::error::Result;
use crate::wal::{Position, Wanted};

pub(in crate::database) struct Outside {
    /// Taken before the ledger's lock.
    follower: Mutex<Follower>,
    pub ledger: Ledger,
    pub sinks: Sinks,
    pub alarm: Arc<Alarm>,
    pub inbox: Arc<Inbox>,
    pub(super) files: Arc<Files>,
}

struct Follower {
    lookout: Connection,
    files: Vec<File>,
    /// False while nobody listens, when nothing is read.
    is_awake: bool,
    is_replaced: bool,
}

impl Outside {
    pub fn new(lookout: Connection, files: &Arc<Files>, inbox: &Arc<Inbox>) -> Result<Self> {
        let mut follower = Follower {
            files: files.databases().map(File::new).collect::<Result<_, _>>()?,
            lookout,
            is_awake: false,
            is_replaced: false,
        };
        let ledger = Ledger::new(follower.files.len());
        for (file, account) in follower.files.iter_mut().zip(&mut ledger.lock().accounts) {
            // Without a baseline, the first look reports a change.
            account.position = file
                .look_at_version(&follower.lookout)
                .ok()
                .and_then(|it| it.1);
        }
        let outside = Self {
            follower: Mutex::new(follower),
            ledger,
            sinks: Sinks::default(),
            alarm: Arc::default(),
            inbox: Arc::clone(inbox),
            files: Arc::clone(files),
        };
        outside.look();
        Ok(outside)
    }

    /// Reads what has been committed so far. It waits for no transaction.
    pub fn look(&self) -> Look {
        self.look_with(&mut self.follower.lock(), None)
    }

    /// Like [`look`](Self::look), but it waits a little for the writer to account for its commits,
    /// which are heard just before it does. It is `false` if a commit was left unread.
    #[cfg(feature = "narrowing")]
    pub fn look_at_all(&self) -> bool {
        let follower = self.follower.lock();
        let heads = Vec::from_iter(follower.files.iter().map(|it| it.head(&follower.lookout)));
        drop(follower);
        let was_settled = self.ledger.wait_until_settled(&heads);
        let is_read = self.look() != Look::Failed;
        was_settled && is_read
    }

    /// For the writer, while it is still at work: accounts for commits that it cannot all claim.
    pub fn settle(&self, origins: &[Origin]) {
        self.look_with(&mut self.follower.lock(), Some(origins));
    }

    /// How far behind the follower is in one file's log. While it is busy, it counts as far behind.
    pub fn unread_frames(&self, file: usize, head: Position) -> u32 {
        let read = self
            .follower
            .try_lock()
            .and_then(|it| it.files[file].position());
        read.map_or(u32::MAX, |it| it.frames_until(head))
    }

    /// The sink gets each commit that a later read could fail to see. Someone listens already.
    pub fn add_sink(&self, sink: Weak<dyn ValueSink>) {
        let mut follower = self.follower.lock();
        self.look_with(&mut follower, None);
        let is_first = self.sinks.present().is_empty();
        self.sinks.add(sink);
        let Follower { lookout, files, .. } = &mut *follower;
        for (index, file) in files.iter_mut().enumerate() {
            // Without a sink, local commits were left unread. They are no news to this one.
            let accounted = self.ledger.lock().accounts[index].position;
            if let Some(end) = accounted.filter(|_| is_first) {
                file.advance(
                    lookout,
                    end,
                    Wanted {
                        rowids: None,
                        values: None,
                    },
                    |_, _| {},
                );
            }
            file.prepare(lookout);
        }
    }

    fn look_with(&self, follower: &mut Follower, origins: Option<&[Origin]>) -> Look {
        let was_awake = std::mem::replace(&mut follower.is_awake, self.inbox.has_listeners());
        if !follower.is_awake {
            return Look::Unchanged;
        }
        let audience = Audience {
            inbox: &self.inbox,
            all_sinks: &self.sinks,
            sinks: self.sinks.present(),
            is_present: was_awake,
        };
        let replaced = self.files.check().err();
        if follower.is_replaced != replaced.is_some() {
            follower.is_replaced = replaced.inspect(|error| log::error!("{error}")).is_some();
            (follower.files.iter()).for_each(|file| audience.tell(file.invalidate_as_known()));
            return Look::Changed;
        }
        let mut look = Look::Unchanged;
        for (index, file) in follower
            .files
            .iter_mut()
            .enumerate()
            .filter(|_| !follower.is_replaced)
        {
            let origin = origins.map(|it| it[index]);
            look = look.max(self.look_at(file, index, &follower.lookout, origin, &audience));
            if !was_awake {
                file.learn_names(&follower.lookout);
                file.prepare(&follower.lookout);
            }
        }
        look
    }

    fn look_at(
        &self,
        file: &mut File,
        index: usize,
        lookout: &Connection,
        origin: Option<Origin>,
        audience: &Audience<'_>,
    ) -> Look {
        let mut ledger = self.ledger.lock();
        // Read under the lock, so that it holds no commit of a write that begins later.
        let (head, accounted) = (file.head(lookout), ledger.accounts[index].position);
        let origin = origin.or((ledger.phase == Phase::Away).then_some(Origin::Outside));
        let was_written = std::mem::take(&mut ledger.was_written) || origin.is_none();
        if let Some(known) = ledger.accounts[index].new_tables.take() {
            file.known = known;
        }
        drop(ledger);

        let (Some(head), Some(accounted)) = (head, accounted) else {
            return self.look_at_version(file, index, lookout, audience);
        };
        // A checkpoint may have emptied the log.
        let is_level = accounted.is_level_with(head);
        let (news, local_end) = if is_level {
            (None, head)
        } else {
            (origin, accounted)
        };
        // Local commits are left unread until something depends on them.
        if news.is_some() || !audience.sinks.is_empty() || !audience.is_present {
            audience.pass_local(file, lookout, local_end);
        }
        if is_level {
            self.account_for(index, Some(accounted), Some(head));
        }
        if let Some(origin) = news {
            audience.pass_outside(file, lookout, head, origin);
            self.account_for(index, Some(accounted), Some(head));
            file.prepare(lookout);
            return Look::Changed;
        }
        if was_written {
            Look::Written
        } else {
            Look::Unchanged
        }
    }

    fn look_at_version(
        &self,
        file: &mut File,
        index: usize,
        lookout: &Connection,
        audience: &Audience<'_>,
    ) -> Look {
        match file.look_at_version(lookout) {
            Ok((true, position)) => {
                audience.tell(file.invalidate(lookout));
                file.prepare(lookout);
                self.account_for(index, None, position);
                Look::Changed
            }
            Ok((false, _)) if self.ledger.lock().accounts[index].position.is_none() => {
                Look::Unchanged
            }
            // The wal-index was half written.
            Ok((false, _)) => Look::Failed,
            Err(error) => {
                log::debug!("cannot look for outside commits: {error}");
                Look::Failed
            }
        }
    }

    /// If the last listener has left meanwhile, the writer may have moved on by itself.
    fn account_for(&self, index: usize, from: Option<Position>, to: Option<Position>) {
        let position = &mut self.ledger.lock().accounts[index].position;
        if *position == from {
            *position = to;
        }
    }
}
