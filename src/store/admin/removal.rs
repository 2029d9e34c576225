//! Takes a store that was only used for tracking out of its database.

use super::records::KINDS;
use crate::error::{Error, Result};
use crate::store::{Store, Tx, schema};

const TRACKED_TYPES: [&str; 6] = [
    "insert", "update", "delete", "truncate", "snapshot", "reset",
];

impl Store {
    /// Drops all of the store's tables and functions, which leaves the database as it was before
    /// any table was tracked. The events of tracked tables go with them.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] while a table is tracked, or if the store holds anything else,
    /// such as a cursor, a job or an event that a program has appended. Nothing is dropped then.
    pub fn remove(self) -> Result<()> {
        self.catch_up()?;
        self.change(|tx| {
            tx.operations().lock_schema(tx)?;
            match obstacle(tx)? {
                Some(what) => Err(Error::invalid(
                    "store",
                    format!("it is not removed, since it still has {what}"),
                )),
                None => schema::drop_all(tx),
            }
        })
    }
}

fn obstacle(tx: &mut Tx<'_>) -> Result<Option<String>> {
    let others = TRACKED_TYPES
        .map(|it| format!("type NOT LIKE '%.{it}'"))
        .join(" AND ");
    let mut places = vec![
        ("a tracked table".to_owned(), "rowwatch_tracked".to_owned()),
        (
            "an appended event".to_owned(),
            format!("rowwatch_events WHERE {others}"),
        ),
    ];
    let kinds = KINDS
        .iter()
        .filter(|it| !["event", "spared_type", "counter"].contains(&it.name));
    places.extend(kinds.map(|it| (format!("a row in {}", it.table()), it.table())));
    for (what, place) in places {
        if tx
            .one(&format!("SELECT 1 FROM {place} LIMIT 1"), &[], |_| Ok(()))?
            .is_some()
        {
            return Ok(Some(what));
        }
    }
    Ok(None)
}
