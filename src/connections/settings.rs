//! What a database's connections and threads go by.

use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::hooks::{AuthContext, Authorization};

use crate::hooks::Trace;

type Authorizer = dyn Fn(AuthContext<'_>) -> Authorization + Send + Sync;
type Tracer = dyn Fn(Trace<'_>) + Send + Sync;
type SetUp = dyn Fn(&mut Connection) -> rusqlite::Result<()> + Send + Sync;

/// A step in setting up a connection.
#[derive(Clone)]
pub(crate) struct Step {
    pub run: Arc<SetUp>,
    pub is_for_readers: bool,
    /// Names the step in an error.
    pub added_at: &'static Location<'static>,
}

/// What a commit survives: SQLite's `synchronous` setting, in WAL mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// A power cut. Each commit waits for the disk.
    #[default]
    Full,
    /// A crash of the program. A power cut can undo the last commits, but damages nothing.
    Normal,
    /// A crash of the program. A power cut can corrupt the file.
    Off,
}

/// Documented where they are set, on `DatabaseBuilder`.
#[derive(Clone)]
pub(crate) struct Settings {
    pub max_readers: Option<usize>,
    pub busy_timeout: Duration,
    pub acquire_timeout: Option<Duration>,
    pub durability: Option<Durability>,
    pub read_only: bool,
    pub set_up: Vec<Step>,
    pub authorizer: Option<Arc<Authorizer>>,
    pub tracer: Option<Arc<Tracer>>,
    pub live_threads: Option<usize>,
    pub poll_interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_readers: None,
            busy_timeout: Duration::from_secs(5),
            acquire_timeout: None,
            durability: None,
            read_only: false,
            set_up: Vec::new(),
            authorizer: None,
            tracer: None,
            live_threads: None,
            poll_interval: Duration::from_millis(100),
        }
    }
}
