//! React to SQLite commits from synchronous Rust.
//!
//! A [`Watcher`] hooks into plain [`rusqlite`] connections. Once a commit is readable, one
//! dispatcher thread tells each [`TableObserver`] and each blocking [`Subscription`] which of its
//! tables and rows changed. There is no async runtime.
//!
//! ```
//! use rowwatch::rusqlite::Connection;
//! use rowwatch::{Op, Watcher};
//!
//! let mut conn = Connection::open_in_memory()?;
//! conn.execute("CREATE TABLE todos (title TEXT)", [])?;
//!
//! let watcher = Watcher::new()?;
//! watcher.watch(&mut conn)?;
//! let todos = watcher.subscribe(["todos"])?;
//! assert!(todos.recv()?.is_init());
//!
//! conn.execute("INSERT INTO todos VALUES ('water the plants')", [])?;
//! for update in todos.recv()?.updates() {
//!     assert_eq!((update.op(), update.rowid()), (Op::Insert, Some(1)));
//! }
//! # Ok::<(), rowwatch::Error>(())
//! ```
//!
//! A [`Database`] adds pooled readers, outside writers and [live queries](Database::live).
//! The [`guide`] shows how to do common tasks, and says what is guaranteed.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `bundled` (default) | SQLite, compiled from source. |
//! | `fs-events` | File events, so that another process's commit is heard without waiting for a poll. |
//! | `narrowing` | Live queries that run only when a commit touches their keys. |
//! | `serde` | Rows as any type that is `Deserialize`. |
//! | `journal` | `journal`: durable events, tracked tables and consumers. |
//! | `jobs` | `jobs`: queues, workers, durable steps and schedules. |
//! | `delivery` | `delivery`: the journal to webhooks, WebSockets and browsers. |
//! | `postgres` | `store::Postgres`: those three on PostgreSQL. |
//! | `cli` | The `rowwatch` command. |
//! | `full` | All but `postgres`. |

mod change;
mod connections;
mod database;
#[cfg(feature = "delivery")]
pub mod delivery;
mod dispatch;
mod error;
mod follow;
mod hooks;
#[cfg(feature = "jobs")]
pub mod jobs;
#[cfg(feature = "journal")]
pub mod journal;
mod live;
mod rows;
mod sqlite;
#[cfg(feature = "store")]
pub mod store;
mod wal;
mod watcher;

#[cfg(feature = "postgres")]
pub use postgres;
#[cfg(feature = "store")]
pub use serde_json;
pub use {crossbeam_channel, rusqlite};

pub use change::{
    ChangeNotification, Op, RowChange, RowChanges, RowValues, Table, Update, Updates, WhyInvalid,
};
pub use connections::{Durability, Transaction};
pub use database::{Database, DatabaseBuilder, ValueSubscription};
pub use dispatch::{
    Closer, DetachedHandle, IntoIter, Iter, ObserverHandle, Subscription, TableObserver,
};
pub use error::{Error, Hook, Result};
pub use hooks::{ChainedHooks, Trace};
pub use live::{
    Cause, Dependency, ListDiff, ListEdit, Live, LiveBuilder, LiveGroup, LiveHandle, Param,
    WhyWhole,
};
pub use rows::{FromRow, Parameters};
pub use sqlite::RawHandle;
pub use watcher::{Watcher, WatcherBuilder};

/// The manual. Its examples are compiled and run as tests.
#[cfg(any(doc, doctest))]
pub mod guide {
    #[doc = include_str!("../docs/guide.md")]
    pub mod how_to {}

    #[doc = include_str!("../docs/guarantees.md")]
    pub mod guarantees {}

    #[doc = include_str!("../docs/live-queries.md")]
    pub mod live_queries {}

    #[doc = include_str!("../docs/other-programs.md")]
    pub mod other_programs {}

    #[cfg(feature = "journal")]
    #[doc = include_str!("../docs/journal.md")]
    pub mod journal {}

    #[cfg(feature = "journal")]
    #[doc = include_str!("../docs/migrations.md")]
    pub mod migrations {}

    #[cfg(feature = "jobs")]
    #[doc = include_str!("../docs/jobs.md")]
    pub mod jobs {}

    #[cfg(feature = "delivery")]
    #[doc = include_str!("../docs/delivery.md")]
    pub mod delivery {}

    #[cfg(feature = "postgres")]
    #[doc = include_str!("../docs/postgres.md")]
    pub mod postgres {}

    #[cfg(feature = "store")]
    #[doc = include_str!("../docs/operations.md")]
    pub mod operations {}

    #[cfg(doctest)]
    #[doc = include_str!("../README.md")]
    pub mod readme {}
}
