//! Turns Rust values into a statement's parameters, and rows into Rust values.

#[cfg(feature = "serde")]
mod deserialize;
mod from_row;
mod parameters;

#[cfg(feature = "serde")]
pub(crate) use deserialize::deserialize;
pub use from_row::FromRow;
pub(crate) use from_row::{Fields, field};
pub use parameters::Parameters;
pub(crate) use parameters::{Parameter, Visit};

use rusqlite::Connection;

use crate::error::Result;

/// Runs a statement, and gives up to `most` of its rows.
pub(crate) fn select<T>(
    conn: &Connection,
    sql: &str,
    parameters: &dyn Parameters,
    most: usize,
    read: fn(&dyn Fields) -> Result<T>,
) -> Result<Vec<T>> {
    let mut rows = Vec::new();
    for_each(conn, sql, parameters, &mut |row| {
        rows.push(read(row)?);
        Ok(rows.len() < most)
    })?;
    Ok(rows)
}

/// `each` tells whether to go on. This is not generic, so that it is compiled only once.
fn for_each(
    conn: &Connection,
    sql: &str,
    parameters: &dyn Parameters,
    each: &mut dyn FnMut(&dyn Fields) -> Result<bool>,
) -> Result<()> {
    let mut statement = conn.prepare_cached(sql)?;
    parameters::bind(&mut statement, parameters)?;
    let mut rows = statement.raw_query();
    let error = loop {
        match rows.next() {
            Ok(Some(row)) if each(row)? => {}
            Ok(_) => return Ok(()),
            Err(error) => break error,
        }
    };
    drop(rows);
    Err(parameters::blame(
        conn,
        (sql, &statement),
        parameters,
        error,
    ))
}
