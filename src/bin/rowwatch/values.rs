//! Durations and times, as arguments and in output.

// Each feature uses its part.
#![cfg_attr(not(feature = "full"), allow(dead_code))]

use std::time::{Duration, SystemTime};

use jiff::{Span, SpanRelativeTo, Timestamp};

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let span = text.parse::<Span>();
    let length = span.and_then(|it| it.to_duration(SpanRelativeTo::days_are_24_hours()));
    let length = length.ok().and_then(|it| it.try_into().ok());
    length.ok_or("expected a duration such as 500ms, 30s, 1h30m or 7d")
}

pub fn duration_text(duration: Duration) -> String {
    format!(
        "{:#}",
        jiff::SignedDuration::try_from(duration).unwrap_or(jiff::SignedDuration::MAX)
    )
}

pub fn time(text: &str) -> Result<SystemTime, &'static str> {
    let time = text
        .parse::<Timestamp>()
        .or_else(|_| format!("{text}T00:00Z").parse());
    time.ok()
        .and_then(|it| it.try_into().ok())
        .ok_or("expected a time such as 2026-01-31T09:00:00Z, or a date in UTC")
}

pub fn time_text(time: SystemTime) -> String {
    format!("{:.3}", Timestamp::try_from(time).unwrap_or(Timestamp::MAX))
}

pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

#[cfg(feature = "journal")]
pub fn position(text: &str) -> Result<rowwatch::journal::Start, &'static str> {
    use rowwatch::journal::Start;
    match text {
        "beginning" => Ok(Start::Beginning),
        "head" => Ok(Start::Head),
        _ => text
            .parse()
            .map(Start::After)
            .map_err(|_| "expected a sequence number, `beginning` or `head`"),
    }
}
