//! What a stream hands its batches to.

use std::time::Duration;

use serde_json::Value;

use super::Batch;
use crate::journal::HandlerError;
use crate::store::Stop;

/// Takes a stream's batches, one at a time and in order, on the stream's own thread.
///
/// ```
/// use rowwatch::delivery::{Batch, Destination, StreamConfig, Streams, Target};
/// use rowwatch::journal::HandlerError;
///
/// struct Print;
///
/// impl Destination for Print {
///     fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError> {
///         println!("{}", batch.to_json());
///         Ok(())
///     }
/// }
///
/// let streams = Streams::open(&rowwatch::Database::open_in_memory()?)?;
/// streams.upsert("audit", &StreamConfig::new(Target::custom("print", ().into())))?;
/// let server = streams.server().listen(([127, 0, 0, 1], 0));
/// let server = server.destination("print", |_setup| Ok(Print)).start()?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
pub trait Destination: Send + 'static {
    /// The checkpoint advances after `Ok`. After an error or a panic, the batch comes again. The
    /// error's text is stored and shown, so it should hold no secret.
    fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError>;
}

/// What a [`Destination`] is made from. It may keep it.
#[derive(Clone)]
pub struct Setup {
    pub(super) stream: String,
    pub(super) settings: Value,
    pub(super) stop: Stop,
}

impl Setup {
    /// The stream's name.
    pub fn stream(&self) -> &str {
        &self.stream
    }

    /// What was given to [`Target::custom`](super::Target::custom).
    pub fn settings(&self) -> &Value {
        &self.settings
    }

    /// Blocks until the stream is to stop, and gives `false` after `timeout`. A server's stop waits
    /// for `deliver`, so one that waits long should ask.
    pub fn wait_for_stop(&self, timeout: Duration) -> bool {
        self.stop.sleep(timeout);
        self.stop.is_due()
    }
}

impl std::fmt::Debug for Setup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Setup")
            .field("stream", &self.stream)
            .finish_non_exhaustive()
    }
}
