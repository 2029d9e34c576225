//! The committed frames of the log, and each page as it was after any of them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::files::{Files, Result, Trouble, number};
use super::head::{FORMAT_VERSION, Head, Position, checksum};

const HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;

/// With the lowest bit set, checksums read the bytes as big-endian numbers.
const MAGIC: u32 = 0x377f_0682;

/// Pages are cached because one commit's new pages are the next commit's old pages.
const CACHE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Log {
    salt: [u32; 2],
    header: Header,
    /// Frame 1 comes first.
    frames: Vec<Frame>,
    /// Holds a pair of a page and a frame for each frame.
    by_page: BTreeSet<(u32, u32)>,
    /// The last frame of each commit that shrank the database, with the number of pages that it
    /// left.
    shrinkings: Vec<(u32, u32)>,
    last_size: Option<u32>,
    cache: HashMap<u32, Arc<[u8]>>,
}

#[derive(Default)]
struct Header {
    page_size: usize,
    is_big_endian: bool,
    checksum: [u32; 2],
}

struct Frame {
    page: u32,
    /// The number of pages in the database if this frame ends a commit, and otherwise zero.
    size: u32,
    checksum: [u32; 2],
}

/// The frames after the first `before`, up to and including `after`.
#[derive(Clone, Copy)]
pub(super) struct Commit {
    pub before: u32,
    pub after: u32,
}

impl Log {
    /// Learns of the frames up to `end`, which the wal-index has shown to be committed.
    pub fn extend(&mut self, files: &dyn Files, end: Position) -> Result<()> {
        if end.salt != self.salt {
            *self = Self {
                salt: end.salt,
                ..Self::default()
            };
        }
        if self.frames.is_empty() && end.frames > 0 {
            self.header = self.read_header(files)?;
        }
        for frame in self.frames.len() as u32..end.frames {
            self.read_frame_header(files, frame + 1)?;
        }
        Ok(())
    }

    /// The commits in this log after `start` and up to `end`, and whether there were no others.
    pub fn commits(
        &mut self,
        files: &dyn Files,
        start: Position,
        end: Position,
    ) -> Result<(Vec<Commit>, bool)> {
        let is_same_log = start.salt == end.salt;
        let mut before = if is_same_log { start.frames } else { 0 };
        let ends = (before..end.frames).filter(|&it| self.frames[it as usize].size > 0);
        let commit = |last: u32| Commit {
            before: std::mem::replace(&mut before, last + 1),
            after: last + 1,
        };
        let all: Vec<Commit> = ends.map(commit).collect();
        let counted = end.commits.wrapping_sub(start.commits) as usize;
        if is_same_log && all.len() == counted {
            return Ok((all, before == end.frames));
        }
        let mut commits = Vec::new();
        for commit in all {
            if !self.is_padding(files, commit)? {
                commits.push(commit);
            }
        }
        let is_complete = before == end.frames && (is_same_log || commits.len() == counted);
        Ok((commits, is_complete))
    }

    pub fn pages_of(&self, commit: Commit) -> impl Iterator<Item = u32> {
        let frames = &self.frames[commit.before as usize..commit.after as usize];
        frames.iter().map(|frame| frame.page)
    }

    /// A page as it was after the first `frames`.
    pub fn page(
        &mut self,
        files: &dyn Files,
        page: u32,
        frames: u32,
        size: usize,
    ) -> Result<Arc<[u8]>> {
        if let Some(&(_, frame)) = self.by_page.range((page, 0)..=(page, frames)).next_back() {
            return self.frame(files, frame);
        }
        let mut bytes = vec![0; size];
        let index = page
            .checked_sub(1)
            .ok_or(Trouble::Unreadable("a page number"))?;
        let is_read = files.read_database(u64::from(index) * size as u64, &mut bytes);

        // A checkpoint records how far it will go before it writes, so a check after the read is
        // enough.
        let head = self.head(files)?;
        let reach = head.perhaps_copied.min(head.position.frames);
        if reach > frames {
            self.extend(files, head.position)?;
            let is_copied = self
                .by_page
                .range((page, frames)..=(page, reach))
                .next()
                .is_some();
            let is_cut = |&(at, size): &(u32, u32)| at > frames && at <= reach && size < page;
            if is_copied || self.shrinkings.iter().any(is_cut) {
                return Err(Trouble::Overwritten);
            }
        }
        is_read
            .then(|| bytes.into())
            .ok_or(Trouble::Unreadable("the database file"))
    }

    /// The page size never changes in WAL mode.
    pub fn page_size(&self, files: &dyn Files) -> Result<usize> {
        let mut bytes = [0; 2];
        files.read_database(16, &mut bytes);
        valid_page_size(match u16::from_be_bytes(bytes) {
            1 => 65_536,
            size => size.into(),
        })
    }

    /// Fails if the log is no longer this one.
    fn head(&self, files: &dyn Files) -> Result<Head> {
        let head = Head::read(files).filter(|head| head.position.salt == self.salt);
        head.ok_or(Trouble::Restarted)
    }

    /// On some devices a commit repeats its last frame to the end of a sector.
    fn is_padding(&mut self, files: &dyn Files, Commit { before, after }: Commit) -> Result<bool> {
        let page = |frame: u32| self.frames[frame as usize - 1].page;
        let is_same_page = before > 0 && after == before + 1 && page(before) == page(after);
        Ok(is_same_page && self.frame(files, before)? == self.frame(files, after)?)
    }

    fn frame(&mut self, files: &dyn Files, frame: u32) -> Result<Arc<[u8]>> {
        if let Some(bytes) = self.cache.get(&frame) {
            return Ok(Arc::clone(bytes));
        }
        let mut bytes = vec![0; FRAME_HEADER_BYTES + self.header.page_size];
        files.read_log(self.offset(frame), &mut bytes);
        let (known, page) = (
            &self.frames[frame as usize - 1],
            &bytes[FRAME_HEADER_BYTES..],
        );
        let start = match frame {
            1 => self.header.checksum,
            _ => self.frames[frame as usize - 2].checksum,
        };
        let start = self.header.add(
            start,
            &[known.page, known.size].map(u32::to_be_bytes).concat(),
        );
        if self.header.add(start, page) != known.checksum {
            return Err(Trouble::Unreadable("a frame's checksum"));
        }
        if self.cache.len() * page.len() >= CACHE_BYTES {
            self.cache.clear();
        }
        Ok(Arc::clone(self.cache.entry(frame).or_insert(page.into())))
    }

    fn read_header(&self, files: &dyn Files) -> Result<Header> {
        let mut bytes = [0; HEADER_BYTES];
        files.read_log(0, &mut bytes);
        let [magic, version, page_size, _, salt @ .., first, second] = numbers::<8>(&bytes)?;
        let header = Header {
            page_size: valid_page_size(page_size as usize)?,
            is_big_endian: magic & 1 == 1,
            checksum: [first, second],
        };
        let is_known = magic & !1 == MAGIC && version == FORMAT_VERSION;
        let is_intact = salt == self.salt && header.add([0, 0], &bytes[..24]) == header.checksum;
        (is_known && is_intact)
            .then_some(header)
            .ok_or(Trouble::Unreadable("the log's header"))
    }

    fn read_frame_header(&mut self, files: &dyn Files, frame: u32) -> Result<()> {
        let mut bytes = [0; FRAME_HEADER_BYTES];
        let is_read = files.read_log(self.offset(frame), &mut bytes);
        let [page, size, salt @ .., first, second] = numbers::<6>(&bytes)?;
        if !is_read || salt != self.salt || page == 0 {
            return Err(Trouble::Unreadable("a frame's header"));
        }
        if size > 0 && self.last_size.replace(size).is_none_or(|last| size < last) {
            self.shrinkings.push((frame, size));
        }
        let checksum = [first, second];
        self.frames.push(Frame {
            page,
            size,
            checksum,
        });
        self.by_page.insert((page, frame));
        Ok(())
    }

    /// Checks every frame of a commit. A damaged page number would otherwise hide a page.
    pub fn verify(&mut self, files: &dyn Files, commit: Commit) -> Result<()> {
        (commit.before..commit.after).try_for_each(|frame| self.frame(files, frame + 1).map(drop))
    }

    fn offset(&self, frame: u32) -> u64 {
        let frame_bytes = (FRAME_HEADER_BYTES + self.header.page_size) as u64;
        HEADER_BYTES as u64 + u64::from(frame - 1) * frame_bytes
    }
}

impl Header {
    fn add(&self, sum: [u32; 2], bytes: &[u8]) -> [u32; 2] {
        let pairs = bytes.as_chunks::<4>().0.as_chunks::<2>().0.iter();
        match self.is_big_endian {
            true => checksum(sum, pairs.map(|pair| pair.map(u32::from_be_bytes))),
            false => checksum(sum, pairs.map(|pair| pair.map(u32::from_le_bytes))),
        }
    }
}

fn numbers<const N: usize>(bytes: &[u8]) -> Result<[u32; N]> {
    let mut numbers = [0; N];
    for (index, slot) in numbers.iter_mut().enumerate() {
        *slot = number(bytes, 4 * index)?;
    }
    Ok(numbers)
}

fn valid_page_size(size: usize) -> Result<usize> {
    let is_valid = size.is_power_of_two() && (512..=65_536).contains(&size);
    is_valid
        .then_some(size)
        .ok_or(Trouble::Unreadable("the page size"))
}
