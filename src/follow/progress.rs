//! What the local writer and the follower share, so that each commit is reported once and in order.
//!
//! The writer begins only when every outside commit has been published. So each log has a position
//! up to which every commit is published or local. The commits past it are those of other programs,
//! unless the writer is at work.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::table_names::TableNames;
use crate::wal::Position;

/// How long to wait for a writer that has committed and is still running the program's code.
const PATIENCE: Duration = Duration::from_millis(50);

pub(super) struct Progress {
    state: Mutex<State>,
    write_ended: Condvar,
}

struct State {
    is_writing: bool,
    was_written: bool,
    /// In the order of the database's files. `None` for one whose log cannot be read.
    positions: Vec<Option<Position>>,
    new_names: Vec<Option<TableNames>>,
}

/// Where one file stands as a look begins.
pub(super) struct Standing {
    pub head: Option<Position>,
    pub position: Option<Position>,
    pub is_writing: bool,
    /// The tables that a local change to the schema has left.
    pub new_names: Option<TableNames>,
}

impl Progress {
    pub fn new(positions: Vec<Option<Position>>) -> Self {
        let state = State {
            is_writing: false,
            was_written: false,
            new_names: vec![None; positions.len()],
            positions,
        };
        Self {
            state: Mutex::new(state),
            write_ended: Condvar::new(),
        }
    }

    pub fn position(&self, file: usize) -> Option<Position> {
        self.state.lock().positions[file]
    }

    /// The head is read under the lock, so that it holds no commit of a write that begins later.
    pub fn begin_look(&self, file: usize, head: impl FnOnce() -> Option<Position>) -> Standing {
        let mut state = self.state.lock();
        Standing {
            head: head(),
            position: state.positions[file],
            is_writing: state.is_writing,
            new_names: state.new_names[file].take(),
        }
    }

    /// Whether the local writer has committed since the last call.
    pub fn take_was_written(&self) -> bool {
        std::mem::take(&mut self.state.lock().was_written)
    }

    /// It does nothing if the writer has moved on by itself, as it does while nobody listens.
    pub fn advance(&self, file: usize, from: Option<Position>, to: Option<Position>) {
        let position = &mut self.state.lock().positions[file];
        if *position == from {
            *position = to;
        }
    }

    /// While nobody listens, the commits up to the `heads` are skipped instead of being published.
    pub fn begin_write(
        &self,
        heads: impl Iterator<Item = Option<Position>>,
        has_listeners: impl FnOnce() -> bool,
    ) {
        let mut state = self.state.lock();
        state.is_writing = true;
        if !has_listeners() {
            for (position, head) in state.positions.iter_mut().zip(heads) {
                *position = head.or(*position);
            }
        }
    }

    /// `skip_to` is asked under the lock, and gives a head up to which nothing is to be published.
    pub fn note_commit(
        &self,
        file: usize,
        new_names: Option<TableNames>,
        skip_to: impl FnOnce() -> Option<Position>,
    ) {
        let state = &mut *self.state.lock();
        state.was_written = true;
        state.positions[file] = skip_to().or(state.positions[file]);
        if new_names.is_some() {
            state.new_names[file] = new_names;
        }
    }

    pub fn end_write(&self) {
        self.state.lock().is_writing = false;
        self.write_ended.notify_all();
    }

    /// Waits until the writer has said which of the commits up to `heads` are its own. It gives
    /// `false` if that takes long.
    pub fn wait_for_writer(&self, heads: &[Option<Position>]) -> bool {
        let is_behind = |(position, head): (&Option<Position>, &Option<Position>)| {
            position.is_some_and(|at| head.is_none_or(|head| at.is_before(head)))
        };
        let is_unsettled = |state: &mut State| {
            state.is_writing && state.positions.iter().zip(heads).any(is_behind)
        };
        let state = &mut self.state.lock();
        !(self
            .write_ended
            .wait_while_for(state, is_unsettled, PATIENCE))
        .timed_out()
    }
}
