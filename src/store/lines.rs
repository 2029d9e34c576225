//! Reads JSON Lines.

use std::io::{self, BufReader, Bytes, Chain, Cursor, Read};

use super::json;
use crate::error::{Error, Result};

/// Room for a few documents of the largest size.
const MAX_LINE_BYTES: usize = 4 * json::MAX_BYTES + (1 << 20);

/// PostgreSQL takes no larger message.
const MAX_BATCH_BYTES: usize = 1 << 30;

/// About what an event or a job takes beside its payload.
const BYTES_BESIDE_DOCUMENT: usize = 256;

/// The memory that must be left for opening a database.
const SPARE_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// Splits JSON Lines as people save them: UTF-8 or UTF-16, with or without a byte-order mark, with
/// any line ends, and with blank lines. A line may have 65 MiB.
///
/// ```
/// let mut lines = rowwatch::store::JsonLines::new("\u{feff}1\r\n\r\noops".as_bytes())?;
/// assert_eq!(lines.next_line()?.as_deref(), Some("1"));
/// lines.next_line()?;
/// assert_eq!(lines.blame("not a number").to_string(), "line 3: not a number");
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Debug)]
pub struct JsonLines<R> {
    bytes: Bytes<BufReader<Chain<Cursor<Vec<u8>>, R>>>,
    encoding: Encoding,
    after_return: bool,
    pub(crate) max_line_bytes: usize,
    /// Of the line that was read last.
    number: u64,
    blamed: u64,
    /// The bytes and the number of the documents in the batch so far.
    batch: (usize, usize),
    /// Where each further line of the last document begins in it, and that line's number.
    joints: Vec<(usize, u64)>,
    documents: u64,
    began_with_array: bool,
}

impl<R: Read> JsonLines<R> {
    /// Reads the first two bytes, which tell the encoding.
    pub fn new(mut input: R) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(2).read_to_end(&mut start)?;
        // JSON begins with an ASCII character, so a zero beside it shows UTF-16 without a mark.
        let encoding = match start[..] {
            [0xff, 0xfe] | [1..=255, 0] => Encoding::Utf16Le,
            [0xfe, 0xff] | [0, 1..=255] => Encoding::Utf16Be,
            _ => Encoding::Utf8,
        };
        Ok(Self {
            bytes: BufReader::new(Cursor::new(start).chain(input)).bytes(),
            encoding,
            after_return: false,
            max_line_bytes: MAX_LINE_BYTES,
            number: 0,
            blamed: 0,
            batch: (0, 0),
            joints: Vec::new(),
            documents: 0,
            began_with_array: false,
        })
    }

    /// The next line that is not blank.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        while let Some(line) = self.next_raw_line()? {
            // Joined files have a mark in the middle, and DOS ends them with a Ctrl-Z.
            let line = line
                .trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}' || it == '\x1a');
            if !line.is_empty() {
                return Ok(Some(line.to_owned()));
            }
        }
        Ok(None)
    }

    /// The next JSON document, which may go on over several lines if it is pretty-printed. It is
    /// not checked, beyond finding its end. An input that is one array is one document, and a
    /// warning in the log says how to split it.
    pub fn next_document(&mut self) -> Result<Option<String>> {
        let Some(mut document) = self.next_line()? else {
            self.warn_of_lone_array();
            return Ok(None);
        };
        self.documents += 1;
        self.began_with_array = self.documents == 1 && document.starts_with('[');
        let mut joints = Vec::new();
        let (first, mut open) = (self.number, json::open_brackets(0, &document));
        while open > 0
            && document.len() <= json::MAX_BYTES
            && let Some(line) = self.next_line()?
        {
            open = json::open_brackets(open, &line);
            document.push(' ');
            joints.push((document.len(), self.number));
            document += &line;
        }
        (self.blamed, self.joints) = (first, joints);
        if document.len() > json::MAX_BYTES {
            self.warn_of_lone_array();
        }
        Ok(Some(document))
    }

    /// Like [`next_document`](Self::next_document), for a caller that keeps every document in order
    /// to store them all or none.
    ///
    /// # Errors
    /// [`Error::BadRecord`] once they have more than 1 GiB together, or leave too little memory.
    pub fn next_in_batch(&mut self) -> Result<Option<String>> {
        let Some(document) = self.next_document()? else {
            return Ok(None);
        };
        let memory = |(bytes, count)| bytes + count * BYTES_BESIDE_DOCUMENT;
        let before = memory(self.batch);
        self.batch = (self.batch.0 + document.len(), self.batch.1 + 1);
        if self.batch.0 > MAX_BATCH_BYTES {
            return Err(self.blame("over the limit of 1 GiB in a batch: split the input"));
        }
        // An allocation that fails later would abort the process. Sending a batch takes a copy of it.
        let (needed, mut probe) = (memory(self.batch), Vec::<u8>::new());
        if needed >> 20 > before >> 20 && probe.try_reserve_exact(needed + SPARE_BYTES).is_err() {
            return Err(self.blame(
                "the batch is too large for the memory that is available: split the input",
            ));
        }
        std::hint::black_box(probe);
        Ok(Some(document))
    }

    fn warn_of_lone_array(&mut self) {
        if std::mem::take(&mut self.began_with_array) {
            log::warn!(
                "the input is one JSON array, which counts as one document: \
                 for one document for each element, pipe it through `jq -c '.[]'`"
            );
        }
    }

    /// An [`Error::BadRecord`] for the line that was read last, or on which the last document began.
    pub fn blame(&self, problem: impl std::fmt::Display) -> Error {
        let problem = self.locate(&problem.to_string());
        Error::BadRecord {
            line: self.blamed,
            problem: problem.into(),
        }
    }

    /// The parser counts columns in the text that it was given, in which a document's lines are joined.
    fn locate(&self, problem: &str) -> String {
        let Some((start, rest)) = problem.split_once(" at line 1 column ") else {
            return problem.to_owned();
        };
        let end = rest.trim_start_matches(|it: char| it.is_ascii_digit());
        let column: usize = rest[..rest.len() - end.len()].parse().unwrap_or(0);
        match self.joints.iter().rfind(|it| it.0 < column) {
            Some((_, line)) => format!("{start} in line {line}{end}"),
            None => format!("{start} at column {rest}"),
        }
    }

    fn next_raw_line(&mut self) -> Result<Option<String>> {
        self.joints.clear();
        self.number += 1;
        self.blamed = self.number;
        let (mut narrow, mut wide) = (Vec::new(), Vec::new());
        loop {
            let unit = self.next_unit()?;
            let is_return = unit == Some(0x0d);
            match (unit, std::mem::replace(&mut self.after_return, is_return)) {
                (None, _) if narrow.is_empty() && wide.is_empty() => return Ok(None),
                (Some(0x0a), true) => {}
                (None | Some(0x0a | 0x0d), _) => break,
                _ if narrow.len() + wide.len() >= self.max_line_bytes => {
                    let first = narrow
                        .first()
                        .map(|&it| u16::from(it))
                        .or(wide.first().copied());
                    self.began_with_array = self.number == 1 && first == Some(b'['.into());
                    self.warn_of_lone_array();
                    return Err(self.blame(format!(
                        "over the limit of {} MiB",
                        self.max_line_bytes >> 20
                    )));
                }
                _ if narrow.try_reserve(1).and(wide.try_reserve(1)).is_err() => {
                    return Err(self.blame("too long for the memory that is available"));
                }
                (Some(unit), _) if self.encoding == Encoding::Utf8 => narrow.push(unit as u8),
                (Some(unit), _) => wide.push(unit),
            }
        }
        let line = match self.encoding {
            Encoding::Utf8 => String::from_utf8(narrow).ok(),
            Encoding::Utf16Le | Encoding::Utf16Be => String::from_utf16(&wide).ok(),
        };
        let problem = "not UTF-8 or UTF-16 text: save it as UTF-8";
        let line = line.filter(|line| !line.contains('\0'));
        line.map(Some).ok_or_else(|| self.blame(problem))
    }

    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        const LONE_SURROGATE: u16 = 0xd800;
        let Some(first) = self.bytes.next().transpose()? else {
            return Ok(None);
        };
        let unit: fn([u8; 2]) -> u16 = match self.encoding {
            Encoding::Utf8 => return Ok(Some(first.into())),
            Encoding::Utf16Le => u16::from_le_bytes,
            Encoding::Utf16Be => u16::from_be_bytes,
        };
        let second = self.bytes.next().transpose()?;
        Ok(Some(
            second.map_or(LONE_SURROGATE, |second| unit([first, second])),
        ))
    }
}
