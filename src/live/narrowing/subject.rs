//! What a condition asks of one row: a column, or a deterministic function of its columns.

use std::slice;
use std::sync::Arc;

use rusqlite::types::ValueRef;

use super::class::plain_text;
use super::order::{Order, Position};
use crate::change::Name;
use crate::sqlite::Affinity;

/// Stands for a column in a formula. The text of a statement cannot hold it.
pub(super) const SLOT: char = '\0';

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Column(Name),
    Formula(Arc<Formula>),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Formula {
    pub sql: String,
    /// One for each slot.
    pub columns: Vec<Name>,
    /// It calls a function of date and time, which reads the clock for a word such as `now`.
    pub reads_times: bool,
    pub is_utf8: bool,
}

/// A subject whose values are put in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Axis {
    pub subject: Subject,
    pub order: Order,
    /// LIKE and GLOB read any value as a text.
    pub reads_as_text: bool,
}

/// An axis, and the affinity that a constant takes on when it is compared with it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Scale {
    pub axis: Axis,
    pub affinity: Affinity,
}

impl Subject {
    pub fn columns(&self) -> &[Name] {
        match self {
            Self::Column(column) => slice::from_ref(column),
            Self::Formula(formula) => &formula.columns,
        }
    }

    /// Its SQL, with each column as `spell` writes it.
    pub fn sql(&self, mut spell: impl FnMut(&Name) -> Option<String>) -> Option<String> {
        let formula = match self {
            Self::Column(column) => return spell(column),
            Self::Formula(formula) => formula,
        };
        let mut pieces = formula.sql.split(SLOT);
        let mut sql = format!("({}", pieces.next()?);
        for (column, piece) in formula.columns.iter().zip(pieces) {
            sql = sql + &spell(column)? + piece;
        }
        Some(sql + ")")
    }
}

impl Formula {
    /// Whether binding a column's value gives the result that the column itself gave.
    pub fn can_take(&self, value: ValueRef<'_>) -> bool {
        let is_word = |bytes: &[u8]| bytes.first().is_some_and(u8::is_ascii_alphabetic);
        match value {
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) if self.reads_times && is_word(bytes) => {
                false
            }
            ValueRef::Text(text) => plain_text(text).is_some(),
            // Read as a text, a bound blob need not be in the encoding of the database.
            ValueRef::Blob(_) => self.is_utf8,
            _ => true,
        }
    }
}

impl Axis {
    /// `None` for a value that could be anywhere.
    pub fn position(&self, value: ValueRef<'_>) -> Option<Position> {
        match value {
            ValueRef::Integer(whole) if self.reads_as_text => {
                self.order.position((*whole.to_string()).into())
            }
            ValueRef::Real(_) | ValueRef::Blob(_) if self.reads_as_text => None,
            _ => self.order.position(value),
        }
    }
}
