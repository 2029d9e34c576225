//! What the closures of `read`, `write` and `live` are given.

use std::fmt;
use std::ops::Deref;

use rusqlite::types::FromSql;
use rusqlite::{CachedStatement, Connection, Params, Row, Statement};

use super::audit::Audit;
use crate::error::Result;
use crate::rows::{self, FromRow, Parameters};

/// An open transaction of a [`Database`](crate::Database). It derefs to a [`Connection`], and ends
/// when the closure returns.
///
/// Its own methods go from SQL to Rust values in one line. They cache their statements, and their
/// errors name the [parameter](crate::Error::BadParameter) or the [column](crate::Error::BadColumn)
/// that is wrong.
///
/// ```
/// # let db = rowwatch::Database::open_in_memory()?;
/// db.transaction(|tx| {
///     tx.execute("CREATE TABLE todos (id INTEGER PRIMARY KEY, title)", [])?;
///     let id: i64 = tx.value("INSERT INTO todos (title) VALUES (?) RETURNING id", ["sow"])?;
///     let title: Option<String> = tx.row("SELECT title FROM todos WHERE id = ?", [id])?;
///     let all: Vec<(i64, String)> = tx.list("SELECT id, title FROM todos", [])?;
///     assert_eq!(all, [(id, title.unwrap())]);
///     Ok(())
/// })?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
pub struct Transaction<'a>(pub(super) &'a Connection, pub(super) Option<&'a Audit>);

impl Transaction<'_> {
    /// Every row of a statement.
    pub fn list<T: FromRow>(&self, sql: &str, parameters: impl Parameters) -> Result<Vec<T>> {
        rows::select(
            self.for_statement(),
            sql,
            &parameters,
            usize::MAX,
            T::from_fields,
        )
    }

    /// The first row of a statement, if it has one.
    pub fn row<T: FromRow>(&self, sql: &str, parameters: impl Parameters) -> Result<Option<T>> {
        Ok(rows::select(self.for_statement(), sql, &parameters, 1, T::from_fields)?.pop())
    }

    /// The first column of the first row, such as a count.
    ///
    /// # Errors
    /// Without a row, the error is rusqlite's `QueryReturnedNoRows`.
    pub fn value<T: FromSql>(&self, sql: &str, parameters: impl Parameters) -> Result<T> {
        let value = rows::select(self.for_statement(), sql, &parameters, 1, |row| {
            rows::field(row, 0)
        })?
        .pop();
        Ok(value.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
    }
}

/// These do what the methods of [`Connection`] do. A live query that uses no others is known to
/// depend only on the tables and views that its statements name.
impl Transaction<'_> {
    /// See [`Connection::prepare`].
    pub fn prepare(&self, sql: &str) -> rusqlite::Result<Statement<'_>> {
        self.for_statement().prepare(sql)
    }

    /// See [`Connection::prepare_cached`].
    pub fn prepare_cached(&self, sql: &str) -> rusqlite::Result<CachedStatement<'_>> {
        self.for_statement().prepare_cached(sql)
    }

    /// See [`Connection::query_row`].
    pub fn query_row<T, P, F>(&self, sql: &str, params: P, f: F) -> rusqlite::Result<T>
    where
        P: Params,
        F: FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    {
        self.for_statement().query_row(sql, params, f)
    }

    /// See [`Connection::query_one`].
    pub fn query_one<T, P, F>(&self, sql: &str, params: P, f: F) -> rusqlite::Result<T>
    where
        P: Params,
        F: FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    {
        self.for_statement().query_one(sql, params, f)
    }

    /// See [`Connection::query_row_and_then`].
    pub fn query_row_and_then<T, E, P, F>(&self, sql: &str, params: P, f: F) -> Result<T, E>
    where
        P: Params,
        F: FnOnce(&Row<'_>) -> Result<T, E>,
        E: From<rusqlite::Error>,
    {
        self.for_statement().query_row_and_then(sql, params, f)
    }

    fn for_statement(&self) -> &Connection {
        self.1.inspect(|it| it.note_statement());
        self.0
    }
}

#[cfg(feature = "serde")]
impl Transaction<'_> {
    /// Like [`list`](Self::list), for a struct whose fields are named like the columns, or any
    /// other type that is `Deserialize`.
    ///
    /// ```
    /// #[derive(serde::Deserialize)]
    /// struct Todo {
    ///     title: String,
    ///     done: bool,
    /// }
    ///
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// let todos: Vec<Todo> = db.snapshot(|tx| tx.list_as("SELECT 'sow' AS title, 1 AS done", []))?;
    /// assert!(todos[0].title == "sow" && todos[0].done);
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn list_as<T: serde::de::DeserializeOwned>(
        &self,
        sql: &str,
        parameters: impl Parameters,
    ) -> Result<Vec<T>> {
        rows::select(
            self.for_statement(),
            sql,
            &parameters,
            usize::MAX,
            rows::deserialize,
        )
    }

    /// Like [`row`](Self::row), for any type that is `Deserialize`.
    pub fn row_as<T: serde::de::DeserializeOwned>(
        &self,
        sql: &str,
        parameters: impl Parameters,
    ) -> Result<Option<T>> {
        Ok(rows::select(self.for_statement(), sql, &parameters, 1, rows::deserialize)?.pop())
    }
}

impl Deref for Transaction<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        self.1.inspect(|it| it.note_escape());
        self.0
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction").field(&self.0).finish()
    }
}

/// Rolls back whatever is open when it is dropped.
pub(super) struct RollbackGuard<'a>(pub &'a Connection);

impl Drop for RollbackGuard<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit()
            && let Err(error) = run(self.0, "ROLLBACK")
        {
            log::error!("cannot roll back: {error}");
        }
    }
}

pub(super) fn run(conn: &Connection, sql: &str) -> rusqlite::Result<()> {
    conn.prepare_cached(sql)?.raw_execute().map(drop)
}
