//! Unresolved dead letters and failed jobs, as an operator searches them: newest first, and without
//! their payloads.

use serde::Serialize;

use super::dead_letters::{self, LetterRow};
use super::{cursors, jobs};
use crate::error::Result;
use crate::store::sql::{Fields, Param, params};
use crate::store::{Tx, time};

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    DeadLetters,
    Jobs,
}

/// A row must meet every condition that is given.
#[derive(Default)]
pub(crate) struct Search {
    /// A consumer or a queue.
    pub source: Option<String>,
    pub id: Option<u64>,
    /// A part of the error, name, key or payload, in any case of the ASCII letters.
    pub text: Option<String>,
}

/// One failure of a row. If the row fails again, that is another.
#[derive(Serialize)]
pub(crate) struct Occurrence {
    pub id: u64,
    pub source: String,
    pub failed_at: String,
}

#[derive(Serialize)]
pub(crate) struct Summary {
    #[serde(flatten)]
    occurrence: Occurrence,
    name: String,
    key: Option<String>,
    error: String,
    is_replaying: bool,
}

/// What the two tables call the same things.
struct Columns {
    table: &'static str,
    /// Which of its rows are failures.
    condition: String,
    /// The id, written so that the search goes by the best index.
    order: &'static str,
    source: &'static str,
    failed_at: &'static str,
    name: &'static str,
    key: String,
    status: &'static str,
}

impl Kind {
    fn columns(self, tx: &Tx<'_>) -> Columns {
        match self {
            Self::DeadLetters => Columns {
                table: "rowwatch_dead_letters",
                condition: "status != 'resolved'".into(),
                order: "id",
                source: "consumer",
                failed_at: "error_at",
                name: "type",
                key: tx.syntax().column("key"),
                status: "status",
            },
            Self::Jobs => Columns {
                table: "rowwatch_jobs",
                condition: format!("{} AND state = 'failed'", jobs::of_each_queue(tx)),
                // Going by the id itself would read every completed job.
                order: "id + 0",
                source: "queue",
                failed_at: "finished_at",
                name: "name",
                key: "dedup_key".into(),
                status: "state",
            },
        }
    }
}

impl Search {
    pub fn count(&self, tx: &mut Tx<'_>, kind: Kind) -> Result<u64> {
        self.with_rows(&kind.columns(tx), u64::MAX, |rows, params| {
            tx.value(&format!("SELECT count(*) FROM {rows}"), params)
        })
    }

    pub fn occurrences(
        &self,
        tx: &mut Tx<'_>,
        kind: Kind,
        before: u64,
        limit: usize,
    ) -> Result<Vec<Occurrence>> {
        let columns = kind.columns(tx);
        self.with_page(&columns, before, limit, |page, params| {
            let sql = format!(
                "SELECT id, {}, {} FROM {page}",
                columns.source, columns.failed_at
            );
            tx.all(&sql, params, Occurrence::read)
        })
    }

    pub fn summaries(
        &self,
        tx: &mut Tx<'_>,
        kind: Kind,
        before: u64,
        limit: usize,
    ) -> Result<Vec<Summary>> {
        let columns = kind.columns(tx);
        let Columns {
            source,
            failed_at,
            name,
            key,
            status,
            ..
        } = &columns;
        self.with_page(&columns, before, limit, |page, params| {
            let sql = format!(
                "SELECT id, {source}, {failed_at}, {name}, {key}, error, {status} FROM {page}"
            );
            tx.all(&sql, params, |fields| {
                Ok(Summary {
                    occurrence: Occurrence::read(fields)?,
                    name: fields.get()?,
                    key: fields.get()?,
                    error: fields.get::<Option<String>>()?.unwrap_or_default(),
                    is_replaying: fields.get::<String>()? == "replaying",
                })
            })
        })
    }

    /// Like `with_rows`, for the newest. Only their ids are sorted, and not the whole rows.
    fn with_page<T>(
        &self,
        columns: &Columns,
        before: u64,
        limit: usize,
        run: impl FnOnce(&str, &[Param<'_>]) -> Result<T>,
    ) -> Result<T> {
        let Columns { table, order, .. } = columns;
        self.with_rows(columns, before, |rows, params| {
            let ids =
                format!("SELECT id AS chosen FROM {rows} ORDER BY {order} DESC LIMIT {limit}");
            run(
                &format!("({ids}) AS page JOIN {table} ON id = chosen ORDER BY chosen DESC"),
                params,
            )
        })
    }

    /// Gives `run` what follows FROM. A condition that is not given is left out, so that an index
    /// can serve the others.
    fn with_rows<T>(
        &self,
        columns: &Columns,
        before: u64,
        run: impl FnOnce(&str, &[Param<'_>]) -> Result<T>,
    ) -> Result<T> {
        let Columns {
            table,
            condition,
            order,
            source,
            name,
            key,
            ..
        } = columns;
        let mut sql = format!("{table} WHERE {condition} AND {order} < ?1");
        let mut params = vec![Param::from(before)];
        if let Some(id) = self.id {
            params.push(id.into());
            sql += &format!(" AND id = ?{}", params.len());
        }
        if let Some(wanted) = &self.source {
            params.push(wanted.into());
            sql += &format!(" AND {source} = ?{}", params.len());
        }
        let pattern = self.text.as_deref().map(containing);
        if let Some(pattern) = &pattern {
            params.push(pattern.into());
            let tests = ["error", name, key, "payload"]
                .map(|it| format!("lower({it}) LIKE lower(?{}) ESCAPE '!'", params.len()));
            sql += &format!(" AND ({})", tests.join(" OR "));
        }
        run(&sql, &params)
    }
}

impl Occurrence {
    fn read(fields: &mut Fields<'_>) -> Result<Self> {
        Ok(Self {
            id: fields.get()?,
            source: fields.get()?,
            failed_at: time::text(fields.get::<Option<i64>>()?.unwrap_or(0)),
        })
    }
}

/// A pattern for LIKE in which no character of `text` is special.
fn containing(text: &str) -> String {
    let escaped = text
        .replace('!', "!!")
        .replace('%', "!%")
        .replace('_', "!_");
    format!("%{escaped}%")
}

/// Gives `false` if the letter is gone or resolved, or has failed at another time.
pub(crate) fn replay_letter(tx: &mut Tx<'_>, id: u64, failed_at: i64) -> Result<bool> {
    cursors::nudge(tx)?;
    let sql = "UPDATE rowwatch_dead_letters SET status = 'replaying' WHERE id = ?1 AND error_at = ?2 AND status != 'resolved'";
    Ok(tx.execute(sql, params![id, failed_at])? > 0)
}

/// Gives `false` in the same cases as [`replay_letter`].
pub(crate) fn delete_letter(tx: &mut Tx<'_>, id: u64, failed_at: i64) -> Result<bool> {
    let sql = "DELETE FROM rowwatch_dead_letters WHERE id = ?1 AND error_at = ?2 AND status != 'resolved'";
    Ok(tx.execute(sql, params![id, failed_at])? > 0)
}

/// In any status, for showing it whole.
pub(crate) fn letter(tx: &mut Tx<'_>, id: u64) -> Result<Option<LetterRow>> {
    let next = dead_letters::list(tx, id.saturating_sub(1), 1)?.pop();
    Ok(next.filter(|it| it.id == id))
}
