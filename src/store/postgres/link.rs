//! The store's SQL on a connection or a transaction of the `postgres` crate.

use std::borrow::Cow;
use std::collections::HashMap;

use postgres::fallible_iterator::FallibleIterator;
use postgres::types::{ToSql, Type};
use postgres::{GenericClient, Statement};

use super::runtime::off_runtime;
use super::tracking;
use crate::error::Result;
use crate::store::Problem;
use crate::store::sql::{EachRow, Fields, Param, Row, Sql};
use crate::store::tracker::{Amendment, Bookmark, Recording, Tracker};

/// Queries with many filters each have a text of their own.
const MAX_STATEMENTS: usize = 256;

pub(in crate::store) struct Link<'a, C> {
    pub client: &'a mut C,
    /// `None` on the program's own connection and behind a pooler, where we leave no statement.
    pub statements: Option<&'a mut HashMap<String, Statement>>,
}

impl<C: GenericClient + Send> Link<'_, C> {
    fn prepared(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Option<Statement>> {
        let Some(statements) = &mut self.statements else {
            return Ok(None);
        };
        if !statements.contains_key(sql) {
            if statements.len() == MAX_STATEMENTS {
                statements.clear();
            }
            let types: Vec<Type> = params.iter().map(|it| typed(it).1).collect();
            statements.insert(
                sql.to_owned(),
                self.client.prepare_typed(&with_dollars(sql), &types)?,
            );
        }
        Ok(statements.get(sql).cloned())
    }
}

impl<C: GenericClient + Send> Sql for Link<'_, C> {
    fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64> {
        off_runtime(|| {
            Ok(match self.prepared(sql, params)? {
                Some(statement) => self.client.execute(
                    &statement,
                    &Vec::from_iter(params.iter().map(|it| typed(it).0)),
                )?,
                None => self.client.execute_typed(
                    &with_dollars(sql),
                    &Vec::from_iter(params.iter().map(typed)),
                )?,
            })
        })
    }

    fn query(&mut self, sql: &str, params: &[Param<'_>], each: EachRow<'_>) -> Result<()> {
        off_runtime(|| {
            let mut rows = match self.prepared(sql, params)? {
                Some(statement) => self
                    .client
                    .query_raw(&statement, params.iter().map(|it| typed(it).0))?,
                None => self
                    .client
                    .query_typed_raw(&with_dollars(sql), params.iter().map(typed))?,
            };
            while let Some(row) = rows.next()?
                && each(&mut Fields::new(&row))?.is_continue()
            {}
            Ok(())
        })
    }

    /// Enters the client's runtime once, instead of for each row.
    fn query_bounded(&mut self, sql: &str, params: &[Param<'_>], each: EachRow<'_>) -> Result<()> {
        let rows = off_runtime(|| -> Result<_> {
            Ok(match self.prepared(sql, params)? {
                Some(statement) => self.client.query(
                    &statement,
                    &Vec::from_iter(params.iter().map(|it| typed(it).0)),
                )?,
                None => self.client.query_typed(
                    &with_dollars(sql),
                    &Vec::from_iter(params.iter().map(typed)),
                )?,
            })
        })?;
        for row in rows {
            if each(&mut Fields::new(&row))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(off_runtime(|| self.client.batch_execute(sql))?)
    }

    /// A standby has the identity of its primary.
    fn identity(&mut self) -> Result<String> {
        let sql = "SELECT concat_ws(' ', system_identifier, current_database(), to_regclass('rowwatch_meta')::oid) \
                   FROM pg_control_system()";
        Ok(off_runtime(|| self.client.query_typed_one(sql, &[]))?.try_get(0)?)
    }
}

impl<C: GenericClient + Send> Tracker for Link<'_, C> {
    fn track(&mut self, table: &str, amendment: Amendment<'_>) -> Result<()> {
        off_runtime(|| tracking::track(self.client, table, amendment))
    }

    fn untrack(&mut self, table: &str) -> Result<bool> {
        off_runtime(|| tracking::untrack(self.client, table))
    }

    fn recording(&mut self, table: &str) -> Result<Option<Recording>> {
        off_runtime(|| tracking::recording(self.client, table))
    }

    fn recordings(&mut self) -> Result<Vec<(String, Recording)>> {
        off_runtime(|| tracking::recordings(self.client))
    }

    fn user_tables(&mut self) -> Result<Vec<(String, bool)>> {
        off_runtime(|| tracking::user_tables(self.client))
    }

    fn count_rows(&mut self, table: &str) -> Result<u64> {
        off_runtime(|| tracking::count_rows(self.client, table))
    }

    fn snapshot_part(&mut self, table: &str, bookmark: &mut Bookmark) -> Result<u64> {
        off_runtime(|| tracking::snapshot_part(self.client, table, bookmark))
    }

    fn tracking_problems(&mut self) -> Result<Vec<Problem>> {
        off_runtime(|| tracking::problems(self.client))
    }

    fn tables_with_triggers(&mut self) -> Result<Vec<String>> {
        off_runtime(|| tracking::tables_with_triggers(self.client))
    }
}

impl Row for postgres::Row {
    fn int(&self, column: usize) -> Result<Option<i64>> {
        Ok(self.try_get(column)?)
    }

    fn text(&self, column: usize) -> Result<Option<Cow<'_, str>>> {
        Ok(self.try_get::<_, Option<&str>>(column)?.map(Cow::from))
    }
}

fn typed<'a>(param: &'a Param<'_>) -> (&'a (dyn ToSql + Sync), Type) {
    match param {
        Param::Int(int) => (int, Type::INT8),
        Param::Text(text) => (text, Type::TEXT),
        Param::Texts(texts) => (texts, Type::TEXT_ARRAY),
    }
}

/// The store's SQL has a question mark only in placeholders.
fn with_dollars(sql: &str) -> String {
    sql.replace('?', "$")
}
