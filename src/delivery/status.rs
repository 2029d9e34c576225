//! How streams stand.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::Serialize;

use super::config::Stored;
use super::target::Kind;
use super::{StreamConfig, cursor_name};
use crate::error::Result;
use crate::store::tables::{cursors, dead_letters, events, streams};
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

/// Why a stream that is running gets nothing through. It displays in words, and serializes in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StreamWarning {
    /// Its last batch went to the dead letters, and some of those are unresolved.
    SettingAside,
    /// No WebSocket client is connected. Only a server's API can tell, and only of its own clients.
    NoClient,
}

impl fmt::Display for StreamWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SettingAside => "setting aside",
            Self::NoClient => "no client",
        })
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
    /// What is amiss although it is running.
    pub warning: Option<StreamWarning>,
    /// The failures since the last success.
    pub attempts: u32,
    /// The last failure, even if successes have followed.
    pub error: Option<String>,
    /// When that was, unless it is that the stream cannot run at all.
    #[serde(serialize_with = "time::serialize")]
    pub error_at: Option<SystemTime>,
    /// The status and the first 500 bytes of a webhook's answer then, with the request's secrets hidden.
    pub error_answer: Option<String>,
    /// When it last delivered a batch.
    #[serde(serialize_with = "time::serialize")]
    pub success_at: Option<SystemTime>,
    /// The start of a webhook's answer then.
    pub success_answer: Option<String>,
    /// Its dead letters that are not resolved.
    pub dead_letters: u64,
    /// The head of the journal.
    pub highest_detected: u64,
    /// The end of the batch in flight, if this process has sent it, and otherwise the checkpoint.
    pub highest_dispatched: u64,
    /// Every event up to this number was delivered or skipped, or did not match.
    pub checkpoint: u64,
    /// Its settings.
    pub config: StreamConfig,
}

impl StreamInfo {
    pub(super) fn is_for_websockets(&self) -> bool {
        matches!(self.config.0.destination, Some(Kind::WebSocket { .. }))
    }
}

pub(super) fn list(tx: &mut Tx<'_>, dispatched: &Dispatched) -> Result<Vec<StreamInfo>> {
    let (cursors, head) = (cursors::list(tx)?, events::bounds(tx)?.head);
    let cursors: HashMap<&str, _> = cursors.iter().map(|it| (&*it.name, it)).collect();
    let rows = streams::list(tx)?;
    let status = |row: streams::StreamRow| {
        let cursor = cursors.get(&*cursor_name(&row.name)).copied();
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
        let status = match cursor {
            _ if !row.is_running => StreamStatus::Stopped,
            Some(it) if it.is_blocked || it.is_pruned || bad_settings.is_some() => {
                StreamStatus::Blocked
            }
            Some(it) if it.attempts > 0 => StreamStatus::Retrying,
            Some(_) => StreamStatus::Running,
            None => StreamStatus::Blocked,
        };
        let answers = cursors::answers(tx, &cursor_name(&row.name))?;
        let success_at = answers.success_at.map(time::system);
        let obstacle = bad_settings.or(match cursor {
            None => Some("its cursor was deleted: reset the stream".into()),
            Some(it) if it.is_pruned => {
                Some("events that it had not delivered were pruned: reset the stream".into())
            }
            Some(_) => None,
        });
        // The time and the answer of an earlier failure do not belong to an obstacle.
        let (error, error_at, error_answer) = match (obstacle, cursor) {
            (None, Some(it)) => (it.error.clone(), it.error_at, answers.at_error),
            (obstacle, _) => (obstacle, None, None),
        };
        let dead_letters = dead_letters::count_unresolved_of(tx, &cursor_name(&row.name))?;
        let is_setting_aside =
            status == StreamStatus::Running && dead_letters > 0 && error_at > success_at;
        Ok(StreamInfo {
            status,
            warning: is_setting_aside.then_some(StreamWarning::SettingAside),
            attempts: cursor.map_or(0, |it| it.attempts),
            error,
            error_at,
            error_answer,
            success_at,
            success_answer: answers.at_success,
            dead_letters,
            highest_detected: head,
            highest_dispatched: sent.max(checkpoint),
            checkpoint,
            config: StreamConfig(config.unwrap_or_default()),
            name: row.name,
        })
    };
    rows.into_iter().map(status).collect()
}
