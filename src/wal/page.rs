//! The layout of a page: the file's header, and the cells of a b-tree's node.

use std::sync::Arc;

use super::files::{Result, Trouble, number};
use super::record::{Encoding, take_varint};

const FILE_HEADER_BYTES: usize = 100;
const BAD_NODE: Trouble = Trouble::Unreadable("a b-tree page");

/// SQLite never uses the page that holds this byte.
const LOCK_BYTE: usize = 1 << 30;

/// What the start of page 1 says.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileHeader {
    pub page_size: usize,
    /// The size of a page without the bytes that an extension reserves at its end.
    pub usable: usize,
    pub pages: u32,
    pub first_trunk: u32,
    pub schema_cookie: u32,
    pub encoding: Encoding,
    has_pointer_maps: bool,
}

impl FileHeader {
    pub fn parse(page: &[u8]) -> Result<Self> {
        const BAD_HEADER: Trouble = Trouble::Unreadable("the database's header");
        let is_known =
            page.starts_with(b"SQLite format 3\0") && page.get(21..24) == Some(&[64, 32, 32]);
        // The size counts only if the last writer was recent enough to keep it current.
        if !is_known || number(page, 24)? != number(page, 92)? {
            return Err(BAD_HEADER);
        }
        let header = Self {
            page_size: page.len(),
            usable: page.len().saturating_sub(page[20].into()),
            pages: number(page, 28)?,
            first_trunk: number(page, 32)?,
            schema_cookie: number(page, 40)?,
            encoding: match number(page, 56)? {
                0 | 1 => Encoding::Utf8,
                2 => Encoding::Utf16Le,
                3 => Encoding::Utf16Be,
                _ => return Err(BAD_HEADER),
            },
            has_pointer_maps: number(page, 52)? != 0,
        };
        (header.usable >= 480 && header.pages > 0)
            .then_some(header)
            .ok_or(BAD_HEADER)
    }

    /// With `auto_vacuum`, pages at regular intervals list the parents of those that follow.
    pub fn is_pointer_map(&self, page: u32) -> bool {
        let interval = self.usable as u32 / 5 + 1;
        let regular = page.saturating_sub(2) / interval * interval + 2;
        let lock_page = (LOCK_BYTE / self.page_size) as u32 + 1;
        self.has_pointer_maps && page == regular + u32::from(regular == lock_page)
    }
}

/// A page of a table or of an index. A WITHOUT ROWID table is stored as an index.
pub(super) struct Node {
    bytes: Arc<[u8]>,
    usable: usize,
    start: usize,
    pub is_leaf: bool,
    pub has_rowids: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    /// In an interior node, the page that holds the smaller keys.
    pub child: Option<u32>,
    /// It is zero in an index.
    pub rowid: i64,
    /// `None` in the interior of a table, which holds only keys.
    pub payload: Option<Payload<'a>>,
}

/// Where a record is: its start in the cell, and any rest in a chain of overflow pages.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Payload<'a> {
    pub length: usize,
    pub local: &'a [u8],
    pub overflow: Option<u32>,
}

impl Node {
    pub fn parse(bytes: Arc<[u8]>, page: u32, usable: usize) -> Result<Self> {
        let start = if page == 1 { FILE_HEADER_BYTES } else { 0 };
        let (is_leaf, has_rowids) = match bytes.get(start).filter(|_| bytes.len() >= usable) {
            Some(2) => (false, false),
            Some(5) => (false, true),
            Some(10) => (true, false),
            Some(13) => (true, true),
            _ => return Err(BAD_NODE),
        };
        Ok(Self {
            bytes,
            usable,
            start,
            is_leaf,
            has_rowids,
        })
    }

    /// Whether two nodes have the same bytes, apart from the file's header.
    pub fn is_like(&self, other: &Self) -> bool {
        self.bytes[self.start..] == other.bytes[other.start..]
    }

    pub fn cells(&self) -> Result<Vec<Cell<'_>>> {
        let page = &self.bytes[..self.usable];
        let count = usize::from(u16::from_be_bytes([
            page[self.start + 3],
            page[self.start + 4],
        ]));
        let first = self.start + if self.is_leaf { 8 } else { 12 };
        let pointers = page.get(first..first + 2 * count).ok_or(BAD_NODE)?;
        let mut cells: Vec<Cell<'_>> = Vec::with_capacity(count);
        for &pointer in pointers.as_chunks().0 {
            let offset = usize::from(u16::from_be_bytes(pointer));
            let bytes = page.get(offset..).filter(|_| offset >= first + 2 * count);
            let cell = self.cell(bytes.ok_or(BAD_NODE)?)?;
            if self.has_rowids && cells.last().is_some_and(|last| last.rowid >= cell.rowid) {
                return Err(BAD_NODE);
            }
            cells.push(cell);
        }
        Ok(cells)
    }

    /// In an interior node, the page that holds the largest keys.
    pub fn last_child(&self) -> Result<Option<u32>> {
        (!self.is_leaf)
            .then(|| number(&self.bytes, self.start + 8))
            .transpose()
    }

    pub fn children(&self) -> Result<Vec<u32>> {
        let children = self.cells()?.into_iter().filter_map(|cell| cell.child);
        Ok(children.chain(self.last_child()?).collect())
    }

    #[inline]
    fn cell<'a>(&self, mut bytes: &'a [u8]) -> Result<Cell<'a>> {
        let child = match self.is_leaf {
            true => None,
            false => Some(number(bytes.split_off(..4).ok_or(BAD_NODE)?, 0)?),
        };
        let has_payload = self.is_leaf || !self.has_rowids;
        let length = has_payload.then(|| take_varint(&mut bytes)).transpose()?;
        let rowid = self
            .has_rowids
            .then(|| take_varint(&mut bytes))
            .transpose()?;
        Ok(Cell {
            child,
            rowid: rowid.unwrap_or(0) as i64,
            payload: length.map(|it| self.payload(it, bytes)).transpose()?,
        })
    }

    #[inline]
    fn payload<'a>(&self, length: u64, bytes: &'a [u8]) -> Result<Payload<'a>> {
        let length = i32::try_from(length).or(Err(BAD_NODE))? as usize;
        let most = match self.has_rowids {
            true => self.usable - 35,
            false => (self.usable - 12) * 64 / 255 - 23,
        };
        let local = if length <= most {
            length
        } else {
            // The cell keeps just enough to leave the last overflow page full, if that much fits in
            // it.
            let least = (self.usable - 12) * 32 / 255 - 23;
            let filling = least + (length - least) % (self.usable - 4);
            if filling <= most { filling } else { least }
        };
        Ok(Payload {
            length,
            local: bytes.get(..local).ok_or(BAD_NODE)?,
            overflow: (local < length).then(|| number(bytes, local)).transpose()?,
        })
    }
}
