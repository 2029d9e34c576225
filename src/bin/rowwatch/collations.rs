//! Stands in for the collations that only the database's own application has.
//!
//! SQLite refuses even to count the entries of an index whose collation is missing. A result is
//! exact for as long as no stand-in has been asked to compare, and is withheld otherwise.

use std::cell::RefCell;
use std::cmp::Ordering;

use rowwatch::rusqlite::{Connection, Error, Result, ffi};

thread_local! {
    static COMPARED: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub fn stand_in_for_missing(conn: &Connection) -> Result<()> {
    conn.collation_needed(|conn, name| {
        let (noted, interrupt) = (name.to_owned(), conn.get_interrupt_handle());
        conn.create_collation(name, move |_, _| {
            COMPARED.set(Some(noted.clone()));
            interrupt.interrupt();
            Ordering::Equal
        })
    })
}

pub fn unless_compared<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = read();
    let Some(name) = COMPARED.take() else {
        return outcome;
    };
    let message = format!(
        "it compares text by the collation {name}, which only the application has: write COLLATE \
         NOCASE or COLLATE BINARY after that column, or use `rowwatch watch`"
    );
    Err(Error::SqliteFailure(
        ffi::Error::new(ffi::SQLITE_ERROR),
        Some(message),
    ))
}
