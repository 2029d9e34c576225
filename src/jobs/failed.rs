//! Acts on a failed job only if its failure is the one that an operator has seen.

use super::ledger;
use super::record::Record;
use crate::error::Result;
use crate::store::Tx;
use crate::store::tables::jobs::State;

/// Gives the ids of the job and of the children that were retried with it, or none.
pub(crate) fn retry(tx: &mut Tx<'_>, id: u64, failed_at: i64) -> Result<Vec<u64>> {
    lock(tx, id, failed_at)?.map_or(Ok(Vec::new()), |record| ledger::retry(tx, record))
}

pub(crate) fn delete(tx: &mut Tx<'_>, id: u64, failed_at: i64) -> Result<bool> {
    let record = lock(tx, id, failed_at)?;
    record.map_or(Ok(false), |it| ledger::remove(tx, &it.row).map(|()| true))
}

fn lock(tx: &mut Tx<'_>, id: u64, failed_at: i64) -> Result<Option<Record>> {
    let is_as_seen =
        |it: &Record| it.row.state == State::Failed && it.row.finished_at.unwrap_or(0) == failed_at;
    Ok(ledger::lock(tx, id)?.filter(is_as_seen))
}
