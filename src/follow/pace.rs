//! When to look for outside commits next.

use std::time::{Duration, Instant};

/// What a look has found. Of several files, the last in this list counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Look {
    Unchanged,
    /// Only the local writer is or was at work.
    Written,
    Changed,
    /// A lock or an error was in the way. The next look makes up for it.
    Failed,
}

/// The first pause after a commit was found by polling.
const SHORTEST_POLL: Duration = Duration::from_millis(1);

/// A write to the WAL comes just before its commit is readable, and nothing follows.
const SECOND_LOOK: Duration = Duration::from_micros(50);

/// With a rollback journal a look takes a lock that can fail another's commit, so it waits until
/// the files have been quiet for this long.
const QUIET: Duration = Duration::from_millis(20);

/// Our own writes cause events too. While they go on, events are heeded only this often.
const DEAF_SPELL: Duration = Duration::from_millis(1);

/// An event takes a core from our writer in the middle of its commit. So while that writer is the only
/// one and keeps coming back, events are heeded only this often.
const LONG_DEAF_SPELL: Duration = Duration::from_millis(5);

/// The writer counts as the only one if nobody else has committed for this long.
const ALONE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "fs-events"), allow(dead_code))]
pub(super) enum FileEvent {
    Wal,
    Other,
}

pub(super) struct Pace {
    poll_interval: Duration,
    has_events: bool,
    has_failed: bool,
    is_hurried: bool,
    pause: Duration,
    next_poll: Instant,
    quiet_at: Option<Instant>,
    deaf_until: Instant,
    last_written: Option<Instant>,
    last_changed: Option<Instant>,
}

impl Pace {
    pub fn new(now: Instant, poll_interval: Duration, has_events: bool) -> Self {
        Self {
            poll_interval,
            has_events,
            // A commit that is under way now may have had its last event already.
            pause: if has_events { QUIET } else { SHORTEST_POLL },
            has_failed: false,
            is_hurried: false,
            next_poll: now,
            quiet_at: None,
            deaf_until: now,
            last_written: None,
            last_changed: None,
        }
    }

    pub fn due(&self) -> Instant {
        self.quiet_at
            .map_or(self.next_poll, |at| at.min(self.next_poll))
    }

    /// `now` is when the look began, since it says nothing of what came later.
    pub fn looked(&mut self, now: Instant, look: Look) {
        let doubled = self.pause.saturating_mul(2);
        let is_within = |then: Option<Instant>, time| then.is_some_and(|it| now < it + time);
        let is_alone = !is_within(self.last_changed, ALONE);
        let deaf_spell = match is_alone && is_within(self.last_written, 2 * LONG_DEAF_SPELL) {
            true if self.has_events => LONG_DEAF_SPELL.min(self.poll_interval),
            _ => DEAF_SPELL,
        };
        self.pause = match (look, self.has_events) {
            (Look::Changed, false) => SHORTEST_POLL,
            (Look::Written, _) => doubled.clamp(deaf_spell, self.poll_interval),
            // No event tells when a lock is let go.
            (Look::Failed, _) if !self.has_failed => doubled.min(QUIET).min(self.poll_interval),
            (Look::Failed, _) | (Look::Unchanged, false) => doubled.min(self.poll_interval),
            (Look::Changed | Look::Unchanged, true) => doubled.min(10 * self.poll_interval),
        };
        self.has_failed = look == Look::Failed;
        self.next_poll = if self.is_hurried {
            now
        } else {
            now + self.pause
        };
        if look == Look::Written {
            (self.deaf_until, self.last_written) = (now + deaf_spell, Some(now));
        } else if look == Look::Changed {
            self.last_changed = Some(now);
        }
        self.quiet_at.take_if(|at| *at <= now);
    }

    pub fn hurry(&mut self, now: Instant) {
        self.is_hurried = true;
        self.next_poll = self.next_poll.min(now);
    }

    /// A request for a look that comes from now on needs another.
    pub fn begin_look(&mut self) {
        self.is_hurried = false;
    }

    /// Gives the time for which further events are of no use.
    #[cfg_attr(not(feature = "fs-events"), allow(dead_code))]
    pub fn heard(&mut self, now: Instant, event: FileEvent) -> Duration {
        match event {
            FileEvent::Wal => {
                self.pause = SECOND_LOOK / 2;
                self.next_poll = self.next_poll.min(now.max(self.deaf_until));
            }
            FileEvent::Other => self.quiet_at = Some(now + QUIET),
        }
        self.deaf_until.saturating_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(100);

    /// The pauses, in microseconds, after each of these looks.
    fn pauses(pace: &mut Pace, looks: &[Look]) -> Vec<u128> {
        let pause_after = |&look| {
            let now = pace.due();
            pace.looked(now, look);
            (pace.due() - now).as_micros()
        };
        looks.iter().map(pause_after).collect()
    }

    #[test]
    fn polling_backs_off_and_a_commit_speeds_it_up() {
        let mut pace = Pace::new(Instant::now(), INTERVAL, false);
        let idle = pauses(&mut pace, &[Look::Unchanged; 8]);
        assert_eq!(idle, [2, 4, 8, 16, 32, 64, 100, 100].map(|ms| ms * 1000));
        assert_eq!(
            pauses(&mut pace, &[Look::Changed, Look::Unchanged]),
            [1000, 2000]
        );
    }

    #[test]
    fn a_wal_event_is_followed_by_looks_until_only_the_net_is_left() {
        let now = Instant::now();
        let mut pace = Pace::new(now, INTERVAL, true);
        assert_eq!(
            pauses(&mut pace, &[Look::Unchanged; 6]),
            [40, 80, 160, 320, 640, 1000].map(|ms| ms * 1000)
        );
        pace.heard(now, FileEvent::Wal);
        assert_eq!(pace.due(), now);
        let after = pauses(&mut pace, &[Look::Unchanged; 17]);
        assert_eq!((&after[..2], after[16]), (&[50, 100][..], 1_000_000));
        assert_eq!(
            pauses(&mut pace, &[Look::Failed; 4]),
            [20_000, 40_000, 80_000, 100_000]
        );
    }

    #[test]
    fn local_writes_thin_out_the_looks() {
        let now = Instant::now();
        let mut pace = Pace::new(now, INTERVAL, true);
        pace.looked(now, Look::Written);
        assert_eq!(pace.heard(now, FileEvent::Wal), DEAF_SPELL);
        assert_eq!(pace.due(), now + DEAF_SPELL);
    }

    #[test]
    fn a_lone_writer_that_keeps_coming_back_thins_them_out_further() {
        let now = Instant::now();
        let mut pace = Pace::new(now, INTERVAL, true);
        let mut deaf_after = |looks: [Look; 2]| {
            looks.iter().for_each(|&look| pace.looked(now, look));
            pace.heard(now, FileEvent::Wal)
        };
        assert_eq!(deaf_after([Look::Written; 2]), LONG_DEAF_SPELL);
        assert_eq!(deaf_after([Look::Changed, Look::Written]), DEAF_SPELL);
    }

    #[test]
    fn other_events_put_the_look_off_but_not_past_the_net() {
        let start = Instant::now();
        let mut pace = Pace::new(start, INTERVAL, true);
        (0..6).for_each(|_| pace.looked(start, Look::Unchanged));
        for ms in (0..1000).step_by(10) {
            let now = start + Duration::from_millis(ms);
            pace.heard(now, FileEvent::Other);
            assert_eq!(pace.due(), (now + QUIET).min(start + 10 * INTERVAL));
        }
    }
}
