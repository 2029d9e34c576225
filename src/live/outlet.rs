//! The way from a run to the consumer, which holds back values for old parameters.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::dispatch::Sender;

/// What turns a run's outcome into the items that the consumer gets.
pub(super) trait Sink<V>: Send {
    fn send(&mut self, outcome: V);

    /// The last item was taken back unread, so the consumer has only those before it.
    fn rewind(&mut self) {}
}

impl<V, F: FnMut(V) + Send> Sink<V> for F {
    fn send(&mut self, outcome: V) {
        self(outcome);
    }
}

/// Remembers values, so that an equal one can be skipped.
pub(super) struct EqualValues<T> {
    pub clone: fn(&T) -> T,
    pub equal: fn(&T, &T) -> bool,
    /// The last value that was sent and the one before it. `None` stands for an error.
    pub sent: [Option<T>; 2],
}

/// Each change of a parameter begins a new generation of a query's values.
#[derive(Default)]
pub(super) struct Outlet {
    state: Mutex<State>,
    /// `None` for a callback, which has no unread value.
    channel: Option<Arc<dyn Unread>>,
}

#[derive(Default)]
struct State {
    oldest_wanted: u64,
    last_sent: u64,
    /// The sink has yet to hear that its last item was taken back.
    was_withdrawn: bool,
}

trait Unread: Send + Sync {
    fn take_back(&self) -> bool;

    fn close(&self);
}

impl<T: Send> Unread for Sender<T> {
    fn take_back(&self) -> bool {
        self.take_back().is_some()
    }

    fn close(&self) {
        self.close();
    }
}

impl Outlet {
    /// The channel has room for one item, and an unread one makes way for the next.
    pub fn to_channel<T: Send + 'static>(sender: &Arc<Sender<T>>) -> Self {
        Self {
            state: Mutex::default(),
            channel: Some(Arc::clone(sender) as _),
        }
    }

    pub fn withdraw_older_than(&self, generation: u64) {
        let mut state = self.state.lock();
        state.oldest_wanted = state.oldest_wanted.max(generation);
        state.was_withdrawn |= state.last_sent < generation && self.take_back();
    }

    pub fn deliver<T, E>(
        &self,
        generation: u64,
        outcome: Result<T, E>,
        mut equal: Option<&mut EqualValues<T>>,
        sink: &mut dyn Sink<Result<T, E>>,
    ) {
        let mut state = self.state.lock();
        if generation < state.oldest_wanted {
            return;
        }
        state.last_sent = generation;
        let value = outcome.as_ref().ok();
        let is_repeat = |equal: &Option<&mut EqualValues<T>>| {
            equal.as_ref().is_some_and(|it| it.is_repeat(value))
        };
        if std::mem::take(&mut state.was_withdrawn) || (!is_repeat(&equal) && self.take_back()) {
            sink.rewind();
            equal
                .iter_mut()
                .for_each(|it| it.sent = [it.sent[1].take(), None]);
        }
        if is_repeat(&equal) {
            return;
        }
        if let Some(equal) = equal {
            equal.sent = [value.map(equal.clone), equal.sent[0].take()];
        }
        // A callback may change a parameter itself, and must not keep others from doing so.
        let _state = self.channel.is_some().then_some(state);
        sink.send(outcome);
    }

    pub fn close(&self) {
        self.channel.iter().for_each(|it| it.close());
    }

    fn take_back(&self) -> bool {
        self.channel.as_ref().is_some_and(|it| it.take_back())
    }
}

impl<T> EqualValues<T> {
    fn is_repeat(&self, value: Option<&T>) -> bool {
        let last = self.sent[0].as_ref();
        last.zip(value).is_some_and(|(a, b)| (self.equal)(a, b))
    }
}
