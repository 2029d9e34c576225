//! What a stream hands its batches to.

use super::Batch;
use crate::journal::HandlerError;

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
/// let server = server.destination("print", |_settings| Ok(Print)).start()?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
pub trait Destination: Send + 'static {
    /// The checkpoint advances after `Ok`. After an error or a panic, the batch comes again. The
    /// error's text is stored and shown, so it should hold no secret.
    fn deliver(&mut self, batch: &Batch<'_>) -> Result<(), HandlerError>;
}
