//! When a schedule ticks.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use jiff::tz::TimeZone;
use jiff::{Span, SpanRelativeTo, Timestamp};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::store::{json, time};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
const MAX_CATCH_UP: u32 = 1000;

/// When jobs are added: by a cron pattern or at an interval. Either can be parsed from text.
///
/// ```
/// use rowwatch::jobs::Schedule;
///
/// let weekdays = Schedule::cron("0 9 * * MON-FRI")?.time_zone("Europe/Berlin")?;
/// let five_times = "10s".parse::<Schedule>()?.count(5);
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Schedule(pub(super) Rule);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Rule {
    pub timing: Timing,
    pub count: Option<u64>,
    pub catch_up: u32,
    pub metadata: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Timing {
    Cron { pattern: String, time_zone: String },
    EveryUs(i64),
}

impl Schedule {
    /// Five fields from minute to weekday, six with seconds first, or seven with the year last. It
    /// is read in UTC unless it is given a [`time_zone`](Self::time_zone).
    ///
    /// As in crontab(5), a day must match both the day of the month and the weekday if either of
    /// those fields begins with `*`, and otherwise one of them is enough.
    pub fn cron(pattern: &str) -> Result<Self> {
        json::check_name("cron pattern", pattern)?;
        parse_cron(pattern)?;
        let (pattern, time_zone) = (pattern.trim().to_owned(), "UTC".to_owned());
        Ok(Self::of(Timing::Cron { pattern, time_zone }))
    }

    /// An interval of at least 10 ms. The first tick comes one interval after it is stored.
    pub fn every(interval: Duration) -> Result<Self> {
        match interval < SHORTEST_INTERVAL {
            true => Err(Error::invalid("interval", "must be at least 10 ms")),
            false => Ok(Self::of(Timing::EveryUs(time::micros(interval)))),
        }
    }

    /// The zone of a cron pattern, by its IANA name.
    ///
    /// # Errors
    /// [`Error::NotFound`], and [`Error::InvalidArgument`] for an interval, which keeps to no time
    /// of day in any zone.
    pub fn time_zone(mut self, name: &str) -> Result<Self> {
        zone(name)?;
        match &mut self.0.timing {
            Timing::Cron { time_zone, .. } => name.clone_into(time_zone),
            Timing::EveryUs(_) if name == "UTC" => {}
            Timing::EveryUs(_) => {
                let problem =
                    "an interval has none: for 09:00 each day, give the cron pattern `0 9 * * *`";
                return Err(Error::invalid("time zone", problem));
            }
        }
        Ok(self)
    }

    /// Ends it after this many ticks. One that meets its dedup key counts too.
    pub fn count(mut self, ticks: u64) -> Self {
        self.0.count = Some(ticks);
        self
    }

    /// How many of the ticks that passed while no worker ran get a job, oldest first: 1 by
    /// default, and from 1 to 1,000. The rest are dropped.
    pub fn catch_up(mut self, ticks: u32) -> Self {
        self.0.catch_up = ticks;
        self
    }

    /// Adds a label by which it can be listed.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.metadata.insert(key.into(), value.into());
        self
    }

    /// The first tick after `time`, whatever the count.
    pub fn next_after(&self, time: SystemTime) -> Result<Option<SystemTime>> {
        let at = time::stored(time);
        Ok(self.0.timing.next(at, at)?.map(time::system))
    }

    fn of(timing: Timing) -> Self {
        Self(Rule {
            timing,
            count: None,
            catch_up: 1,
            metadata: BTreeMap::new(),
        })
    }

    pub(super) fn checked(&self) -> Result<&Rule> {
        if !(1..=MAX_CATCH_UP).contains(&self.0.catch_up) {
            return Err(Error::invalid("catch_up", "must be from 1 to 1,000"));
        }
        if self.0.count == Some(0) {
            return Err(Error::invalid("count", "must be at least 1"));
        }
        Ok(&self.0)
    }
}

/// An interval such as `10s` or `1h30m`, or else a cron pattern.
impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some(pattern) = daily_at(text.trim()) {
            let problem = format!(
                "it looks like a time of day: give the cron pattern `{pattern}`, or an interval such as 1h30m"
            );
            return Err(Error::invalid("schedule", problem));
        }
        let span = text.trim().parse::<Span>();
        match span.and_then(|it| it.to_duration(SpanRelativeTo::days_are_24_hours())) {
            Ok(interval) => Self::every(interval.try_into().unwrap_or_default()),
            Err(_) if text.split_whitespace().count() > 1 || text.starts_with('@') => {
                Self::cron(text)
            }
            Err(_) => Err(Error::invalid(
                "schedule",
                "it is neither an interval such as 10s nor a cron pattern",
            )),
        }
    }
}

impl Timing {
    /// The first tick after `after`, in the rhythm of an earlier `tick`.
    pub fn next(&self, tick: i64, after: i64) -> Result<Option<i64>> {
        match self {
            &Self::EveryUs(interval) => {
                let into_interval = (after - tick).checked_rem(interval);
                Ok(into_interval.and_then(|it| (after - it).checked_add(interval)))
            }
            Self::Cron { pattern, time_zone } => {
                let (cron, zone) = (parse_cron(pattern)?, zone(time_zone)?);
                let from = Timestamp::from_second(after.div_euclid(1_000_000)).ok();
                let next = from.and_then(|it| {
                    cron.find_next_occurrence(&it.to_zoned_datetime(zone), false)
                        .ok()
                });
                Ok(next.map(|it| it.timestamp().as_microsecond()))
            }
        }
    }
}

impl fmt::Display for Timing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cron { pattern, time_zone } => write!(f, "{pattern} ({time_zone})"),
            &Self::EveryUs(interval) => {
                write!(f, "every {:#}", jiff::SignedDuration::from_micros(interval))
            }
        }
    }
}

/// The pattern for a text such as `9:30`, `09:30:00` or `9pm`.
fn daily_at(text: &str) -> Option<String> {
    let text = text.to_ascii_lowercase();
    let half = [("am", 0), ("pm", 12)]
        .into_iter()
        .find(|it| text.ends_with(it.0));
    let clock = text.trim_end_matches(half.map_or("", |it| it.0)).trim_end();
    let mut parts = clock
        .split(':')
        .map(|it| it.parse::<u8>().ok())
        .collect::<Option<Vec<_>>>()?;
    parts[0] = half.map_or(parts[0], |it| parts[0] % 12 + it.1);
    match parts[..] {
        [hour @ ..24] if half.is_some() => Some(format!("0 {hour} * * *")),
        [hour @ ..24, minute] | [hour @ ..24, minute, 0] => Some(format!("{minute} {hour} * * *")),
        [hour @ ..24, minute, second] => Some(format!("{second} {minute} {hour} * * *")),
        _ => None,
    }
}

fn parse_cron(pattern: &str) -> Result<Cron> {
    let fields = Vec::from_iter(pattern.split_whitespace());
    let days = if fields.len() > 5 { [3, 5] } else { [2, 4] };
    let parser = CronParser::builder()
        .dom_and_dow(
            days.iter()
                .any(|&it| fields.get(it).is_some_and(|it| it.starts_with('*'))),
        )
        .seconds(Seconds::Optional)
        .year(Year::Optional);
    // As in cron itself: `30 2 * * *` fires once when the clocks change, and `*/5 * * * *` goes on.
    let parser = parser.fixed_time_rule(FixedTimeRule::NoWildcard).build();
    parser
        .parse(pattern)
        .map_err(|error| Error::invalid("cron pattern", error.to_string()))
}

fn zone(name: &str) -> Result<TimeZone> {
    TimeZone::get(name).map_err(|_| Error::not_found("time zone", name))
}
