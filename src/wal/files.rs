//! Where the bytes come from, and why they may be of no use.

use crate::change::WhyInvalid;
use crate::sqlite::WalFiles;

pub(super) type Result<T> = std::result::Result<T, Trouble>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Trouble {
    /// A checkpoint has overwritten an old page.
    Overwritten,
    /// The log has started again from its beginning.
    Restarted,
    /// The bytes are damaged, encrypted or of an unknown layout. Names the part.
    Unreadable(&'static str),
    /// Going on would take more memory than a limit allows.
    TooLarge,
}

impl From<Trouble> for WhyInvalid {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Overwritten | Trouble::Restarted => Self::Checkpointed,
            Trouble::Unreadable(_) => Self::Unreadable,
            Trouble::TooLarge => Self::TooLarge,
        }
    }
}

/// The three files of a database. Tests put damaged copies in their place.
pub(crate) trait Files {
    fn read_database(&self, offset: u64, buffer: &mut [u8]) -> bool;

    fn read_log(&self, offset: u64, buffer: &mut [u8]) -> bool;

    /// The words of the wal-index that [`INDEX_WORDS`] lists.
    fn read_index(&self) -> Option<[u32; 26]>;
}

/// The words to read: the progress of checkpoints, and then both copies of the header. A restart
/// changes the header first, so in this order the progress never belongs to a later log than the
/// header.
pub(super) const INDEX_WORDS: [u8; 26] = {
    let mut words = [0; 26];
    (words[0], words[1]) = (32, 24);
    let mut index = 2;
    while index < words.len() {
        words[index] = index as u8 - 2;
        index += 1;
    }
    words
};

impl Files for WalFiles<'_> {
    fn read_database(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read_database(offset, buffer)
    }

    fn read_log(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read_log(offset, buffer)
    }

    fn read_index(&self) -> Option<[u32; 26]> {
        self.index_words(INDEX_WORDS)
    }
}

/// The big-endian number at an offset, which is how both files store them.
pub(super) fn number(bytes: &[u8], offset: usize) -> Result<u32> {
    let bytes = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    Ok(u32::from_be_bytes(
        *bytes.ok_or(Trouble::Unreadable("a number"))?,
    ))
}
