//! The store's operations in PostgreSQL's SQL.

use postgres::error::SqlState;

use super::notify_thread::QUEUE_PREFIX;
use super::{events, numbering, placement};
use crate::error::{Error, Result};
use crate::store::Tx;
use crate::store::operations::{ErrorClass, Operations, Syntax};
use crate::store::schema::FORMAT;
use crate::store::sql::{Param, params};
use crate::store::tables::events::{Content, Page, Selection};
use crate::store::tables::times;

/// Each leads from the format of its index to the next. A released one never changes. An ORM that
/// drops the tables leaves the functions and the sequence, so each script must work over those.
const MIGRATIONS: [&[&str]; FORMAT as usize] = [
    &[
        include_str!("format_1_tables.sql"),
        include_str!("format_1.sql"),
    ],
    &[
        include_str!("format_2_tables.sql"),
        include_str!("format_2.sql"),
        include_str!("format_2_numbering.sql"),
        include_str!("format_2_tracking.sql"),
        include_str!("format_2_new_jobs.sql"),
    ],
    &[
        include_str!("format_3.sql"),
        include_str!("format_3_finished_jobs.sql"),
        include_str!("format_3_numbering.sql"),
        include_str!("format_3_tracking.sql"),
    ],
];

pub(in crate::store) struct PostgresOperations;

impl Operations for PostgresOperations {
    fn syntax(&self) -> &'static Syntax {
        &Syntax {
            // A row of the program's that refers to one of ours then locks out nothing.
            lock_rows: "FOR NO KEY UPDATE",
            lock_free_rows: "FOR NO KEY UPDATE SKIP LOCKED",
            after_limit: "",
            or_ignore: "ON CONFLICT DO NOTHING",
            or_update: |key, assignments| {
                format!("ON CONFLICT ({key}) DO UPDATE SET {assignments}")
            },
            among: |subquery| format!("= ANY (ARRAY({subquery}))"),
            quote: '"',
            key_index: events::key_index,
        }
    }

    fn own_tables(&self, tx: &mut Tx<'_>) -> Result<Vec<String>> {
        // Not `to_regclass`, whose cache may not know of a table created while we waited.
        let sql = "SELECT tablename::text FROM pg_tables \
                   WHERE tablename LIKE 'rowwatch%' AND schemaname = ANY (current_schemas(false))";
        tx.all(sql, &[], |fields| fields.get())
    }

    fn lock_schema(&self, tx: &mut Tx<'_>) -> Result<()> {
        let sql = "SELECT pg_advisory_xact_lock(hashtextextended('rowwatch migration', 0))";
        tx.execute(sql, &[]).map(drop)
    }

    fn migrate(&self, tx: &mut Tx<'_>, from: u32) -> Result<()> {
        placement::prepare_migration(tx, from)?;
        let mut scripts = MIGRATIONS[from as usize..].iter().copied().flatten();
        scripts.try_for_each(|it| tx.sql.script(it))
    }

    fn drop_own_objects(&self, tx: &mut Tx<'_>) -> Result<()> {
        placement::drop_own_objects(tx)
    }

    fn location(&self, tx: &mut Tx<'_>) -> Result<String> {
        placement::location(tx)
    }

    fn size(&self, tx: &mut Tx<'_>) -> Result<u64> {
        tx.value("SELECT pg_database_size(current_database())", &[])
    }

    fn now(&self, tx: &mut Tx<'_>) -> Result<i64> {
        tx.value("SELECT rowwatch_now()", &[])
    }

    fn lock(&self, tx: &mut Tx<'_>, name: &str) -> Result<()> {
        tx.execute(
            "SELECT pg_advisory_xact_lock(rowwatch_key(?1))",
            params![name],
        )
        .map(drop)
    }

    /// There is room for few locks, so a transaction that has taken many takes the whole group
    /// from then on.
    fn lock_member(&self, tx: &mut Tx<'_>, group: &str, name: &str) -> Result<()> {
        let sql = "SELECT pg_advisory_xact_lock(rowwatch_key(CASE WHEN set_config('rowwatch.locks', \
            (concat('0', current_setting('rowwatch.locks', true))::int + 1)::text, true)::int > 256 THEN ?1 ELSE ?2 END))";
        tx.execute(sql, params![group, &format!("{group}:{name}")])
            .map(drop)
    }

    fn await_member(&self, tx: &mut Tx<'_>, group: &str, name: &str) -> Result<()> {
        let sql = "SELECT pg_advisory_xact_lock_shared(rowwatch_key(?1)), pg_advisory_xact_lock(rowwatch_key(?2))";
        tx.execute(sql, params![group, &format!("{group}:{name}")])
            .map(drop)
    }

    fn unless_blocked(
        &self,
        tx: &mut Tx<'_>,
        work: &mut dyn FnMut(&mut Tx<'_>) -> Result<()>,
    ) -> Result<bool> {
        tx.sql
            .script("SAVEPOINT impatient; SET LOCAL lock_timeout = '50ms'")?;
        let (is_done, end) = match work(tx) {
            Ok(()) => (true, "SET LOCAL lock_timeout TO DEFAULT; RELEASE impatient"),
            Err(error) if error.sql_state() == Some(&SqlState::LOCK_NOT_AVAILABLE) => {
                (false, "ROLLBACK TO impatient; RELEASE impatient")
            }
            Err(error) => return Err(error),
        };
        tx.sql.script(end).map(|()| is_done)
    }

    fn may_be_behind(&self, tx: &mut Tx<'_>) -> Result<bool> {
        let sql =
            "SELECT count(*) WHERE current_setting('transaction_isolation') NOT LIKE 'read %'";
        tx.value(sql, &[])
    }

    fn fail_to_serialize(&self, tx: &mut Tx<'_>, cause: &'static str) -> Result<()> {
        tx.sql.script(&format!(
            "DO $$ BEGIN RAISE serialization_failure USING MESSAGE = '{cause}: retry the transaction'; END $$"
        ))
    }

    fn take_journal(&self, tx: &mut Tx<'_>) -> Result<()> {
        numbering::take_journal(tx)
    }

    fn append(&self, tx: &mut Tx<'_>, events: &[&Content]) -> Result<u64> {
        events::append(tx, events)
    }

    fn stage(&self, tx: &mut Tx<'_>, event: &Content) -> Result<()> {
        events::stage(tx, event)
    }

    fn select_events(&self, tx: &mut Tx<'_>, selection: &Selection<'_>) -> Result<Page> {
        events::select(tx, selection)
    }

    fn span(&self, tx: &mut Tx<'_>, since: i64, until: i64) -> Result<Option<(u64, u64)>> {
        times::plain_span(tx, since, until)
    }

    fn delete_events(&self, tx: &mut Tx<'_>, condition: &str, params: &[Param<'_>]) -> Result<u64> {
        tx.execute(
            &format!("DELETE FROM rowwatch_events WHERE {condition}"),
            params,
        )
    }

    fn insert_with_id(
        &self,
        tx: &mut Tx<'_>,
        insert: &str,
        params: &[Param<'_>],
    ) -> Result<Option<u64>> {
        tx.one(&format!("{insert} RETURNING id"), params, |it| it.get())
    }

    fn last_job_id(&self, tx: &mut Tx<'_>) -> Result<u64> {
        tx.value(
            "SELECT last_value - (NOT is_called)::int FROM rowwatch_jobs_id_seq",
            &[],
        )
    }

    fn resume_after_load(&self, tx: &mut Tx<'_>, head: u64, last_job_id: u64) -> Result<()> {
        let last = last_job_id.max(self.last_job_id(tx)?);
        let sql = "SELECT setval('rowwatch_seq', ?1 + 1, false), \
            (SELECT setval('rowwatch_jobs_id_seq', greatest(max(id), ?2) + 1, false) FROM rowwatch_jobs), \
            (SELECT setval('rowwatch_dead_letters_id_seq', max(id)) FROM rowwatch_dead_letters), \
            rowwatch_fold_finished_jobs()";
        tx.execute(sql, params![head, last]).map(drop)
    }

    fn announcements_of_queue(&self, queue: &str) -> Vec<String> {
        vec![format!("{QUEUE_PREFIX}{queue}")]
    }

    fn classify(&self, error: &Error) -> Option<ErrorClass> {
        let Error::Postgres(error) = error else {
            return None;
        };
        let Some(state) = error.code() else {
            let cause = std::error::Error::source(&**error);
            let is_lost = error.is_closed() || cause.is_none_or(|it| it.is::<std::io::Error>());
            return is_lost.then_some(ErrorClass::Temporary);
        };
        match (state, &state.code()[..2]) {
            (&SqlState::INSUFFICIENT_PRIVILEGE | &SqlState::READ_ONLY_SQL_TRANSACTION, _) => {
                Some(ErrorClass::RefusedWrite)
            }
            // Lost connections, deadlocks, a lack of resources, and an operator's doing.
            (&SqlState::LOCK_NOT_AVAILABLE, _) | (_, "08" | "40" | "53" | "57") => {
                Some(ErrorClass::Temporary)
            }
            _ => None,
        }
    }
}

impl Error {
    pub(super) fn sql_state(&self) -> Option<&SqlState> {
        match self {
            Self::Postgres(error) => error.code(),
            _ => None,
        }
    }
}
