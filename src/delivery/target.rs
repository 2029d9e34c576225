//! Where a stream delivers.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::hidden::Hidden;
use super::webhook::{self, Webhook};
use crate::store::time::millis;

/// Where a stream delivers. A [`Webhook`] and a [`WebSocket`] convert to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target(pub(super) Kind);

impl Target {
    /// The program's own [`Destination`](super::Destination), which a server
    /// [has under this name](super::ServerBuilder::destination). Listings hide the settings.
    pub fn custom(name: impl Into<String>, settings: Value) -> Self {
        Self(Kind::Custom {
            name: name.into(),
            settings: Hidden(settings),
        })
    }
}

/// Without secrets.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Webhook(webhook) => write!(f, "webhook {}", webhook.without_secrets().url.0),
            Kind::WebSocket { mode, .. } => {
                f.write_str("websocket ").and_then(|()| mode.serialize(f))
            }
            Kind::Custom { name, .. } => write!(f, "custom {name}"),
        }
    }
}

/// The WebSocket clients that have sent `start` for the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct WebSocket {
    mode: Mode,
    ack_timeout_ms: u64,
}

impl WebSocket {
    /// At least once. Each batch goes to one client, in turn, and to the next if it is not
    /// acknowledged. Without a client the stream waits.
    pub fn load_balance() -> Self {
        Self {
            mode: Mode::LoadBalance,
            ack_timeout_ms: default_ack_timeout_ms(),
        }
    }

    /// At most once. Each batch goes to every client that is there, if any, and none acknowledges.
    pub fn broadcast() -> Self {
        Self {
            mode: Mode::Broadcast,
            ..Self::load_balance()
        }
    }

    /// How long a client has to acknowledge a batch: 30 s by default.
    pub fn ack_timeout(mut self, timeout: Duration) -> Self {
        self.ack_timeout_ms = millis(timeout);
        self
    }
}

impl From<WebSocket> for Target {
    fn from(
        WebSocket {
            mode,
            ack_timeout_ms,
        }: WebSocket,
    ) -> Self {
        Self(Kind::WebSocket {
            mode,
            ack_timeout_ms,
        })
    }
}

impl From<Webhook> for Target {
    fn from(webhook: Webhook) -> Self {
        Self(Kind::Webhook(Box::new(webhook.0)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase", deny_unknown_fields)]
pub(super) enum Kind {
    Webhook(Box<webhook::Stored>),
    WebSocket {
        #[serde(default)]
        mode: Mode,
        #[serde(default = "default_ack_timeout_ms")]
        ack_timeout_ms: u64,
    },
    Custom {
        name: String,
        #[serde(default)]
        settings: Hidden<Value>,
    },
}

fn default_ack_timeout_ms() -> u64 {
    30_000
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Mode {
    #[default]
    LoadBalance,
    Broadcast,
}
