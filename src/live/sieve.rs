//! All that live queries know of narrowing, which is an optional feature.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::Connection;

use super::layout::Layout;
use super::reading::Reading;
use super::statement_reads::StatementReads;
use crate::change::TableName;

/// Listens on behalf of the queries that read tables by key, and tells which of them a commit
/// concerns. Each is known by a number, as a holder of keys.
pub(super) trait Sieve: Send + Sync {
    /// Finds the keys of a run, in its snapshot. They take effect at [`adopt`](Self::adopt).
    fn propose(&self, holder: u64, run: &Run<'_>) -> rusqlite::Result<Reading>;

    /// Each commit is then either sifted against the new keys, or among the notifications that are
    /// queued already.
    fn adopt(&self, holder: u64);

    fn forget(&self, holder: u64);

    /// Whether a commit has been heard whose holders may not have been woken yet.
    fn is_behind(&self) -> bool;

    /// Wakes each holder that the commits so far concern, with a table that is the reason. The
    /// caller must not hold a snapshot.
    fn sift(&self, wake: &dyn Fn(u64, &TableName));
}

#[cfg_attr(not(feature = "narrowing"), expect(dead_code))]
pub(super) struct Run<'a> {
    pub conn: &'a Connection,
    /// Two runs share these for as long as the schemas stay the same.
    pub layouts: &'a Arc<[Layout]>,
    pub statements: &'a [ReadStatement],
    /// How long the closure took.
    pub duration: Duration,
}

pub(super) struct ReadStatement {
    #[cfg_attr(not(feature = "narrowing"), expect(dead_code))]
    pub sql: String,
    /// What its program opens. Statements share this only if they have the same text.
    pub reads: Arc<StatementReads>,
    /// The text with the bound values written in, for each set of them. `None` if some are unknown.
    #[cfg_attr(not(feature = "narrowing"), expect(dead_code))]
    pub expanded: Option<BTreeSet<String>>,
}
