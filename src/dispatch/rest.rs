//! How the dispatcher waits.
//!
//! Waking a thread can cost the writer as much as a small commit. While commits come thick and
//! fast, the dispatcher therefore takes short naps from which commits do not wake it. Otherwise it
//! sleeps, and each commit is delivered at once.

use std::time::{Duration, Instant};

/// The waits between two trial naps. So under 1% of lone commits can be held up by one.
const WAITS_PER_TRIAL: u32 = 250;

/// A nap may come up short in mid-stream, as at a checkpoint.
const WAITS_AFTER_A_STREAM: u32 = 4;

#[derive(Default)]
pub(super) struct Rest {
    waits: u32,
    nap: Option<Nap>,
}

struct Nap {
    halfway: Instant,
    has_early_commit: bool,
    has_late_commit: bool,
}

impl Rest {
    /// Tells whether the next wait is a nap.
    pub fn begin_nap(&mut self, length: Duration, now: impl FnOnce() -> Instant) -> bool {
        self.waits = self.waits.saturating_add(1);
        self.nap = (self.waits >= WAITS_PER_TRIAL && !length.is_zero()).then(|| Nap {
            halfway: now() + length / 2,
            has_early_commit: false,
            has_late_commit: false,
        });
        self.nap.is_some()
    }

    pub fn note_commit(&mut self, now: impl FnOnce() -> Instant) {
        match &mut self.nap {
            Some(nap) if now() < nap.halfway => nap.has_early_commit = true,
            Some(nap) => nap.has_late_commit = true,
            None => {}
        }
    }

    /// A nap is worth another if commits came in both halves. A program that waits to hear its
    /// commits before it goes on falls silent instead.
    pub fn end_nap(&mut self) {
        let is_stream =
            (self.nap.take()).is_some_and(|it| it.has_early_commit && it.has_late_commit);
        self.waits = match (is_stream, self.waits > WAITS_PER_TRIAL) {
            (true, _) => WAITS_PER_TRIAL,
            (false, true) => WAITS_PER_TRIAL - WAITS_AFTER_A_STREAM,
            (false, false) => 0,
        };
    }

    pub fn is_napping(&self) -> bool {
        self.nap.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `commits` are the microseconds into each nap at which they come.
    fn naps_in_1000_waits(length: u64, commits: &[u64]) -> usize {
        let (mut rest, start, mut naps) = (Rest::default(), Instant::now(), 0);
        for _ in 0..1000 {
            if rest.begin_nap(Duration::from_micros(length), || start) {
                for &at in commits {
                    rest.note_commit(|| start + Duration::from_micros(at));
                }
                rest.end_nap();
                naps += 1;
            }
        }
        naps
    }

    #[test]
    fn naps_go_on_only_while_commits_keep_coming() {
        assert_eq!(naps_in_1000_waits(500, &[10, 20, 30]), 4);
        assert_eq!(naps_in_1000_waits(500, &[400]), 4);
        assert_eq!(naps_in_1000_waits(500, &[100, 400]), 751);
        assert_eq!(naps_in_1000_waits(0, &[100, 400]), 0);
    }
}
