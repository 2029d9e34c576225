//! Names that one holder has at a time, as advisory locks. All the names of a pool share one
//! connection, so a thousand streams need no more connections than one.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use postgres::Client;
use postgres::types::Type;

use super::connection::{Connection, HEALTH_CHECK_TIMEOUT};
use super::server::Server;
use crate::error::{Error, Result};
use crate::store::Exclusive;

/// Behind a pooler, only an open transaction keeps its session. No timeout may end that transaction.
const PIN_SESSION: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT set_config(name, '0', true) \
    FROM pg_settings WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')";

/// Gives out the locks of one pool. Their connection closes with the last of them.
#[derive(Default)]
pub(super) struct SessionLocks(Mutex<Weak<Mutex<Keeper>>>);

struct Keeper {
    server: Arc<Server>,
    session: Option<Session>,
    /// Counts the sessions that have been lost, and with them every lock.
    generation: u64,
    /// Why the last one was lost or could not be opened, and when.
    failure: Option<(Error, Instant)>,
}

struct Session {
    connection: Connection,
    /// The server would give a session its own lock a second time, so holders are kept apart here.
    held: HashSet<String>,
    /// When the last check that has succeeded was sent.
    checked_at: Instant,
}

struct SessionLock {
    keeper: Arc<Mutex<Keeper>>,
    name: String,
    /// The generation of the session in which it was taken.
    held_in: Option<u64>,
}

impl SessionLocks {
    pub fn named(&self, server: &Arc<Server>, name: &str) -> Box<dyn Exclusive> {
        let mut shared = self.0.lock();
        let keeper = shared.upgrade().unwrap_or_else(|| {
            Arc::new(Mutex::new(Keeper {
                server: Arc::clone(server),
                session: None,
                generation: 0,
                failure: None,
            }))
        });
        *shared = Arc::downgrade(&keeper);
        Box::new(SessionLock {
            keeper,
            name: format!("cursor:{name}"),
            held_in: None,
        })
    }
}

impl Exclusive for SessionLock {
    fn hold(&mut self) -> Result<bool> {
        let (asked_at, held_in) = (Instant::now(), self.held_in.take());
        let mut keeper = self.keeper.lock();
        let is_lost = held_in.is_some_and(|it| it != keeper.generation);
        // Those who have waited behind a failure share it, or each would wait for a timeout in turn.
        if let Some((error, at)) = &keeper.failure
            && (is_lost || *at > asked_at)
        {
            return Err(error.clone());
        }
        let is_held = keeper.with_session(|session| match held_in {
            Some(_) => session.check_since(asked_at).map(|()| true),
            None => session.take(&self.name),
        })?;
        self.held_in = is_held.then_some(keeper.generation);
        Ok(is_held)
    }
}

impl Drop for SessionLock {
    fn drop(&mut self) {
        let Some(generation) = self.held_in else {
            return;
        };
        let mut keeper = self.keeper.lock();
        if generation == keeper.generation
            && let Err(error) = keeper.with_session(|session| session.release(&self.name))
        {
            log::debug!("the locks of cursors were lost with their connection: {error}");
        }
    }
}

impl Keeper {
    /// After an error the connection is dropped, and every lock with it.
    fn with_session<T>(&mut self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let open = || {
            self.server.connect().map(|connection| Session {
                connection,
                held: HashSet::new(),
                checked_at: Instant::now(),
            })
        };
        let session = self.session.take().map_or_else(open, Ok);
        let outcome = session.and_then(|it| work(self.session.insert(it)));
        if let Err(error) = &outcome {
            (self.session, self.failure) = (None, Some((error.clone(), Instant::now())));
            self.generation += 1;
        }
        outcome
    }
}

impl Session {
    /// One check serves everyone who had asked before it was sent.
    fn check_since(&mut self, asked_at: Instant) -> Result<()> {
        if self.checked_at <= asked_at {
            self.checked_at = Instant::now();
            self.connection
                .call(|it| it.is_valid(HEALTH_CHECK_TIMEOUT))?;
        }
        Ok(())
    }

    fn take(&mut self, name: &str) -> Result<bool> {
        if self.held.contains(name) {
            return Ok(false);
        }
        if self.held.is_empty() && self.connection.standing.is_behind_pooler {
            self.connection.call(|it| it.batch_execute(PIN_SESSION))?;
        }
        let is_taken = self
            .connection
            .call(|it| on_lock(it, "pg_try_advisory_lock", name))?;
        self.held.extend(is_taken.then(|| name.to_owned()));
        self.rest().map(|()| is_taken)
    }

    fn release(&mut self, name: &str) -> Result<()> {
        self.held.remove(name);
        self.connection
            .call(|it| on_lock(it, "pg_advisory_unlock", name))?;
        self.rest()
    }

    /// Gives a pooler its session back, or else ends the last statement's snapshot, which would hold
    /// up vacuuming.
    fn rest(&mut self) -> Result<()> {
        let sql = if self.held.is_empty() {
            "ROLLBACK"
        } else {
            "SELECT"
        };
        match self.connection.standing.is_behind_pooler {
            true => self.connection.call(|it| it.batch_execute(sql)),
            false => Ok(()),
        }
    }
}

fn on_lock(client: &mut Client, function: &str, name: &str) -> Result<bool, postgres::Error> {
    let sql = format!("SELECT {function}(rowwatch_key($1))");
    client
        .query_typed_one(&sql, &[(&name, Type::TEXT)])?
        .try_get(0)
}
