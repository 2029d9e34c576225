//! How the benchmarks talk to a contestant in another process: a line of tab-separated words in,
//! a line of numbers out.

#![allow(dead_code, reason = "each program uses a part")]

use std::time::{Instant, SystemTime};

pub type Outcome<T = Vec<f64>> = Result<T, Box<dyn std::error::Error>>;

/// Events to a batch, and statements to a commit.
pub const BATCH: usize = 100;

pub struct Requests(std::io::Lines<std::io::StdinLock<'static>>);

impl Requests {
    pub fn new() -> Self {
        Self(std::io::stdin().lines())
    }

    /// Answers each request, which is a verb and a count, until the input ends.
    pub fn serve(self, mut answer: impl FnMut(&str, usize) -> Outcome) -> Outcome<()> {
        println!();
        for line in self.0 {
            let line = line?;
            let (verb, count) = line.split_once('\t').ok_or("no count")?;
            let numbers = answer(verb, count.parse()?)?;
            let numbers: Vec<String> = numbers.iter().map(f64::to_string).collect();
            println!("{}", numbers.join("\t"));
        }
        Ok(())
    }
}

pub fn seconds(work: impl FnOnce() -> Outcome<()>) -> Outcome<f64> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64())
}

/// The time of `count` calls.
pub fn repeat(count: usize, work: impl FnMut(usize) -> Outcome<()>) -> Outcome {
    Ok(vec![seconds(|| (0..count).try_for_each(work))?])
}

/// Seconds on a clock that processes share, kept small for the sake of precision.
pub fn clock() -> f64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (since_epoch.as_nanos() % 1_000_000_000_000_000) as f64 / 1e9
}

/// What every contestant appends and enqueues, as an expression of `serde_json::json!`.
#[allow(unused_macros)]
macro_rules! payload {
    ($number:expr) => {
        serde_json::json!({"order": $number, "customer": "c-1042", "items": [3, 5, 8], "total": 129.5})
    };
}
#[allow(unused_imports)]
pub(crate) use payload;
