//! The values of a row, as they are stored.

use std::fmt;
use std::sync::Arc;

use rusqlite::types::{FromSql, FromSqlError, ValueRef};

use super::Name;

/// Unlike rusqlite's own, it can hold text that is not UTF-8.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Null,
    Integer(i64),
    Real(f64),
    Text(Box<[u8]>),
    Blob(Box<[u8]>),
}

impl Value {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Null => ValueRef::Null,
            Self::Integer(integer) => ValueRef::Integer(*integer),
            Self::Real(real) => ValueRef::Real(*real),
            Self::Text(text) => ValueRef::Text(text),
            Self::Blob(blob) => ValueRef::Blob(blob),
        }
    }

    /// `None` for a text that is not UTF-8.
    #[cfg(feature = "narrowing")]
    pub fn to_bindable(&self) -> Option<rusqlite::types::Value> {
        FromSql::column_result(self.as_ref()).ok()
    }
}

impl From<ValueRef<'_>> for Value {
    fn from(value: ValueRef<'_>) -> Self {
        match value {
            ValueRef::Null => Self::Null,
            ValueRef::Integer(integer) => Self::Integer(integer),
            ValueRef::Real(real) => Self::Real(real),
            ValueRef::Text(text) => Self::Text(text.into()),
            ValueRef::Blob(blob) => Self::Blob(blob.into()),
        }
    }
}

/// A row before or after a commit, from [`RowChange`](crate::RowChange).
///
/// It has every column but the virtual generated ones, which are not stored.
#[derive(Clone, PartialEq)]
pub struct RowValues {
    columns: Arc<[Name]>,
    values: Box<[Value]>,
}

impl RowValues {
    pub(crate) fn new(columns: Arc<[Name]>, values: Box<[Value]>) -> Self {
        Self { columns, values }
    }

    /// A column's value as a Rust type, like rusqlite's `Row::get`. ASCII case is ignored.
    ///
    /// # Errors
    /// As rusqlite gives them: for a column that is not there, and for a value of another type.
    pub fn get<T: FromSql>(&self, column: &str) -> rusqlite::Result<T> {
        let index = self.columns.iter().position(|it| it.is(column));
        let index = index.ok_or_else(|| rusqlite::Error::InvalidColumnName(column.into()))?;
        let value = self.values[index].as_ref();
        T::column_result(value).map_err(|error| match error {
            FromSqlError::InvalidType => {
                rusqlite::Error::InvalidColumnType(index, column.into(), value.data_type())
            }
            FromSqlError::OutOfRange(integer) => {
                rusqlite::Error::IntegralValueOutOfRange(index, integer)
            }
            other => {
                rusqlite::Error::FromSqlConversionFailure(index, value.data_type(), other.into())
            }
        })
    }

    pub(crate) fn column(&self, index: usize) -> (&str, ValueRef<'_>) {
        (&self.columns[index], self.values[index].as_ref())
    }

    /// Each column's name and value, in the order of the table's definition.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, ValueRef<'_>)> {
        let names = self.columns.iter().map(|it| &**it);
        names.zip(self.values.iter().map(Value::as_ref))
    }

    /// Unlike `==`, this tells 0.0 from -0.0.
    pub(crate) fn is_identical(&self, other: &Self) -> bool {
        let is_same = |pair| match pair {
            (&Value::Real(ours), &Value::Real(theirs)) => ours.to_bits() == theirs.to_bits(),
            _ => true,
        };
        self == other && self.values.iter().zip(&other.values).all(is_same)
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        let contents = self
            .values
            .iter()
            .filter_map(|it| it.as_ref().as_bytes().ok());
        size_of_val(&*self.values) + contents.map(<[u8]>::len).sum::<usize>()
    }
}

impl fmt::Debug for RowValues {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for (column, value) in self.iter() {
            match value {
                ValueRef::Text(text) => map.entry(&column, &String::from_utf8_lossy(text)),
                _ => map.entry(&column, &value),
            };
        }
        map.finish()
    }
}
