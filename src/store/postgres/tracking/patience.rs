//! Takes locks on the program's tables without making any of its transactions fail.

use std::time::{Duration, Instant};

use postgres::GenericClient;
use postgres::error::SqlState;
use postgres_protocol::escape::escape_literal;

use crate::error::{Error, Result};

/// The program's writes queue behind a lock that we wait for. The longest wait stays below the
/// second after which PostgreSQL looks for a deadlock, so that it is we who give way.
const WAITS_MS: [u64; 4] = [100, 200, 400, 700];

/// Runs `work` in a savepoint, and takes it back and tries again each time it has waited too long.
pub(super) fn giving_way<C: GenericClient, T>(
    client: &mut C,
    patience: Duration,
    mut work: impl FnMut(&mut C) -> Result<T>,
) -> Result<T> {
    let (began, mut waits) = (Instant::now(), WAITS_MS.into_iter());
    let usual: String = client
        .query_typed_one("SHOW lock_timeout", &[])?
        .try_get(0)?;
    loop {
        let wait = waits.next().unwrap_or(WAITS_MS[3]);
        client.batch_execute(&format!(
            "SAVEPOINT giving_way; SET LOCAL lock_timeout = {wait}"
        ))?;
        let error = match work(client) {
            Ok(value) => {
                client.batch_execute(&format!(
                    "SET LOCAL lock_timeout = {}; RELEASE giving_way",
                    escape_literal(&usual)
                ))?;
                return Ok(value);
            }
            Err(error) => error,
        };
        client.batch_execute("ROLLBACK TO giving_way; RELEASE giving_way")?;
        let states = [
            SqlState::LOCK_NOT_AVAILABLE,
            SqlState::T_R_DEADLOCK_DETECTED,
        ];
        match error.sql_state().is_some_and(|it| states.contains(it)) {
            true if began.elapsed() < patience => std::thread::sleep(Duration::from_millis(wait)),
            true => return Err(Error::timeout("the transactions that use the table to end")),
            false => return Err(error),
        }
    }
}
