//! A batch, and its form on the wire, which is that of Hyperledger FireFly's event streams.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::Value;
use serde_json::value::RawValue;

use crate::journal::Event;
use crate::store::time;

/// The events that a stream delivers at once.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    pub(super) stream: &'a str,
    pub(super) id: &'a str,
    pub(super) number: u64,
    pub(super) events: &'a [Event],
}

impl<'a> Batch<'a> {
    /// The stream's name.
    pub fn stream(&self) -> &'a str {
        self.stream
    }

    /// The same at each retry of these events, across restarts of the server too, and new after
    /// the stream is reset.
    pub fn id(&self) -> &'a str {
        self.id
    }

    /// Counts the batches since the stream last started. A retry keeps its number.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// At least one event, in order.
    pub fn events(&self) -> &'a [Event] {
        self.events
    }

    /// `{"type":"event_batch","stream":…,"batchNumber":…,"events":[…]}`. An event is its payload's
    /// keys, with `topic`, `sequenceId`, and under `rowwatch` its `key`, `time` and `metadata`.
    pub fn to_json(&self) -> String {
        let mut out = String::with_capacity(
            self.events
                .iter()
                .map(|it| it.payload_json().len() + 192)
                .sum(),
        );
        let (stream, number) = (Value::from(self.stream), self.number);
        let _ = write!(
            out,
            r#"{{"type":"event_batch","stream":{stream},"batchNumber":{number},"events":["#
        );
        let mut time = (i64::MIN, String::new());
        for (index, event) in self.events.iter().enumerate() {
            out += if index > 0 { ",{" } else { "{" };
            if !write_members(&mut out, event.payload_json()) {
                // The events of one append share their time.
                if time.0 != event.0.time {
                    time = (event.0.time, time::text(event.0.time));
                }
                let metadata = event.0.content.metadata.as_deref().unwrap_or("null");
                let key = serde_json::to_string(&event.key()).unwrap_or_default();
                out.extend([
                    r#""rowwatch":{"key":"#,
                    &key,
                    r#","time":""#,
                    &time.1,
                    r#"","metadata":"#,
                    metadata,
                    "},",
                ]);
            }
            // Twenty digits hold any number, so that ids sort as text.
            let _ = write!(
                out,
                r#""topic":{},"sequenceId":"{:020}"}}"#,
                Value::from(event.event_type()),
                event.seq()
            );
        }
        out + "]}"
    }
}

/// Each with a comma after it. Values keep their text, so that no number is rounded. It tells
/// whether the payload has a key `rowwatch` of its own.
fn write_members(out: &mut String, payload: &str) -> bool {
    let mut has_own = false;
    let inside = payload
        .strip_prefix('{')
        .and_then(|it| it.strip_suffix('}'))
        .map(str::trim);
    let may_clash = || {
        ["\"topic\"", "\"sequenceId\"", "\"rowwatch\"", "\\u00"]
            .iter()
            .any(|it| payload.contains(it))
    };
    let _ = match inside {
        Some("") => Ok(()),
        Some(members) if !may_clash() => write!(out, "{members},"),
        _ => match serde_json::from_str::<BTreeMap<String, &RawValue>>(payload) {
            Ok(members) => {
                has_own = members.contains_key("rowwatch");
                let mut kept = members
                    .into_iter()
                    .filter(|(name, _)| name != "topic" && name != "sequenceId");
                kept.try_for_each(|(name, value)| write!(out, "{}:{value},", Value::from(name)))
            }
            Err(_) => write!(out, r#""data":{payload},"#),
        },
    };
    has_own
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_gives_its_keys_but_never_ours() {
        for (payload, expected) in [
            ("{ }", ""),
            (r#"{"b":1e999,"a":{}}"#, r#""b":1e999,"a":{},"#),
            (
                r#"{"topic":1,"a":{"topic":1.50}}"#,
                r#""a":{"topic":1.50},"#,
            ),
            (r#"{"sequence\u0049d":1}"#, ""),
            (r#"{"rowwatch":1}"#, r#""rowwatch":1,"#),
            (r#"{"a":"rowwatch"}"#, r#""a":"rowwatch","#),
            ("[1]", r#""data":[1],"#),
            ("null", r#""data":null,"#),
        ] {
            let mut out = String::new();
            assert_eq!(
                write_members(&mut out, payload),
                payload.starts_with("{\"rowwatch")
            );
            assert_eq!(out, expected);
        }
    }
}
