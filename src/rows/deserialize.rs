//! Rows as any type that serde can make.

use std::fmt;

use rusqlite::types::ValueRef;
use serde::de::value::SeqDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use super::from_row::{Fields, expect_columns};
use crate::change::RowValues;
use crate::error::{Error, Result};

impl RowValues {
    /// The values as a struct whose fields are named like the columns, or as a map or a tuple.
    ///
    /// # Errors
    /// [`Error::BadColumn`] if a field has no column, or a value does not fit its field.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T> {
        deserialize(self)
    }
}

pub(crate) fn deserialize<T: DeserializeOwned>(row: &dyn Fields) -> Result<T> {
    let columns = Columns {
        row,
        fields: &[],
        next: 0,
    };
    T::deserialize(columns).map_err(|problem| match problem {
        Problem::Named(error) => error,
        // A type that takes the whole row at once does not say which column it has refused.
        Problem::Unnamed(problem) => Error::column(
            &Vec::from_iter((0..row.count()).map(|it| row.name(it))).join(", "),
            problem,
        ),
    })
}

/// serde makes errors where the column is not known, and each is given its name on the way up.
#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("{0}")]
    Unnamed(String),
    #[error(transparent)]
    Named(Error),
}

type Outcome<T> = Result<T, Problem>;

impl de::Error for Problem {
    fn custom<T: fmt::Display>(problem: T) -> Self {
        Self::Unnamed(problem.to_string())
    }

    fn missing_field(field: &'static str) -> Self {
        Self::Named(Error::column(field, "the row has no such column"))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::Named(Error::column(field, "the row has two columns of that name"))
    }

    fn unknown_field(field: &str, _: &'static [&'static str]) -> Self {
        Self::Named(Error::column(field, "the type has no such field"))
    }
}

struct Columns<'a> {
    row: &'a dyn Fields,
    /// Those of the struct that is being made.
    fields: &'static [&'static str],
    next: usize,
}

impl<'a> Columns<'a> {
    fn take<T>(&mut self, read: impl FnOnce(Cell<'a>) -> Outcome<T>) -> Outcome<T> {
        self.next += 1;
        read(Cell(self.row.value(self.next - 1))).map_err(|problem| match problem {
            Problem::Unnamed(problem) => {
                Problem::Named(Error::column(self.row.name(self.next - 1), problem))
            }
            named => named,
        })
    }

    fn take_only<T>(mut self, read: impl FnOnce(Cell<'a>) -> Outcome<T>) -> Outcome<T> {
        expect_columns(self.row, 1).map_err(Problem::Named)?;
        self.take(read)
    }
}

/// A plain value takes a row of one column.
macro_rules! from_the_only_column {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
            self.take_only(|cell| cell.$method(visitor))
        }
    )*};
}

impl<'de> Deserializer<'de> for Columns<'_> {
    type Error = Problem;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_map(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        visitor.visit_map(Self { fields, ..self })
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_seq(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Outcome<V::Value> {
        expect_columns(self.row, length).map_err(Problem::Named)?;
        visitor.visit_seq(self)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        length: usize,
        visitor: V,
    ) -> Outcome<V::Value> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        self.take_only(|cell| cell.deserialize_enum(name, variants, visitor))
    }

    from_the_only_column! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_u8
        deserialize_u16 deserialize_u32 deserialize_u64 deserialize_f32 deserialize_f64 deserialize_char
        deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf deserialize_option
    }

    forward_to_deserialize_any! { unit unit_struct map identifier ignored_any }
}

impl<'de> de::MapAccess<'de> for Columns<'_> {
    type Error = Problem;

    /// SQL ignores the case of names, so a field does too unless another fits exactly.
    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Outcome<Option<K::Value>> {
        let column = (self.next < self.row.count()).then(|| self.row.name(self.next));
        let key = column.map(|column| {
            let field = self
                .fields
                .iter()
                .find(|it| it.eq_ignore_ascii_case(column));
            field
                .filter(|_| !self.fields.contains(&column))
                .map_or(column, |it| it)
        });
        key.map(|key| seed.deserialize(key.into_deserializer()))
            .transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Outcome<V::Value> {
        self.take(|cell| seed.deserialize(cell))
    }
}

impl<'de> de::SeqAccess<'de> for Columns<'_> {
    type Error = Problem;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Outcome<Option<T::Value>> {
        let has_more = self.next < self.row.count();
        has_more
            .then(|| self.take(|cell| seed.deserialize(cell)))
            .transpose()
    }
}

struct Cell<'a>(ValueRef<'a>);

impl<'de> Deserializer<'de> for Cell<'_> {
    type Error = Problem;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.0 {
            ValueRef::Null => visitor
                .visit_unit()
                .map_err(|_: Problem| de::Error::custom("it is NULL, and its field is no Option")),
            ValueRef::Integer(integer) => visitor.visit_i64(integer),
            ValueRef::Real(real) => visitor.visit_f64(real),
            ValueRef::Text(text) => {
                visitor.visit_str(str::from_utf8(text).map_err(de::Error::custom)?)
            }
            ValueRef::Blob(blob) => visitor.visit_bytes(blob),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.0 {
            ValueRef::Integer(integer) => visitor.visit_bool(integer != 0),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.0 {
            ValueRef::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    /// `Vec<u8>` and arrays of bytes ask for a sequence.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.0 {
            ValueRef::Blob(blob) => {
                SeqDeserializer::new(blob.iter().copied()).deserialize_any(visitor)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Outcome<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Outcome<V::Value> {
        match self.0.as_str() {
            Ok(variant) => visitor.visit_enum(variant.into_deserializer()),
            Err(_) => self.deserialize_any(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit unit_struct
        tuple_struct map struct identifier
    }
}
