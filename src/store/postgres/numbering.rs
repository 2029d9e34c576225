//! Gives the staged changes of tracked tables their numbers, and keeps appends in order with them.

use postgres::types::Type;
use postgres::{Client, Error};

use crate::error::Result;
use crate::store::Tx;
use crate::store::backend::CatchUp;
use crate::store::sql::Param;

/// As `rowwatch_weight` counts: 2,000 small changes, or 4 MB of large ones.
const PART: i64 = 2000;

/// The work in each transaction is bounded, or only reads. A timeout would undo it at every try.
const BEGIN: &str =
    "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE; SET LOCAL statement_timeout = 0";

/// The staged changes of one transaction.
struct Staged {
    xid: i64,
    first: i64,
    last: i64,
    weight: i64,
}

/// Numbers what was committed before the call, a part in each transaction.
pub(super) fn catch_up(client: &mut Client, how: CatchUp) -> Result<(), Error> {
    let outcome = number_staged(client, how);
    match outcome.as_ref().err().and_then(Error::as_db_error) {
        Some(refusal) if how == CatchUp::OnePart => {
            log::warn!(
                "cannot number the changes of tracked tables: {}",
                refusal.message()
            );
            Ok(())
        }
        _ => outcome,
    }
}

fn number_staged(client: &mut Client, how: CatchUp) -> Result<(), Error> {
    let is_helper = how == CatchUp::ForAppend;
    // In format 2, which a reader may find, the function takes nothing and gives nothing.
    let argument = if is_helper { "true" } else { "" };
    let sql = format!("SELECT rowwatch_catch_up({argument})::text = 'true'");
    if !committing(client, |it| it.query_typed_one(&sql, &[])?.try_get(0))? {
        return Ok(());
    }
    let backlog = committing(client, backlog)?;
    let mut rest = &backlog[..];
    while !rest.is_empty() {
        let (part, later) = rest.split_at(part_length(rest));
        match committing(client, |it| number_part(it, part, is_helper))? {
            Some(true) if how != CatchUp::OnePart => rest = later,
            Some(false) if how != CatchUp::OnePart => {}
            _ => break,
        }
    }
    Ok(())
}

fn backlog(client: &mut Client) -> Result<Vec<Staged>, Error> {
    let sql = "SELECT xid, first, last, weight FROM rowwatch_staged_transactions() ORDER BY last";
    let read = |row: &postgres::Row| {
        Ok(Staged {
            xid: row.try_get(0)?,
            first: row.try_get(1)?,
            last: row.try_get(2)?,
            weight: row.try_get(3)?,
        })
    };
    client.query_typed(sql, &[])?.iter().map(read).collect()
}

/// A transaction that is too heavy for a part goes alone, and the server cuts it up.
fn part_length(backlog: &[Staged]) -> usize {
    let mut weight = 0;
    let fitting = backlog.iter().take_while(|it| {
        weight += it.weight;
        weight <= PART
    });
    fitting.count().max(1)
}

/// Whether these transactions are done, or `None` if an append has the journal's lock.
fn number_part(
    client: &mut Client,
    part: &[Staged],
    is_helper: bool,
) -> Result<Option<bool>, Error> {
    let column = |pick: fn(&Staged) -> i64| Vec::from_iter(part.iter().map(pick));
    let row = client.query_typed_one(
        "SELECT rowwatch_number_part($1, $2, $3, $4)",
        &[
            (&column(|it| it.xid), Type::INT8_ARRAY),
            (&column(|it| it.first), Type::INT8_ARRAY),
            (&column(|it| it.last), Type::INT8_ARRAY),
            (&is_helper, Type::BOOL),
        ],
    )?;
    row.try_get(0)
}

fn committing<T>(
    client: &mut Client,
    work: impl FnOnce(&mut Client) -> Result<T, Error>,
) -> Result<T, Error> {
    let outcome = client.batch_execute(BEGIN).and_then(|()| work(client));
    let ended = client.batch_execute(if outcome.is_ok() {
        "COMMIT"
    } else {
        "ROLLBACK"
    });
    outcome.and_then(|value| ended.map(|()| value))
}

/// Keeps others from appending until the transaction ends, and numbers the changes that have come before.
pub(super) fn take_journal(tx: &mut Tx<'_>) -> Result<()> {
    if tx.value("SELECT count(*) WHERE rowwatch_needs_help()", &[])? {
        get_help(tx)?;
    }
    tx.execute("SELECT rowwatch_settle()", &[]).map(drop)
}

/// Has another connection number what others have committed. After the transaction's first append
/// none can, so its own changes would come first, and it fails if they depend on any of those.
pub(super) fn get_help(tx: &mut Tx<'_>) -> Result<()> {
    if !tx.value("SELECT count(*) WHERE rowwatch_holds_journal()", &[])? {
        return tx.store.catch_up_aside();
    }
    let own = format!(
        "{} WHERE xid = pg_current_xact_id_if_assigned()",
        touched(0)
    );
    let own: Vec<String> = tx.all(&own, &[], |fields| fields.get())?;
    let own = Vec::from_iter(own.iter().map(|it| Some(&**it)));
    let clashes = format!(
        "SELECT count(*) FROM ({} WHERE xid >= (SELECT rowwatch_oldest_staged()) INTERSECT SELECT unnest(?1)) it",
        touched(1)
    );
    if !own.is_empty()
        && tx
            .store
            .read_aside(|tx| tx.value(&clashes, &[Param::Texts(&own)]))?
    {
        tx.operations()
            .fail_to_serialize(tx, "an earlier change to a tracked table has no number yet")?;
    }
    Ok(())
}

/// Selects a hash for each thing that a staged change has touched. The hashes of the two sides, 0 and
/// 1, meet if two changes share a key, or if they share a table and one is to all of it.
fn touched(side: u8) -> String {
    let other = 1 - side;
    format!(
        "SELECT DISTINCT md5(regexp_replace(type, '[a-z]+$', '') || thing) FROM rowwatch_staged JOIN LATERAL (VALUES \
            ('key ' || key), ('key ' || (metadata::json ->> 'old_key')), ('all of {other}'), \
            (CASE WHEN type LIKE '%.truncate' OR type LIKE '%.reset' THEN 'all of {side}' END) \
         ) AS it (thing) ON thing IS NOT NULL"
    )
}
