//! The database as it was at one moment.

use std::cell::RefCell;
use std::sync::Arc;

use super::files::{Files, Result, Trouble, number};
use super::log::Log;
use super::page::{FileHeader, Node, Payload};

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    files: &'a dyn Files,
    log: &'a RefCell<Log>,
    /// How much of the log had been written.
    frames: u32,
    pub header: FileHeader,
}

impl<'a> View<'a> {
    /// `header` is given if page 1 is known not to have changed.
    pub fn new(
        files: &'a dyn Files,
        log: &'a RefCell<Log>,
        frames: u32,
        header: Option<FileHeader>,
    ) -> Result<Self> {
        let read = || {
            let mut log = log.borrow_mut();
            let size = log.page_size(files)?;
            FileHeader::parse(&log.page(files, 1, frames, size)?)
        };
        let header = header.map_or_else(read, Ok)?;
        Ok(Self {
            files,
            log,
            frames,
            header,
        })
    }

    pub fn page(&self, page: u32) -> Result<Arc<[u8]>> {
        let size = self.header.page_size;
        if page > self.header.pages {
            return Err(Trouble::Unreadable("a page number"));
        }
        let bytes = self
            .log
            .borrow_mut()
            .page(self.files, page, self.frames, size)?;
        (bytes.len() == size)
            .then_some(bytes)
            .ok_or(Trouble::Unreadable("the page size"))
    }

    pub fn node(&self, page: u32) -> Result<Node> {
        Node::parse(self.page(page)?, page, self.header.usable)
    }

    /// Calls `each` with the number and the content of each overflow page of a record.
    pub fn follow(
        &self,
        payload: Payload<'_>,
        mut each: impl FnMut(u32, &[u8]) -> Result<()>,
    ) -> Result<()> {
        const BAD_CHAIN: Trouble = Trouble::Unreadable("an overflow chain");
        let (mut next, mut left) = (
            payload.overflow.unwrap_or(0),
            payload.length - payload.local.len(),
        );
        let room = self.header.usable - 4;
        if left / room > self.header.pages as usize {
            return Err(BAD_CHAIN);
        }
        while left > 0 {
            let (bytes, length) = (self.page(next)?, left.min(room));
            each(next, &bytes[4..4 + length])?;
            (next, left) = (number(&bytes, 0)?, left - length);
        }
        (next == 0).then_some(()).ok_or(BAD_CHAIN)
    }

    pub fn record(&self, payload: Payload<'_>) -> Result<Vec<u8>> {
        let mut record = payload.local.to_vec();
        self.follow(payload, |_, content| {
            record.extend_from_slice(content);
            Ok(())
        })?;
        Ok(record)
    }

    /// The pages that a trunk of the free list names: the next trunk or zero, and its leaves.
    pub fn trunk(&self, page: u32) -> Result<(u32, Vec<u32>)> {
        let bytes = self.page(page)?;
        let leaves = (0..number(&bytes, 4)? as usize).map(|it| number(&bytes, 8 + 4 * it));
        Ok((number(&bytes, 0)?, leaves.collect::<Result<_>>()?))
    }
}
