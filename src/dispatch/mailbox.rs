//! The sending end of a subscription, which bounds its backlog.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::Limits;
use super::channel::Sender;
use crate::change::{ChangeNotification, ChangeSet, TableName};

/// What a mailbox sends for one commit.
pub(crate) trait Parcel {
    /// What it counts against the limit on rows.
    fn weight(&self) -> usize;

    fn tables(&self) -> impl Iterator<Item = &Arc<TableName>>;

    fn is_external(&self) -> bool;

    /// One that only invalidates these tables.
    fn stand_in(&self, tables: Vec<Arc<TableName>>) -> Self;
}

impl Parcel for ChangeNotification {
    fn weight(&self) -> usize {
        self.updates().len()
    }

    fn tables(&self) -> impl Iterator<Item = &Arc<TableName>> {
        self.changes().names()
    }

    fn is_external(&self) -> bool {
        self.is_external()
    }

    fn stand_in(&self, tables: Vec<Arc<TableName>>) -> Self {
        Self::new(Arc::new(ChangeSet::merged(tables, self.is_external())))
    }
}

/// Programs receive straight from the channel, so what is queued cannot be edited. Past the
/// limit, each changed table gets one Invalidate instead. While that waits unread, it also
/// covers later commits to the table, which are dropped.
pub(crate) struct Mailbox<T = ChangeNotification> {
    sender: Sender<T>,
    sent: u64,
    /// The rows of each notification that is still queued, oldest first, and their sum.
    queued: VecDeque<usize>,
    queued_rows: usize,
    /// The position of the latest stand-in for each table, local and external apart.
    stand_ins: HashMap<(Arc<TableName>, bool), u64>,
}

#[derive(PartialEq)]
pub(crate) enum Delivery {
    Done,
    /// The backlog reached its limit with this notification.
    BeganMerging,
}

impl<T: Parcel> Mailbox<T> {
    pub fn new(sender: Sender<T>) -> Self {
        Self {
            sender,
            sent: 0,
            queued: VecDeque::new(),
            queued_rows: 0,
            stand_ins: HashMap::new(),
        }
    }

    pub fn sender(&self) -> &Sender<T> {
        &self.sender
    }

    pub fn deliver(&mut self, mut note: T, limits: &Limits) -> Delivery {
        let Some(backlog) = self.sender.backlog() else {
            return Delivery::Done;
        };
        let received = self.queued.len().saturating_sub(backlog);
        self.queued_rows -= self.queued.drain(..received).sum::<usize>();

        let mut delivery = Delivery::Done;
        let rows = self.queued_rows + note.weight();
        let has_room = self.queued.len() < limits.subscriber_backlog && rows <= limits.backlog_rows;
        if self.queued.is_empty() {
            self.stand_ins.clear();
        } else if !has_room {
            if self.stand_ins.is_empty() {
                delivery = Delivery::BeganMerging;
            }
            let oldest_queued = self.sent - self.queued.len() as u64;
            let external = note.is_external();
            let uncovered = note.tables().filter(|&name| {
                let key = (Arc::clone(name), external);
                let covered = (self.stand_ins.get(&key)).is_some_and(|&at| at >= oldest_queued);
                if !covered {
                    self.stand_ins.insert(key, self.sent);
                }
                !covered
            });
            let uncovered: Vec<_> = uncovered.cloned().collect();
            if uncovered.is_empty() {
                return delivery;
            }
            note = note.stand_in(uncovered);
        }

        let weight = note.weight();
        self.sent += 1;
        self.queued.push_back(weight);
        self.queued_rows += weight;
        self.sender.send(note);
        delivery
    }
}
