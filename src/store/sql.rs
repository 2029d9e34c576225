//! The little that the store needs of SQL, in the same form for every back end.
//!
//! Every column is a 64-bit integer or text, and placeholders are `?1`, `?2`….

// These are `pub` only because a sealed trait names them.
#![allow(missing_debug_implementations)]

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use super::Store;
use super::tracker::Tracker;
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub enum Param<'a> {
    Int(Option<i64>),
    Text(Option<&'a str>),
    /// An array, for the statements of a back end that has them.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Texts(&'a [Option<&'a str>]),
}

pub type EachRow<'a> = &'a mut (dyn FnMut(&mut Fields<'_>) -> Result<ControlFlow<()>> + Send);

/// A connection inside a transaction.
pub trait Sql: Tracker {
    /// Gives the number of rows changed.
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64>;

    fn query(&mut self, sql: &str, params: &[Param<'_>], each: EachRow<'_>) -> Result<()>;

    /// Like `query`, for a result that may all be in memory at once.
    fn query_bounded(&mut self, sql: &str, params: &[Param<'_>], each: EachRow<'_>) -> Result<()> {
        self.query(sql, params, each)
    }

    fn script(&mut self, sql: &str) -> Result<()>;

    /// Tells the store that these statements reach from every other, even from a copy of it. It does
    /// not fail for lack of a store.
    fn identity(&mut self) -> Result<String>;
}

pub trait Row {
    fn int(&self, column: usize) -> Result<Option<i64>>;

    fn text(&self, column: usize) -> Result<Option<Cow<'_, str>>>;
}

/// A row that is read from left to right.
pub struct Fields<'a> {
    row: &'a dyn Row,
    column: usize,
}

impl<'a> Fields<'a> {
    pub fn new(row: &'a dyn Row) -> Self {
        Self { row, column: 0 }
    }

    pub fn get<T: Field>(&mut self) -> Result<T> {
        self.column += 1;
        let value = T::read(self.row, self.column - 1)?;
        value.ok_or_else(|| Error::damaged("a value is missing or out of range"))
    }
}

pub trait Field: Sized {
    fn read(row: &dyn Row, column: usize) -> Result<Option<Self>>;
}

impl Field for String {
    fn read(row: &dyn Row, column: usize) -> Result<Option<Self>> {
        Ok(row.text(column)?.map(Cow::into_owned))
    }
}

impl Field for bool {
    fn read(row: &dyn Row, column: usize) -> Result<Option<Self>> {
        Ok(row.int(column)?.map(|it| it != 0))
    }
}

impl<T: Field> Field for Option<T> {
    fn read(row: &dyn Row, column: usize) -> Result<Option<Self>> {
        T::read(row, column).map(Some)
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn read(row: &dyn Row, column: usize) -> Result<Option<Self>> {
                Ok(row.int(column)?.and_then(|it| it.try_into().ok()))
            }
        }

        impl From<$type> for Param<'_> {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }

        impl From<Option<$type>> for Param<'_> {
            fn from(value: Option<$type>) -> Self {
                Self::Int(value.map(|it| it.try_into().unwrap_or(i64::MAX)))
            }
        }
    )*};
}
integers!(i32, i64, u32, u64, usize);

impl From<bool> for Param<'_> {
    fn from(value: bool) -> Self {
        Self::Int(Some(value.into()))
    }
}

impl<'a> From<&'a str> for Param<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

impl<'a> From<&'a String> for Param<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(Some(text))
    }
}

impl<'a> From<Option<&'a str>> for Param<'a> {
    fn from(text: Option<&'a str>) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a Option<String>> for Param<'a> {
    fn from(text: &'a Option<String>) -> Self {
        Self::Text(text.as_deref())
    }
}

macro_rules! params {
    ($($value:expr),* $(,)?) => {
        &[$($crate::store::sql::Param::from($value)),*]
    };
}
pub(super) use params;

/// A transaction of a store.
pub(crate) struct Tx<'a> {
    pub(super) sql: &'a mut dyn Sql,
    pub(super) store: &'a Store,
}

impl<'a> Tx<'a> {
    pub(super) fn new(sql: &'a mut dyn Sql, store: &'a Store) -> Self {
        Self { sql, store }
    }

    pub(super) fn skew(&self) -> i64 {
        self.store.skew.load(Ordering::SeqCst)
    }

    pub(super) fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64> {
        self.sql.execute(sql, params)
    }

    pub(super) fn all<T: Send>(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
        read: impl Fn(&mut Fields<'_>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.sql.query_bounded(sql, params, &mut |fields| {
            all.push(read(fields)?);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(all)
    }

    /// For a query of one row at most.
    pub(super) fn one<T: Send>(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
        read: impl Fn(&mut Fields<'_>) -> Result<T> + Sync,
    ) -> Result<Option<T>> {
        Ok(self.all(sql, params, read)?.pop())
    }

    /// For a query that always gives one row.
    pub(super) fn value<T: Field + Send>(&mut self, sql: &str, params: &[Param<'_>]) -> Result<T> {
        let value = self.one(sql, params, |fields| fields.get())?;
        value.ok_or_else(|| Error::damaged("a row is missing"))
    }
}
