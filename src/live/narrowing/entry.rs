//! What the index holds of a query, and how regions become such entries.

use std::sync::Arc;

use super::class::combine;
use super::order::{Interval, MAX_BYTES, Position};
use super::region::Region;
use super::shape::Side;
use super::subject::Axis;

/// A key, and the intervals in which a row with that key must lie.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub key: u64,
    /// Ends of intervals, each after a byte with its length. The first pair is the whole extent on
    /// the leading axis. Then come the alternatives, each with a pair for every axis.
    ends: Option<Arc<[u8]>>,
}

const _: () = assert!(MAX_BYTES + 2 <= u8::MAX as usize);

/// A changed row, as one shape sees it.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Probe {
    pub key: u64,
    /// One for each axis.
    pub positions: Vec<Position>,
}

/// Alternatives that have the same keys and the same first axis, and so can share their entries. The
/// three parts of a keyset page are an example.
pub(super) struct Bundle<'a>(Vec<Sides<'a>>);

/// The region of a row, and that of the row at the end of its tie.
type Sides<'a> = [&'a Region; 2];

impl Entry {
    pub fn has_intervals(&self) -> bool {
        self.ends.is_some()
    }

    /// Where it begins on the leading axis. Entries sort by this.
    pub fn start(&self) -> (u64, &[u8]) {
        (self.key, self.ends().next().unwrap_or_default())
    }

    pub fn end(&self) -> (u64, &[u8]) {
        (self.key, self.ends().nth(1).unwrap_or_default())
    }

    /// Keeps one copy of equal intervals, such as a page has for each table that it joins.
    pub fn share_intervals(&mut self, other: &Self) {
        if self.ends == other.ends {
            self.ends.clone_from(&other.ends);
        }
    }

    pub fn holds(&self, probe: &Probe) -> bool {
        let mut ends = self.ends().skip(2).peekable();
        while self.key == probe.key && ends.peek().is_some() {
            let mut is_within = true;
            for position in &probe.positions {
                let (from, to) = (ends.next(), ends.next());
                is_within &= (from..to).contains(&Some(position));
            }
            if is_within {
                return true;
            }
        }
        false
    }

    fn ends(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.ends.as_deref().unwrap_or_default();
        std::iter::from_fn(move || {
            let length = *rest.split_off_first()?;
            rest.split_off(..usize::from(length))
        })
    }
}

impl<'a> Bundle<'a> {
    pub fn all(alternatives: impl Iterator<Item = Sides<'a>>) -> Vec<Self> {
        let likeness =
            |sides: Sides<'a>| sides.map(|it| (&it.keys, it.intervals.first().map(|it| &it.0)));
        let mut bundles = Vec::<Self>::new();
        for sides in alternatives {
            match bundles
                .iter_mut()
                .find(|it| likeness(it.0[0]) == likeness(sides))
            {
                Some(bundle) => bundle.0.push(sides),
                None => bundles.push(Self(vec![sides])),
            }
        }
        bundles
    }

    /// What its shape asks of each side, the shape's leading axis, and its entries.
    pub fn entries(&self) -> ([Side; 2], usize, Vec<Entry>) {
        let sides = [0, 1].map(|side| {
            let mut axes = Vec::<Axis>::new();
            for (axis, _) in self.0.iter().flat_map(|it| &it[side].intervals) {
                axes.extend(Some(axis).filter(|it| !axes.contains(it)).cloned());
            }
            let keys = self.0[0][side].keys.iter().map(|it| it.0.clone()).collect();
            Side { keys, axes }
        });
        let intervals_of = |regions: &Sides<'_>| {
            let of_side = |side: usize| {
                let known = &regions[side].intervals;
                let on = |axis: &Axis| {
                    known
                        .iter()
                        .find(|it| it.0 == *axis)
                        .map_or_else(Interval::all, |it| it.1.clone())
                };
                Vec::from_iter(sides[side].axes.iter().map(on))
            };
            [of_side(0), of_side(1)].concat()
        };
        let alternatives = Vec::from_iter(self.0.iter().map(intervals_of));
        let extent = |axis: usize| {
            alternatives
                .iter()
                .map(|it| it[axis].clone())
                .reduce(Interval::hull)
        };
        let extents = Vec::from_iter((0..alternatives[0].len()).filter_map(extent));
        let leading = (0..extents.len())
            .min_by_key(|&it| extents[it].vagueness())
            .unwrap_or(0);
        let ends = extents.get(leading).map(|extent| {
            let intervals = [extent].into_iter().chain(alternatives.iter().flatten());
            let ends = intervals.flat_map(|it| [&it.from, &it.to]);
            Arc::from_iter(
                ends.flat_map(|it| [it.len() as u8].into_iter().chain(it.iter().copied())),
            )
        });
        let keys = combine(self.0[0].map(|it| combine(it.keys.iter().map(|it| &it.1))));
        let entry = |key| Entry {
            key,
            ends: ends.clone(),
        };
        (sides, leading, keys.into_iter().map(entry).collect())
    }
}
