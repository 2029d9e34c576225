//! The claims that a worker holds, and the thread that renews their leases.
//!
//! Renewal has a connection of its own, and passes over a row that is locked. So neither the
//! handlers nor another job can keep it waiting.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use crate::error::Result;
use crate::jobs::lease_expiry::LeaseExpiry;
use crate::jobs::ledger;
use crate::jobs::record::{Claim, Record};
use crate::store::tables::jobs;
use crate::store::{Stop, Store, Tx, time};

/// After a renewal that was not complete. It is well within the grace that an expired lease gets.
const SOON: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default)]
pub(super) struct Leases(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// From the claim until its outcome is committed.
    held: HashMap<Claim, Held>,
    is_dismissed: bool,
}

#[derive(Debug)]
struct Held {
    /// Dropping it tells the handler that it is cancelled.
    cancel: Option<Sender<()>>,
    expiry: LeaseExpiry,
}

#[derive(PartialEq)]
enum Renewal {
    Done,
    /// Someone has locked the row, so nobody can take the job either.
    Passed,
    Lost,
}

impl Leases {
    /// Gives what tells the handler that it is cancelled.
    pub fn add(&self, claim: Claim, expiry: LeaseExpiry) -> Stop {
        let ((cancel, cancelled), mut state) = (Stop::new(), self.0.lock());
        let cancel = Some(cancel).filter(|_| !state.is_dismissed);
        state.held.insert(claim, Held { cancel, expiry });
        cancelled
    }

    pub fn claims(&self) -> Vec<Claim> {
        self.0.lock().held.keys().copied().collect()
    }

    pub fn remove(&self, claims: impl IntoIterator<Item = Claim>) {
        let mut state = self.0.lock();
        claims
            .into_iter()
            .for_each(|it| drop(state.held.remove(&it)));
    }

    /// Tells every handler that it is cancelled. Their leases are still renewed.
    pub fn dismiss(&self) {
        let mut state = self.0.lock();
        state.is_dismissed = true;
        state.held.values_mut().for_each(|it| it.cancel = None);
    }

    /// Runs until the stop.
    pub fn keep_renewed(&self, store: &Store, lease: Duration, stop: &Stop) {
        let mut pause = lease / 3;
        while !stop.sleep(pause) {
            pause = match self.renew(store, lease) {
                Ok(true) => lease / 3,
                Err(error) if error.is_final() => return,
                outcome => {
                    if let (Err(error), true) = (outcome, pause > SOON) {
                        log::warn!(
                            "cannot renew the leases of running jobs, and will try again: {error}"
                        );
                    }
                    SOON.min(lease / 3)
                }
            };
        }
    }

    /// Gives `false` if it has had to pass over one.
    fn renew(&self, store: &Store, lease: Duration) -> Result<bool> {
        let claims = self.claims();
        if claims.is_empty() {
            return Ok(true);
        }
        let (began, renewals) = store.change(|tx| {
            let (began, now) = (Instant::now(), tx.now()?);
            let renewals = claims
                .iter()
                .map(|&it| renew(tx, it, now, time::micros(lease)));
            Ok((began, renewals.collect::<Result<Vec<_>>>()?))
        })?;
        let mut state = self.0.lock();
        for (claim, renewal) in claims.iter().zip(&renewals) {
            match (state.held.get(claim), renewal) {
                (_, Renewal::Lost) => drop(state.held.remove(claim)),
                (Some(held), _) => held.expiry.extend(began + lease),
                (None, _) => {}
            }
        }
        Ok(!renewals.contains(&Renewal::Passed))
    }
}

fn renew(tx: &mut Tx<'_>, claim: Claim, now: i64, lease: i64) -> Result<Renewal> {
    let (row, is_locked_by_us) = match jobs::lock_if_free(tx, claim.id)? {
        Some(row) => (Some(row), true),
        None => (jobs::get(tx, claim.id)?, false),
    };
    match row.map(Record::new).filter(|it| it.holder() == Some(claim)) {
        None => Ok(Renewal::Lost),
        Some(_) if !is_locked_by_us => Ok(Renewal::Passed),
        Some(mut record) => {
            record.renew(now, lease);
            ledger::save(tx, &mut record, now).map(|()| Renewal::Done)
        }
    }
}
