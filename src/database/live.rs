//! The ways to start a live query.

use rusqlite::types::FromSql;

use super::Database;
use crate::connections::Transaction;
use crate::error::{Error, Result};
use crate::live::{Live, LiveBuilder, LiveGroup};
use crate::rows::{FromRow, Parameters};

impl Database {
    /// Starts a live query of a statement's rows. It runs now, and again after each commit that may
    /// have changed them. This call does not wait for the first run. See
    /// [the guide](crate::guide::live_queries).
    ///
    /// ```
    /// use rowwatch::Live;
    ///
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute("CREATE TABLE todos (id INTEGER PRIMARY KEY, title, done)", []))?;
    /// let open: Live<Vec<(i64, String)>> = db.live_list("SELECT id, title FROM todos WHERE done = ?", [false])?;
    /// assert_eq!(open.recv()?, []);
    /// db.write(|tx| tx.execute("INSERT INTO todos VALUES (1, 'sow', 0)", []))?;
    /// assert_eq!(open.recv()?, [(1, "sow".into())]);
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn live_list<T: FromRow + Send + 'static>(
        &self,
        sql: &str,
        parameters: impl Parameters + Send + 'static,
    ) -> Result<Live<Vec<T>>> {
        let sql = sql.to_owned();
        self.live(move |tx| tx.list(&sql, &parameters))
    }

    /// Like [`live_list`](Self::live_list), for the first row if there is one.
    pub fn live_row<T: FromRow + Send + 'static>(
        &self,
        sql: &str,
        parameters: impl Parameters + Send + 'static,
    ) -> Result<Live<Option<T>>> {
        let sql = sql.to_owned();
        self.live(move |tx| tx.row(&sql, &parameters))
    }

    /// Like [`live_list`](Self::live_list), for a single [value](Transaction::value) such as a count.
    pub fn live_value<T: FromSql + Send + 'static>(
        &self,
        sql: &str,
        parameters: impl Parameters + Send + 'static,
    ) -> Result<Live<T>> {
        let sql = sql.to_owned();
        self.live(move |tx| tx.value(&sql, &parameters))
    }

    /// Like [`live_list`](Self::live_list), for any type that is `Deserialize`.
    #[cfg(feature = "serde")]
    pub fn live_list_as<T: serde::de::DeserializeOwned + Send + 'static>(
        &self,
        sql: &str,
        parameters: impl Parameters + Send + 'static,
    ) -> Result<Live<Vec<T>>> {
        let sql = sql.to_owned();
        self.live(move |tx| tx.list_as(&sql, &parameters))
    }

    /// Like [`live_row`](Self::live_row), for any type that is `Deserialize`.
    #[cfg(feature = "serde")]
    pub fn live_row_as<T: serde::de::DeserializeOwned + Send + 'static>(
        &self,
        sql: &str,
        parameters: impl Parameters + Send + 'static,
    ) -> Result<Live<Option<T>>> {
        let sql = sql.to_owned();
        self.live(move |tx| tx.row_as(&sql, &parameters))
    }

    /// Starts a live query that is a closure, which may run any number of statements. It runs
    /// again after each commit to what it has read.
    ///
    /// ```
    /// # let db = rowwatch::Database::open_in_memory()?;
    /// # db.write(|tx| tx.execute("CREATE TABLE todos (title TEXT)", []))?;
    /// let heading = db.live(|tx| {
    ///     let count: rowwatch::Result<i64> = tx.value("SELECT count(*) FROM todos", []);
    ///     count.map(|count| format!("{count} to do"))
    /// })?;
    /// assert_eq!(heading.recv()?, "0 to do");
    /// db.write(|tx| tx.execute("INSERT INTO todos VALUES ('water the plants')", []))?;
    /// assert_eq!(heading.recv()?, "1 to do");
    /// # Ok::<(), rowwatch::Error>(())
    /// ```
    pub fn live<T, E>(
        &self,
        query: impl FnMut(&Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<Live<T, E>>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        self.live_builder(query).subscribe()
    }

    /// Prepares a group of live queries whose values always agree, from its first member.
    pub fn live_group<T, E>(
        &self,
        query: impl FnMut(&Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> LiveGroup<'_, (T,), E>
    where
        T: Clone + Send + 'static,
        E: From<Error> + Send + 'static,
    {
        LiveGroup::new(&self.parts.live).with(query)
    }

    /// Prepares a live query with options, or with a callback.
    pub fn live_builder<T, E>(
        &self,
        query: impl FnMut(&Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> LiveBuilder<'_, T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        LiveBuilder::new(&self.parts.live, Box::new(query))
    }
}
