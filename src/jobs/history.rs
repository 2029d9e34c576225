//! The steps that a job has stored, for people to look at.

use std::time::SystemTime;

use serde::Serialize;
use serde_json::value::RawValue;

use super::Jobs;
use crate::error::Result;
use crate::store::tables::steps;
use crate::store::{json, time};

/// What a handler has called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StepKind {
    /// [`step`](super::Context::step). The value is its result.
    Step,
    /// [`sleep`](super::Context::sleep). The value is the time at which it ends.
    Sleep,
    /// [`await_event`](super::Context::await_event). The value is the payload, or `null` without one.
    AwaitEvent,
    /// [`spawn`](super::Context::spawn). The value is the child's id.
    Spawn,
}

/// A step that a job has stored.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepInfo {
    /// What was called.
    pub kind: StepKind,
    /// The name that it was called with.
    pub name: String,
    /// When it was first stored, unless that was in format 1.
    #[serde(serialize_with = "time::serialize")]
    pub stored_at: Option<SystemTime>,
    /// JSON, as its kind says.
    pub value: Box<RawValue>,
}

impl Jobs {
    /// The steps of a job, oldest first. They are deleted when it completes.
    pub fn steps(&self, id: u64) -> Result<Vec<StepInfo>> {
        let stored = self.store.read(|tx| steps::all_of(tx, id))?.into_iter();
        stored
            .filter_map(|(key, value, at)| describe(&key, value, at).transpose())
            .collect()
    }
}

/// Gives `None` for what is only kept for our own use.
fn describe(key: &str, value: String, at: Option<i64>) -> Result<Option<StepInfo>> {
    let [kind, _use, name] = key.splitn(3, ':').collect::<Vec<_>>()[..] else {
        return Ok(None);
    };
    let (kind, value) = match kind {
        "step" => (StepKind::Step, value),
        "spawn" => (StepKind::Spawn, value),
        "sleep" => (
            StepKind::Sleep,
            format!("\"{}\"", time::text(json::decode(&value)?)),
        ),
        "await" => {
            let wait: serde_json::Value = json::decode(&value)?;
            (
                StepKind::AwaitEvent,
                wait["payload"].as_str().unwrap_or("null").to_owned(),
            )
        }
        _ => return Ok(None),
    };
    Ok(Some(StepInfo {
        kind,
        name: name.to_owned(),
        stored_at: at.map(time::system),
        value: RawValue::from_string(value)?,
    }))
}
