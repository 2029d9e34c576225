//! `rowwatch tail --cursor`: handles each event once, from one run to the next.

use std::ffi::OsString;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use rowwatch::crossbeam_channel::bounded;
use rowwatch::journal::{ConsumerBuilder, Event};

use crate::failure::{Failure, Outcome};
use crate::{listing, signals};

/// How often it looks for a request to stop.
const TICK: Duration = Duration::from_millis(50);

/// Moves the cursor past each batch that `handle` accepts, and ends with the first that it does
/// not. It also ends once the cursor has reached `last`.
pub fn consume(
    consumer: ConsumerBuilder,
    last: Option<u64>,
    mut handle: impl FnMut(&[Event]) -> Outcome + Send + 'static,
) -> Outcome {
    let (stop, (report, failure)) = (signals::stop_request()?, bounded(1));
    let mut has_failed = false;
    let consumer = consumer.start(move |events| {
        if !has_failed && let Err(failure) = handle(events) {
            has_failed = true;
            let _ = report.send(failure);
        }
        (!has_failed)
            .then_some(())
            .ok_or("rowwatch tail has stopped here".into())
    })?;
    while !stop.is_made()
        && failure.is_empty()
        && !consumer.wait_for(last.unwrap_or(u64::MAX), TICK)?
    {}
    consumer.stop()?;
    failure.try_recv().map_or(Ok(()), Err)
}

/// Runs the command without a shell, with the event as one line of JSON on its standard input.
pub fn run_for(event: &Event, command: &[OsString]) -> Outcome {
    let (program, line) = (&command[0], listing::json_line(event)?);
    let blame = |error| Failure::of(program.display(), error);
    let mut child = (Command::new(program)
        .args(&command[1..])
        .stdin(Stdio::piped())
        .spawn())
    .map_err(blame)?;
    // A command need not read its input.
    let _ = child
        .stdin
        .take()
        .map(|mut it| it.write_all(line.as_bytes()));
    match child.wait().map_err(blame)? {
        status if status.success() => Ok(()),
        status => Err(Failure::of(
            format!("event {}", event.seq()),
            format!("the command ended with {status}"),
        )),
    }
}
