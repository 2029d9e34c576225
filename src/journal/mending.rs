//! When a waiting reader mends the triggers of tracked tables.
//!
//! Stale triggers usually mean that a migration is under way. A write of ours in the middle of it
//! would fail any of its transactions that has read and not yet written.

use std::time::{Duration, Instant};

use crate::error::Result;
use crate::store::Store;

/// How long nobody must have committed.
const QUIET: Duration = Duration::from_secs(3);

/// After this long the triggers are mended, quiet or not.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Mending(Option<Waiting>);

/// The times are on the store's clock.
#[derive(Debug)]
struct Waiting {
    began: Instant,
    quiet_since: Instant,
    commits: u64,
}

impl Mending {
    /// Mends the triggers if it is time to. Otherwise it tells when to ask again, if they are stale.
    pub fn attend(&mut self, store: &Store) -> Result<Option<Instant>> {
        let waiting = self.0.take();
        if !store.is_behind_schema()? {
            return Ok(None);
        }
        let (now, (commits, _)) = (Instant::now() + store.advance(), store.dispatcher_load());
        let waiting = Waiting {
            began: waiting.as_ref().map_or(now, |it| it.began),
            quiet_since: waiting
                .filter(|it| it.commits == commits)
                .map_or(now, |it| it.quiet_since),
            commits,
        };
        let due = (waiting.quiet_since + QUIET).min(waiting.began + LONGEST_WAIT);
        if due <= now {
            return store.follow_schema().map(|()| None);
        }
        self.0 = Some(waiting);
        Ok(Some(Instant::now() + (due - now)))
    }
}
