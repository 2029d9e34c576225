//! When the local writer's checkpoints are due.
//!
//! Normally SQLite decides, and runs one straight after the commit that makes it due. That would
//! overwrite the old values of that very commit. While anyone wants values, the checkpoint therefore
//! waits for the next write.

use crate::wal::{Head, Position};

/// After this many frames, the writer wakes the follower rather than leave it more to read.
const WAKE_FRAMES: u32 = 32;

/// The most that the writer reads itself before a checkpoint, unless the log has grown long.
const BRIEF_FRAMES: u32 = 64;

/// Where one file's log stood when each of these was last done. The `threshold` of each method is
/// the connection's `wal_autocheckpoint`, where zero leaves checkpoints to the program.
#[derive(Default)]
pub(super) struct Checkpoints {
    attempt: Position,
    wake: Position,
    overrun: Position,
}

impl Checkpoints {
    /// `unread` gives the frames that the follower must read first, or `None` if no checkpoint has
    /// been put off.
    pub fn is_due(&mut self, head: Head, threshold: u32, unread: impl Fn() -> Option<u32>) -> bool {
        let frames = head.position.frames;
        let is_due = threshold > 0
            && frames >= threshold
            && head.copied < frames
            // While a reader holds a checkpoint back, it is not tried at each write.
            && self.attempt.frames_until(head.position) >= threshold / 8
            && unread().is_some_and(|unread| unread <= BRIEF_FRAMES || frames / 4 >= threshold);
        move_if(is_due, &mut self.attempt, head)
    }

    pub fn should_wake_follower(&mut self, head: Head) -> bool {
        let is_far_behind = self.wake.frames_until(head.position) >= WAKE_FRAMES;
        move_if(is_far_behind, &mut self.wake, head)
    }

    /// How many times the log is longer than it should get, or zero if there is nothing new to say.
    pub fn overrun(&mut self, head: Head, threshold: u32) -> u32 {
        let frames = head.position.frames;
        let overrun = frames.checked_div(threshold.saturating_mul(2)).unwrap_or(0);
        let is_news = overrun > 0
            && head.copied < frames
            && self.overrun.frames_until(head.position) >= threshold;
        overrun * u32::from(move_if(is_news, &mut self.overrun, head))
    }
}

fn move_if(condition: bool, mark: &mut Position, head: Head) -> bool {
    if condition {
        *mark = head.position;
    }
    condition
}
