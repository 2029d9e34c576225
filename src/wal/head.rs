//! The header of the wal-index: how far the commits go, and how far checkpoints have come.

use super::files::Files;

pub(super) const FORMAT_VERSION: u32 = 3_007_000;

/// A writer updates the two copies of the header within nanoseconds, unless it is preempted.
const ATTEMPTS: usize = 100;

/// A moment between two commits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Position {
    /// The salt changes each time that the log starts again.
    pub(super) salt: [u32; 2],
    /// The frames in the log so far.
    pub frames: u32,
    /// Counts commits across restarts, and wraps round. A recovery sets it to zero.
    pub(super) commits: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub position: Position,
    /// The frames that a checkpoint has copied into the database file.
    pub copied: u32,
    /// The frames that a checkpoint may have copied, counting one that is still running.
    pub(super) perhaps_copied: u32,
}

impl Position {
    /// Whether no commit lies between the two, although the log may have been emptied.
    pub fn is_level_with(self, later: Self) -> bool {
        self == later || (self.commits == later.commits && later.frames == 0)
    }

    pub fn is_before(self, other: Self) -> bool {
        (other.commits.wrapping_sub(self.commits) as i32) > 0
    }

    pub fn follows_a_commit(self) -> bool {
        self.commits != 0
    }

    pub fn is_just_before(self, later: Self) -> bool {
        self.commits.wrapping_add(1) == later.commits
    }

    /// The frames from here to there that are still in the log.
    pub fn frames_until(self, later: Self) -> u32 {
        let passed = if self.salt == later.salt {
            self.frames
        } else {
            0
        };
        later.frames.saturating_sub(passed)
    }
}

impl Head {
    /// Gives `None` if there is no wal-index, or while its header is half written.
    pub fn read(files: &dyn Files) -> Option<Self> {
        for _ in 0..ATTEMPTS {
            let [perhaps_copied, copied, ref copies @ ..] = files.read_index()?;
            let (header, copy) = copies.split_at(12);
            let sum = checksum([0, 0], header[..10].as_chunks().0.iter().copied());
            if header == copy && header[0] == FORMAT_VERSION && header[10..] == sum {
                // The salts are bytes of the log's header, and the rest are in the machine's order.
                let position = Position {
                    salt: [header[8], header[9]].map(u32::from_be),
                    frames: header[4],
                    commits: header[2],
                };
                return Some(Self {
                    position,
                    copied,
                    perhaps_copied,
                });
            }
            std::thread::yield_now();
        }
        None
    }
}

pub(super) fn checksum(start: [u32; 2], pairs: impl Iterator<Item = [u32; 2]>) -> [u32; 2] {
    pairs.fold(start, |[first, second], [a, b]| {
        let first = first.wrapping_add(a).wrapping_add(second);
        [first, second.wrapping_add(b).wrapping_add(first)]
    })
}
