//! Sets of rows, described by keys and intervals. Each holds at least the rows that matter.

use std::sync::Arc;

use super::order::Interval;
use super::subject::{Axis, Subject};

/// Lists of keys that would multiply past this are left out.
pub(super) const MAX_COMBINATIONS: usize = 2000;

/// Alternatives that would multiply past this are left out.
pub(super) const MAX_REGIONS: usize = 64;

/// The rows that have one of the classes of each key, and lie in each of the intervals.
#[derive(Clone, Default)]
pub(super) struct Region {
    pub keys: Vec<(Subject, Arc<[u64]>)>,
    pub intervals: Vec<(Axis, Interval)>,
}

/// The rows that lie in any of these. The default has none.
#[derive(Clone, Default)]
pub(super) struct Regions(pub Vec<Region>);

impl Region {
    pub fn combinations(&self) -> usize {
        self.keys.iter().map(|it| it.1.len().max(1)).product()
    }

    pub fn has_key(&self, subject: &Subject) -> bool {
        self.keys.iter().any(|it| it.0 == *subject)
    }

    /// `None` if no row can lie in both.
    fn and(mut self, other: &Self) -> Option<Self> {
        for (subject, classes) in &other.keys {
            let fits = self.keys.is_empty()
                || classes.len() <= 1
                || self.combinations() * classes.len() <= MAX_COMBINATIONS;
            if fits && !self.has_key(subject) {
                self.keys.push((subject.clone(), Arc::clone(classes)));
            }
        }
        for (axis, interval) in &other.intervals {
            match self.intervals.iter_mut().find(|it| it.0 == *axis) {
                Some((_, known)) => {
                    *known = Some(known.overlap(interval)).filter(|it| !it.is_empty())?
                }
                None => self.intervals.push((axis.clone(), interval.clone())),
            }
        }
        Some(self)
    }
}

impl Regions {
    pub fn everything() -> Self {
        Self(vec![Region::default()])
    }

    pub fn among(subject: &Subject, classes: Vec<u64>) -> Self {
        Self(vec![Region {
            keys: vec![(subject.clone(), classes.into())],
            intervals: Vec::new(),
        }])
    }

    pub fn within(axis: &Axis, interval: Interval) -> Self {
        let intervals = (!interval.is_empty()).then(|| vec![(axis.clone(), interval)]);
        Self(Vec::from_iter(intervals.map(|intervals| Region {
            keys: Vec::new(),
            intervals,
        })))
    }

    pub fn is_everything(&self) -> bool {
        self.0
            .iter()
            .any(|it| it.keys.is_empty() && it.intervals.is_empty())
    }

    pub fn or(mut self, other: Self) -> Self {
        if self.is_everything() || other.is_everything() {
            return Self::everything();
        }
        self.0.extend(other.0);
        self
    }

    pub fn and(&self, other: &Self) -> Self {
        if !can_multiply([self.0.len(), other.0.len()], MAX_REGIONS) {
            return self.clone();
        }
        let pairs = self
            .0
            .iter()
            .flat_map(|ours| other.0.iter().map(move |theirs| (ours, theirs)));
        Self(
            pairs
                .filter_map(|(ours, theirs)| ours.clone().and(theirs))
                .collect(),
        )
    }
}

/// Whether a product is within the limit, or no larger than one of its factors.
pub(super) fn can_multiply([a, b]: [usize; 2], most: usize) -> bool {
    a * b <= most.max(a).max(b)
}
