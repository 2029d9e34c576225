//! What any connection changed, read from the write-ahead log.
//!
//! A commit in WAL mode is a run of page images. The `head` of the wal-index tells how far the
//! commits go, and the `log` gives each page as it was before or after any of them. The `map` knows
//! what each page is for, so a `trace` leads from a commit's pages to their `tables`. A `diff` of
//! the cells on the old and the new pages gives the rows, and a table's `layout` turns their
//! records into values. The `reader` puts these together.
//!
//! Nothing here takes a lock, and no byte is trusted. The formats are those of SQLite's documents
//! "Database File Format" and "WAL-mode File Format".

#[cfg(test)]
mod damage;
mod diff;
mod files;
mod head;
mod layout;
mod log;
mod map;
mod page;
mod reader;
mod record;
mod report;
mod schema;
mod tables;
mod trace;
mod view;

pub(crate) use head::{Head, Position};
pub(crate) use reader::{Found, Reader};
pub(crate) use report::Report;
pub(crate) use tables::Wanted;
