//! The encoding of a row's values.

use super::files::{Result, Trouble};
use crate::change::Value;

const BAD_RECORD: Trouble = Trouble::Unreadable("a record");

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// Takes a number of one to nine bytes off the front.
#[inline]
pub(super) fn take_varint(bytes: &mut &[u8]) -> Result<u64> {
    let mut value = 0;
    for (index, &byte) in bytes.iter().enumerate() {
        value = match index {
            8 => value << 8 | u64::from(byte),
            _ => value << 7 | u64::from(byte & 0x7f),
        };
        if byte < 0x80 || index == 8 {
            *bytes = &bytes[index + 1..];
            return Ok(value);
        }
    }
    Err(Trouble::Unreadable("a varint"))
}

pub(super) fn decode(record: &[u8], encoding: Encoding) -> Result<Vec<Value>> {
    let mut rest = record;
    let header_end = usize::try_from(take_varint(&mut rest)?).or(Err(BAD_RECORD))?;
    let mut types = record
        .get(record.len() - rest.len()..header_end)
        .ok_or(BAD_RECORD)?;
    let mut body = &record[header_end..];
    let mut values = Vec::new();
    while !types.is_empty() {
        let serial_type = take_varint(&mut types)?;
        let length = match serial_type {
            0 | 8 | 9 => 0,
            1..=4 => serial_type,
            5 => 6,
            6 | 7 => 8,
            10 | 11 => return Err(BAD_RECORD),
            _ => (serial_type - 12) / 2,
        };
        let length = usize::try_from(length).or(Err(BAD_RECORD))?;
        values.push(value(
            serial_type,
            body.split_off(..length).ok_or(BAD_RECORD)?,
            encoding,
        ));
        // SQLite allows no more columns.
        if values.len() > i16::MAX as usize {
            return Err(BAD_RECORD);
        }
    }
    body.is_empty().then_some(values).ok_or(BAD_RECORD)
}

/// Whether two records, of which the starts are given, may hold the same values in other bytes. A
/// whole real can be stored as an integer, and an added column's default need not be stored.
pub(super) fn may_be_respelled(old: &[u8], new: &[u8]) -> bool {
    const REAL: u64 = 7;
    let serial_types = |record: &[u8]| {
        let mut rest = record;
        let length = usize::try_from(take_varint(&mut rest).ok()?).ok()?;
        let mut header = record.get(record.len() - rest.len()..length)?;
        Some(Vec::from_iter(std::iter::from_fn(|| {
            take_varint(&mut header).ok()
        })))
    };
    let is_alike =
        |(a, b): (&u64, &u64)| a == b || matches!((*a, *b), (REAL, 1..=9) | (1..=9, REAL));
    let both = serial_types(old).zip(serial_types(new));
    both.is_some_and(|(old, new)| old != new && old.iter().zip(&new).all(is_alike))
}

fn value(serial_type: u64, bytes: &[u8], encoding: Encoding) -> Value {
    let integer = || {
        let sign = if bytes[0] >= 0x80 { -1 } else { 0 };
        bytes
            .iter()
            .fold(sign, |high: i64, &low| high << 8 | i64::from(low))
    };
    match serial_type {
        0 => Value::Null,
        1..=6 => Value::Integer(integer()),
        7 => Some(f64::from_bits(integer() as u64))
            .filter(|it| !it.is_nan())
            .map_or(Value::Null, Value::Real),
        8 | 9 => Value::Integer(serial_type as i64 - 8),
        _ if serial_type.is_multiple_of(2) => Value::Blob(bytes.into()),
        _ => Value::Text(encoding.to_utf8(bytes)),
    }
}

impl Encoding {
    /// Different texts stay different: what is not valid UTF-16 becomes what is not valid UTF-8.
    fn to_utf8(self, bytes: &[u8]) -> Box<[u8]> {
        let unit = match self {
            Self::Utf8 => return bytes.into(),
            Self::Utf16Le => u16::from_le_bytes,
            Self::Utf16Be => u16::from_be_bytes,
        };
        let (pairs, odd_byte) = bytes.as_chunks();
        let mut text = Vec::with_capacity(bytes.len());
        for decoded in char::decode_utf16(pairs.iter().map(|&it| unit(it))) {
            match decoded.map_err(|it| it.unpaired_surrogate()) {
                Ok(char) => text.extend(char.encode_utf8(&mut [0; 4]).bytes()),
                // SQLite too gives a last lone surrogate the three bytes of its number.
                Err(lone) => text.extend([
                    0xed,
                    0x80 | (lone >> 6) as u8 & 0x3f,
                    0x80 | lone as u8 & 0x3f,
                ]),
            }
        }
        text.extend(odd_byte.iter().flat_map(|&it| [0xff, it]));
        text.into()
    }
}
