//! An interval tree, which finds the entries that hold a row in time that grows with their number.
//!
//! It is a treap in the order of the entries' starts. Each node knows the furthest end beneath it.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::class::hash;
use super::entry::{Entry, Probe};

#[derive(Default)]
pub(super) struct Tree(Option<Box<Node>>);

struct Node {
    entry: Entry,
    query: u64,
    priority: u64,
    furthest: Entry,
    left: Tree,
    right: Tree,
}

impl Tree {
    pub fn insert(&mut self, entry: &Entry, query: u64) {
        let (before, after) = self.split_around(entry, query);
        let node = Node {
            entry: entry.clone(),
            query,
            priority: hash((entry.start(), entry.end(), query)),
            furthest: entry.clone(),
            left: Self(None),
            right: Self(None),
        };
        *self = before.join(Self(Some(Box::new(node)))).join(after);
    }

    pub fn remove(&mut self, entry: &Entry, query: u64) {
        let (before, after) = self.split_around(entry, query);
        *self = before.join(after);
    }

    /// `leading` is the axis on which the entries start and end.
    pub fn find(&self, probe: &Probe, leading: usize, found: &mut BTreeSet<u64>) {
        let (Some(node), Some(position)) = (&self.0, probe.positions.get(leading)) else {
            return;
        };
        let point = (probe.key, &position[..]);
        if node.furthest.end() <= point {
            return;
        }
        node.left.find(probe, leading, found);
        if node.entry.start() <= point {
            found.extend(node.entry.holds(probe).then_some(node.query));
            node.right.find(probe, leading, found);
        }
    }

    /// Takes out what sorts before a query's entry and what sorts after it, and drops that entry.
    fn split_around(&mut self, entry: &Entry, query: u64) -> (Self, Self) {
        let Some(mut node) = self.0.take() else {
            return (Self(None), Self(None));
        };
        match (entry.start(), query, entry).cmp(&(node.entry.start(), node.query, &node.entry)) {
            Ordering::Equal => (node.left, node.right),
            Ordering::Less => {
                let (before, between) = node.left.split_around(entry, query);
                node.left = between;
                (before, Self::of(node))
            }
            Ordering::Greater => {
                let (between, after) = node.right.split_around(entry, query);
                node.right = between;
                (Self::of(node), after)
            }
        }
    }

    /// All of `after` sorts after all of this.
    fn join(self, after: Self) -> Self {
        match (self.0, after.0) {
            (Some(mut first), Some(second)) if first.priority > second.priority => {
                first.right = first.right.join(Self(Some(second)));
                Self::of(first)
            }
            (first @ Some(_), Some(mut second)) => {
                second.left = Self(first).join(second.left);
                Self::of(second)
            }
            (first, second) => Self(first.or(second)),
        }
    }

    /// Takes a node whose children have changed.
    fn of(mut node: Box<Node>) -> Self {
        let beneath = node
            .left
            .0
            .iter()
            .chain(&node.right.0)
            .map(|it| &it.furthest);
        let furthest = beneath.fold(&node.entry, |a, b| if a.end() < b.end() { b } else { a });
        node.furthest = furthest.clone();
        Self(Some(node))
    }
}
