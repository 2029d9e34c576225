//! How the dispatcher waits.
//!
//! Waking a thread can cost the writer as much as a small commit. While commits come thick and
//! fast, the dispatcher therefore takes short naps from which commits do not wake it. Otherwise it
//! sleeps, and each commit is delivered at once.
//!
//! A program that waits to hear each commit before its next looks just as fast, and a nap holds it
//! up. Only a trial tells the two apart, so trials get rarer as they fail.

use std::mem;
use std::time::{Duration, Instant};

/// After this many failed trials, there is one in 256 waits.
const MAX_FAILURES: u32 = 7;

/// After the first commits of a nap, only one in this many is timed.
const STRIDE: u32 = 8;

#[derive(Default)]
pub(super) struct Rest {
    last_commit: Option<Instant>,
    /// Since the last wait, a commit has closely followed another.
    is_brisk: bool,
    /// The brisk waits since the last nap.
    waits: u32,
    /// The naps that have held commits up for nothing, since the last that was worth it.
    failures: u32,
    is_streaming: bool,
    nap: Option<Nap>,
}

struct Nap {
    halfway: Instant,
    has_early_commit: bool,
    has_late_commit: bool,
    commits: u32,
}

impl Nap {
    /// The clock costs the writer time, and serves only to find one commit in the second half.
    /// That half of a steady stream always has a commit that is timed.
    fn times_next_commit(&mut self) -> bool {
        self.commits = self.commits.wrapping_add(1);
        !self.has_late_commit && (self.commits <= 2 * STRIDE || self.commits.is_multiple_of(STRIDE))
    }
}

impl Rest {
    /// Tells whether the next wait is a nap.
    pub fn begin_nap(&mut self, length: Duration, now: impl FnOnce() -> Instant) -> bool {
        self.waits = if mem::take(&mut self.is_brisk) {
            self.waits + 1
        } else {
            self.waits.min(self.patience() - 1)
        };
        self.nap = (self.is_streaming || self.waits >= self.patience()).then(|| Nap {
            halfway: now() + length / 2,
            has_early_commit: false,
            has_late_commit: false,
            commits: 0,
        });
        self.nap.is_some()
    }

    pub fn note_commit(&mut self, length: Duration, now: impl FnOnce() -> Instant) {
        if self
            .nap
            .as_mut()
            .is_some_and(|nap| !nap.times_next_commit())
        {
            return;
        }
        let now = now();
        let last = self.last_commit.replace(now);
        self.is_brisk |= last.is_some_and(|last| now - last < length / 2);
        match &mut self.nap {
            Some(nap) if now < nap.halfway => nap.has_early_commit = true,
            Some(nap) => nap.has_late_commit = true,
            None => {}
        }
    }

    /// A nap is worth another if commits came in both halves.
    pub fn end_nap(&mut self) {
        let Some(nap) = self.nap.take() else { return };
        self.is_streaming = nap.has_early_commit && nap.has_late_commit;
        self.waits = 0;
        if self.is_streaming {
            self.failures = 0;
        } else if nap.has_early_commit || nap.has_late_commit {
            self.failures = MAX_FAILURES.min(self.failures + 1);
        }
    }

    pub fn is_napping(&self) -> bool {
        self.nap.is_some()
    }

    fn patience(&self) -> u32 {
        2 << self.failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 1,000 commits that come `gap` µs apart, how many wake the dispatcher. If the program
    /// waits to hear each, the gap counts from then.
    fn wakes(length: u64, gap: u64, waits_to_hear: bool) -> usize {
        let [length, gap] = [length, gap].map(Duration::from_micros);
        let (mut rest, mut now, mut nap_ends, mut wakes) =
            (Rest::default(), Instant::now(), None, 0);
        for _ in 0..1000 {
            now += gap;
            while let Some(end) = nap_ends.filter(|&end| end <= now) {
                rest.end_nap();
                nap_ends = rest.begin_nap(length, || end).then_some(end + length);
            }
            rest.note_commit(length, || now);
            match nap_ends {
                Some(end) if waits_to_hear => now = end,
                Some(_) => {}
                None => {
                    wakes += 1;
                    nap_ends = rest.begin_nap(length, || now).then_some(now + length);
                }
            }
        }
        wakes
    }

    #[test]
    fn only_a_stream_of_commits_is_held_up_for_long() {
        for gap in 1..=120 {
            assert_eq!(wakes(500, gap, false), 3, "{gap} µs apart");
        }
        assert_eq!(wakes(500, 20, true), 991);
        assert_eq!(wakes(500, 300, false), 1000);
        assert_eq!(wakes(0, 20, false), 1000);
    }
}
