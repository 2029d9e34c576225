//! How streams stand.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::Serialize;

use super::config::Stored;
use super::{StreamConfig, cursor_name};
use crate::error::Result;
use crate::store::tables::{cursors, events, streams};
use crate::store::{Tx, json, time};

/// For each stream that runs here: its revision, and the highest number that it has sent.
pub(super) type Dispatched = Arc<Mutex<HashMap<String, (i64, u64)>>>;

/// What a stream is doing, when a server runs. It displays and serializes in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum StreamStatus {
    /// It delivers, or waits for events or a client.
    Running,
    /// Its last attempt has failed.
    Retrying,
    /// It is past its retry timeout, or has lost its position and must be reset.
    Blocked,
    /// It was stopped.
    Stopped,
}

impl fmt::Display for StreamStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A stream's settings and statistics. It serializes as the API gives it, without secrets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct StreamInfo {
    /// Its name.
    pub name: String,
    /// What it is doing.
    pub status: StreamStatus,
    /// The failures since the last success.
    pub attempts: u32,
    /// The last failure, even if successes have followed.
    pub error: Option<String>,
    /// When that was.
    #[serde(serialize_with = "time::serialize")]
    pub error_at: Option<SystemTime>,
    /// The head of the journal.
    pub highest_detected: u64,
    /// The end of the batch in flight, if this process has sent it, and otherwise the checkpoint.
    pub highest_dispatched: u64,
    /// Every event up to this number was delivered or skipped, or did not match.
    pub checkpoint: u64,
    /// Its settings.
    pub config: StreamConfig,
}

pub(super) fn list(tx: &mut Tx<'_>, dispatched: &Dispatched) -> Result<Vec<StreamInfo>> {
    let (cursors, head) = (cursors::list(tx)?, events::bounds(tx)?.head);
    let status = |row: streams::StreamRow| {
        let cursor = cursors.iter().find(|it| it.name == cursor_name(&row.name));
        let checkpoint = cursor.map_or(0, |it| it.position);
        let sent = dispatched
            .lock()
            .get(&row.name)
            .filter(|it| it.0 == row.revision)
            .map_or(0, |it| it.1);
        let config = json::decode::<Stored>(&row.config);
        let bad_settings = config
            .as_ref()
            .err()
            .map(|error| format!("its settings cannot be read: {error}"));
        Ok(StreamInfo {
            status: match cursor {
                _ if !row.is_running => StreamStatus::Stopped,
                Some(it) if it.is_blocked || it.is_pruned || bad_settings.is_some() => {
                    StreamStatus::Blocked
                }
                Some(it) if it.attempts > 0 => StreamStatus::Retrying,
                Some(_) => StreamStatus::Running,
                None => StreamStatus::Blocked,
            },
            attempts: cursor.map_or(0, |it| it.attempts),
            error: bad_settings.or(cursor.map_or(
                Some("its cursor was deleted: reset the stream".into()),
                |it| it.error.clone(),
            )),
            error_at: cursor.and_then(|it| it.error_at),
            highest_detected: head,
            highest_dispatched: sent.max(checkpoint),
            checkpoint,
            config: StreamConfig(config.unwrap_or_default()),
            name: row.name,
        })
    };
    streams::list(tx)?.into_iter().map(status).collect()
}
