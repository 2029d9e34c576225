//! Which events a reader wants.

use std::collections::BTreeSet;

use serde::Serialize;

use super::pattern::Pattern;
use crate::error::Result;
use crate::store::tables::events::{Content, MAX_PROBES, Probe};
use crate::store::tables::pruning;
use crate::store::{Tx, json};

/// Matches an event that has one of its types, and one of its keys, and meets one of its payload
/// predicates. A part that is not given does not restrict; an empty list matches nothing.
///
/// A reader with several filters gets what matches any, and one with none gets everything.
///
/// ```
/// use rowwatch::journal::Filter;
/// use rowwatch::serde_json::json;
///
/// let urgent = Filter::new()
///     .types(["order.placed", "order.changed"])
///     .payload(&json!({"tags": ["urgent"]}))?;
/// # Ok::<(), rowwatch::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[must_use]
pub struct Filter {
    #[serde(skip_serializing_if = "Option::is_none")]
    types: Option<BTreeSet<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<BTreeSet<String>>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    payloads: BTreeSet<Pattern>,
}

impl Filter {
    /// Matches everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds types that an event may have.
    pub fn types(mut self, types: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let known = self.types.get_or_insert_default();
        known.extend(types.into_iter().map(Into::into));
        self
    }

    /// Adds keys that an event may have.
    pub fn keys(mut self, keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let known = self.keys.get_or_insert_default();
        known.extend(keys.into_iter().map(Into::into));
        self
    }

    /// Adds a predicate: JSON that the payload contains. An object's members must be there, an
    /// array's elements too, in any order, and so on down. Numbers compare by value.
    pub fn payload(mut self, subset: &(impl Serialize + ?Sized)) -> Result<Self> {
        self.payloads
            .insert(Pattern::parse(&json::encode("predicate", subset)?)?);
        Ok(self)
    }

    fn matches(&self, event: &Content) -> bool {
        let allows = |set: &Option<BTreeSet<String>>, value: Option<&String>| {
            set.as_ref()
                .is_none_or(|set| value.is_some_and(|it| set.contains(it)))
        };
        allows(&self.types, Some(&event.event_type))
            && allows(&self.keys, event.key.as_ref())
            && (self.payloads.is_empty()
                || self
                    .payloads
                    .iter()
                    .any(|it| it.is_subset_of(&event.payload)))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filters(pub(super) BTreeSet<Filter>);

impl Filters {
    pub(super) fn matches(&self, event: &Content) -> bool {
        self.0.is_empty() || self.0.iter().any(|filter| filter.matches(event))
    }

    /// Index lookups that between them find every match, or `None` if it takes a scan.
    pub(super) fn probes(&self) -> Option<Vec<Probe<'_>>> {
        let mut probes = BTreeSet::new();
        for filter in &self.0 {
            // No event has a NUL there, and PostgreSQL would refuse the question.
            fn storable(names: &BTreeSet<String>) -> impl Iterator<Item = &str> {
                names
                    .iter()
                    .map(String::as_str)
                    .filter(|it| !it.contains('\0'))
            }
            match &filter.keys {
                Some(keys) => probes.extend(storable(keys).map(Probe::Key)),
                None => probes.extend(storable(filter.types.as_ref()?).map(Probe::Type)),
            }
        }
        (!self.0.is_empty() && probes.len() <= MAX_PROBES).then(|| probes.into_iter().collect())
    }

    /// The number after which no match is gone, if pruning has spared every type that can match.
    pub(super) fn spared_after(&self, tx: &mut Tx<'_>) -> Result<Option<u64>> {
        let mut latest = None;
        for filter in &self.0 {
            let Some(types) = &filter.types else {
                return Ok(None);
            };
            for event_type in types {
                match pruning::spared_after(tx, event_type)? {
                    None => return Ok(None),
                    after => latest = latest.max(after),
                }
            }
        }
        Ok(latest)
    }

    /// The same for equal filters in any order. A cursor stores it.
    pub(super) fn text(&self) -> Result<String> {
        Ok(serde_json::to_string(&self.0)?)
    }
}
