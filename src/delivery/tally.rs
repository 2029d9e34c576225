//! What this process has delivered, for the metrics.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

/// The upper bounds of the histogram of durations, in seconds.
pub(super) const BUCKETS: [f64; 12] = [
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];

#[derive(Default)]
pub(super) struct Tallies(Mutex<HashMap<String, Tally>>);

#[derive(Clone, Default)]
pub(super) struct Tally {
    pub deliveries: u64,
    pub events: u64,
    pub failures: u64,
    /// For each bucket, the attempts that took no longer.
    pub within: [u64; BUCKETS.len()],
    pub seconds: f64,
}

impl Tallies {
    /// `delivered` is the number of events, or `None` for a failure.
    pub fn note(&self, stream: &str, delivered: Option<usize>, duration: Duration) {
        let (mut all, seconds) = (self.0.lock(), duration.as_secs_f64());
        let tally = all.entry(stream.to_owned()).or_default();
        tally.deliveries += u64::from(delivered.is_some());
        tally.failures += u64::from(delivered.is_none());
        tally.events += delivered.unwrap_or(0) as u64;
        tally.seconds += seconds;
        tally
            .within
            .iter_mut()
            .zip(BUCKETS)
            .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
    }

    /// Those of these streams. The rest are forgotten.
    pub fn of(&self, streams: &[&str]) -> Vec<Tally> {
        let mut all = self.0.lock();
        all.retain(|name, _| streams.contains(&&**name));
        streams
            .iter()
            .map(|&it| all.get(it).cloned().unwrap_or_default())
            .collect()
    }
}
