//! Alternating runs, and the lines that report them.

use std::cell::Cell;
use std::fmt;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::protocol::Outcome;

pub struct Bench {
    pub is_full_size: bool,
    folder: TempDir,
    files: Cell<usize>,
}

/// One side of a comparison. It gives the seconds of one run, or of each operation in it.
pub type Side<'a> = &'a mut dyn FnMut() -> Outcome;

impl Bench {
    pub fn new(is_full_size: bool) -> Outcome<Self> {
        Ok(Self {
            is_full_size,
            folder: tempfile::tempdir()?,
            files: Cell::new(0),
        })
    }

    pub fn size(&self, full: usize) -> usize {
        if self.is_full_size {
            full
        } else {
            (full / 500).max(2)
        }
    }

    pub fn new_path(&self) -> PathBuf {
        let number = self.files.replace(self.files.get() + 1);
        self.folder.path().join(format!("{number}.db"))
    }

    /// Runs the sides in turn, each round starting with the next, after one round to warm up.
    pub fn alternate<const N: usize>(
        &self,
        rounds: usize,
        sides: [Side<'_>; N],
    ) -> Outcome<[Samples; N]> {
        let mut samples = [const { Samples(Vec::new()) }; N];
        for round in 0..=if self.is_full_size { rounds } else { 1 } {
            for side in (0..N).map(|turn| (round + turn) % N) {
                let measured = sides[side]()?;
                if round > 0 {
                    samples[side].0.extend(measured);
                }
            }
        }
        Ok(samples)
    }
}

pub struct Samples(pub Vec<f64>);

impl Samples {
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The median of the ratios within each round, which drift of the machine does not move.
    pub fn over(&self, baseline: &Self) -> f64 {
        Self(self.0.iter().zip(&baseline.0).map(|(a, b)| a / b).collect()).median()
    }

    /// Operations a second, for runs of `count`.
    pub fn rate(&self, count: usize) -> String {
        format!("{:.0}/s", count as f64 / self.median())
    }

    /// The median time of one of the `count` operations in a run.
    pub fn each(&self, count: usize) -> Time {
        Time(self.median() / count as f64)
    }
}

pub struct Time(pub f64);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.1?}",
            std::time::Duration::from_secs_f64(self.0.max(0.0))
        )
    }
}

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

pub fn report(measure: &str, figure: f64, target: Target, detail: impl fmt::Display) {
    let verdict = match target {
        Target::AtMost(limit) if figure <= limit => format!("<= {limit} met"),
        Target::AtMost(limit) => format!("<= {limit} MISSED"),
        Target::AtLeast(limit) if figure >= limit => format!(">= {limit} met"),
        Target::AtLeast(limit) => format!(">= {limit} MISSED"),
        Target::None => String::new(),
    };
    println!("  {measure:<58} {figure:>8.2}  {verdict:<15} {detail}");
}
