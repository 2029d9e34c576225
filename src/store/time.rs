//! Stored times, which are microseconds since 1970.

use std::time::{Duration, Instant, SystemTime};

use serde::{Serialize, Serializer};

/// A century. Longer durations are cut to it, so that sums of them cannot overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(crate) fn micros(duration: Duration) -> i64 {
    duration.min(LONGEST).as_micros() as i64
}

/// Rounded up.
#[cfg(feature = "delivery")]
pub(crate) fn millis(duration: Duration) -> u64 {
    (micros(duration) as u64).div_ceil(1000)
}

/// Zero for what is negative.
pub(crate) fn duration(micros: i64) -> Duration {
    Duration::from_micros(micros.max(0) as u64)
}

pub(crate) fn deadline(after: Duration) -> Instant {
    Instant::now() + after.min(LONGEST)
}

pub(crate) fn stored(time: SystemTime) -> i64 {
    let count = |it: Duration| it.as_micros().try_into().unwrap_or(i64::MAX);
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => count(after),
        Err(before) => -count(before.duration()),
    }
}

pub(crate) fn system(micros: i64) -> SystemTime {
    SystemTime::UNIX_EPOCH + duration(micros)
}

/// RFC 3339 in UTC, of fixed width so that it sorts.
pub(crate) fn text(micros: i64) -> String {
    let time = jiff::Timestamp::from_microsecond(micros).unwrap_or(jiff::Timestamp::MAX);
    format!("{time:.6}")
}

pub(crate) fn serialize<S: Serializer>(
    time: &(impl Into<Option<SystemTime>> + Copy),
    to: S,
) -> Result<S::Ok, S::Error> {
    match (*time).into() {
        Some(time) => to.serialize_str(&text(stored(time))),
        None => to.serialize_none(),
    }
}

pub(crate) fn seconds<S: Serializer>(
    duration: &Option<Duration>,
    to: S,
) -> Result<S::Ok, S::Error> {
    duration.map(|it| it.as_secs_f64()).serialize(to)
}
