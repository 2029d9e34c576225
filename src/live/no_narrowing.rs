//! Stands in for `narrowing` when that feature is off: no query ever holds a key.

use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::Connection;

use super::dependency::{Dependency, WhyWhole};
use super::interests::Interests;
use super::layout::Layout;
use crate::change::{Columns, Name, Table};
use crate::connections::Connections;
use crate::error::Result;
use crate::watcher::Watcher;

pub(super) struct Catalog;

impl Catalog {
    pub fn read(_: &Connection, _: Arc<[Layout]>, _: Vec<Name>) -> rusqlite::Result<Self> {
        Ok(Self)
    }
}

pub(super) struct Plan;

impl Plan {
    pub fn of(_: &str, _: &Interests, _: &Connection, _: &Catalog) -> Self {
        Self
    }

    pub fn narrow(
        &self,
        _: &Table,
        _: Option<&BTreeSet<String>>,
        _: &Connection,
        _: &mut Keys,
    ) -> Result<Option<Table>, WhyWhole> {
        Err(WhyWhole::FeatureOff)
    }
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Keys(());

impl Keys {
    pub fn is_empty(&self) -> bool {
        true
    }

    pub fn tables(&self) -> impl Iterator<Item = (Table, &Columns)> {
        std::iter::empty()
    }

    pub fn dependencies(&self) -> impl Iterator<Item = Dependency> {
        std::iter::empty()
    }
}

pub(super) struct Sieve;

impl Sieve {
    pub fn new(_: &Arc<Connections>, _: &Watcher, _: impl Fn()) -> Self {
        Self
    }

    pub fn replace(&self, _: u64, _: &Keys, _: &Keys) -> Result<()> {
        Ok(())
    }

    pub fn is_behind(&self) -> bool {
        false
    }

    pub fn sift(&self, _: impl Fn(u64)) {}
}
