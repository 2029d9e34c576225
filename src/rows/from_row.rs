//! Rows as tuples and as single values.

use rusqlite::Row;
use rusqlite::types::{FromSql, FromSqlError, Value, ValueRef};

use crate::change::RowValues;
use crate::error::{Error, Result};

/// The columns of a row, whether a statement or the WAL has given it.
pub trait Fields {
    fn count(&self) -> usize;

    fn name(&self, index: usize) -> &str;

    fn value(&self, index: usize) -> ValueRef<'_>;
}

pub trait Sealed: Sized {
    fn from_fields(row: &dyn Fields) -> Result<Self>;
}

/// What a row can become: a tuple of up to 16 values of any [`FromSql`] types, with one for each
/// column. A row of one column can also become a plain number, `bool`, `String` or `Vec<u8>`, or an
/// `Option` of one.
///
/// With the feature `serde`, the methods whose names end in `_as` give any type that is
/// `Deserialize`.
#[diagnostic::on_unimplemented(
    note = "use a tuple, or the method that ends in `_as` for a `Deserialize` type"
)]
pub trait FromRow: Sealed {}

impl RowValues {
    /// The values as a tuple, in the order of the table's columns.
    ///
    /// # Errors
    /// [`Error::BadColumn`] if a value does not fit its type, or the tuple has another length.
    pub fn to_tuple<T: FromRow>(&self) -> Result<T> {
        T::from_fields(self)
    }
}

impl Fields for Row<'_> {
    fn count(&self) -> usize {
        self.as_ref().column_count()
    }

    fn name(&self, index: usize) -> &str {
        self.as_ref().column_name(index).unwrap_or_default()
    }

    fn value(&self, index: usize) -> ValueRef<'_> {
        self.get_ref(index).unwrap_or(ValueRef::Null)
    }
}

impl Fields for RowValues {
    fn count(&self) -> usize {
        self.iter().len()
    }

    fn name(&self, index: usize) -> &str {
        self.column(index).0
    }

    fn value(&self, index: usize) -> ValueRef<'_> {
        self.column(index).1
    }
}

pub(crate) fn field<T: FromSql>(row: &dyn Fields, index: usize) -> Result<T> {
    let misfit = |error| misfit(row, index, std::any::type_name::<T>(), error);
    T::column_result(row.value(index)).map_err(misfit)
}

fn misfit(row: &dyn Fields, index: usize, wanted: &str, error: FromSqlError) -> Error {
    // `core::option::Option<alloc::string::String>` reads better without its modules.
    let names = wanted
        .split_inclusive(['<', ','])
        .filter_map(|it| it.rsplit("::").next());
    let wanted: String = names.collect();
    let problem = match (error, row.value(index)) {
        (FromSqlError::InvalidType, ValueRef::Null) => {
            format!("it is NULL, and {wanted} is no Option")
        }
        (FromSqlError::InvalidType, value) => {
            format!(
                "its {} value does not fit {wanted}",
                value.data_type().to_string().to_uppercase()
            )
        }
        (error, _) => format!("its value does not fit {wanted}: {error}"),
    };
    Error::column(row.name(index), problem)
}

pub(super) fn expect_columns(row: &dyn Fields, wanted: usize) -> Result<()> {
    let found = row.count();
    let problem = || format!("the row has {found} columns, and its type takes {wanted}");
    match found == wanted {
        true => Ok(()),
        false => Err(Error::column(
            row.name(wanted.min(found.saturating_sub(1))),
            problem(),
        )),
    }
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: FromSql, $($rest: FromSql),*> FromRow for ($first, $($rest),*) {}

        impl<$first: FromSql, $($rest: FromSql),*> Sealed for ($first, $($rest),*) {
            fn from_fields(row: &dyn Fields) -> Result<Self> {
                expect_columns(row, [stringify!($first), $(stringify!($rest)),*].len())?;
                let mut count = 0;
                let mut next = || {
                    count += 1;
                    count - 1
                };
                Ok((field(row, next())?, $(field::<$rest>(row, next())?),*))
            }
        }

        tuples!($($rest)*);
    };
}
tuples!(A B C D E F G H I J K L M N O P);

macro_rules! single_values {
    ($($type:ty),*) => {
        single_values!(@each $($type, Option<$type>),*);
    };
    (@each $($type:ty),*) => {$(
        impl FromRow for $type {}

        impl Sealed for $type {
            fn from_fields(row: &dyn Fields) -> Result<Self> {
                expect_columns(row, 1).and_then(|()| field(row, 0))
            }
        }
    )*};
}
single_values!(
    i8,
    i16,
    i32,
    i64,
    u8,
    u16,
    u32,
    f32,
    f64,
    bool,
    String,
    Vec<u8>,
    Value
);
