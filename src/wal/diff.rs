//! Compares the cells of a table's old and new nodes.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hasher, RandomState};

use super::files::{Result, Trouble};
use super::page::{Node, Payload};
use super::trace::Touched;
use super::view::View;

/// The most bytes of one table's old and new pages that are held at once.
const MAX_BYTES: usize = 64 << 20;

/// A row that was inserted, updated or deleted. Without rowids, an update is a delete and an
/// insert.
pub(super) struct Difference<'a> {
    /// It is zero in a table without rowids.
    pub rowid: i64,
    pub old: Option<Payload<'a>>,
    pub new: Option<Payload<'a>>,
}

pub(super) struct Diff<'a> {
    touched: &'a Touched,
    views: [&'a View<'a>; 2],
    nodes: [Vec<Node>; 2],
    has_rowids: bool,
    hasher: RandomState,
}

type Row<'a> = (i64, Payload<'a>);

impl<'a> Diff<'a> {
    /// `views` are those before and after the commit.
    pub fn read(touched: &'a Touched, views: [&'a View<'a>; 2], has_rowids: bool) -> Result<Self> {
        if (touched.before.len() + touched.after.len()) * views[0].header.page_size > MAX_BYTES {
            return Err(Trouble::TooLarge);
        }
        let read = |view: &View<'_>, pages: &BTreeSet<u32>| -> Result<Vec<Node>> {
            let is_right = |node: &Node| node.has_rowids == has_rowids;
            let node = |&page| {
                Some(view.node(page)?)
                    .filter(is_right)
                    .ok_or(Trouble::Unreadable("the kind of a table"))
            };
            pages.iter().map(node).collect()
        };
        Ok(Self {
            nodes: [
                read(views[0], &touched.before)?,
                read(views[1], &touched.after)?,
            ],
            touched,
            views,
            has_rowids,
            hasher: RandomState::new(),
        })
    }

    /// The rows that differ, in the order of their rowids if they have any.
    pub fn differences(&self) -> Result<Vec<Difference<'_>>> {
        let [old, new] = [self.rows(0)?, self.rows(1)?];
        let is_untouched = |(_, payload): &Row<'_>| {
            payload
                .overflow
                .is_none_or(|it| !self.touched.chains.contains(&it))
        };
        let (old, new) = without_common(old, new, |row| *row, is_untouched);

        // A record can move to other overflow pages, or be written again as it was.
        let with_digests = |side, rows: Vec<_>| -> Result<Vec<_>> {
            let mut rows = rows
                .into_iter()
                .map(|row| Ok((row, self.digest(side, row)?)))
                .collect::<Result<Vec<_>>>()?;
            rows.sort_unstable_by_key(content);
            Ok(rows)
        };
        let (old, new) = match old.is_empty() || new.is_empty() {
            true => (old, new),
            false => {
                let (old, new) = without_common(
                    with_digests(0, old)?,
                    with_digests(1, new)?,
                    content,
                    |_| true,
                );
                let plain = |rows: Vec<(_, u64)>| rows.into_iter().map(|it| it.0).collect();
                (plain(old), plain(new))
            }
        };

        let (mut old, mut new) = (old.into_iter().peekable(), new.into_iter().peekable());
        let next = || {
            let rowid = [old.peek(), new.peek()]
                .into_iter()
                .flatten()
                .map(|it| it.0)
                .min()?;
            let old = old.next_if(|it| it.0 == rowid).map(|it| it.1);
            let new = new.next_if(|it| it.0 == rowid && (self.has_rowids || old.is_none()));
            Some(Difference {
                rowid,
                old,
                new: new.map(|it| it.1),
            })
        };
        Ok(std::iter::from_fn(next).collect())
    }

    fn rows(&self, side: usize) -> Result<Vec<Row<'_>>> {
        let mut rows = Vec::new();
        for node in &self.nodes[side] {
            rows.extend(
                node.cells()?
                    .iter()
                    .filter_map(|it| Some((it.rowid, it.payload?))),
            );
        }
        rows.sort();
        let is_repeated = self.has_rowids && rows.array_windows().any(|[a, b]| a.0 == b.0);
        (!is_repeated)
            .then_some(rows)
            .ok_or(Trouble::Unreadable("a rowid"))
    }

    /// Hashes the overflow part of a record, which can be far too large to hold in memory.
    fn digest(&self, side: usize, (_, payload): Row<'_>) -> Result<u64> {
        let mut digest = self.hasher.build_hasher();
        self.views[side].follow(payload, |_, content| {
            digest.write(content);
            Ok(())
        })?;
        Ok(digest.finish())
    }
}

fn content<'a>(&((rowid, payload), digest): &(Row<'a>, u64)) -> (i64, usize, &'a [u8], u64) {
    (rowid, payload.length, payload.local, digest)
}

/// Drops from two lists, both sorted by `key`, the items that are in both and that `may_drop`.
fn without_common<T, K: Ord>(
    old: Vec<T>,
    new: Vec<T>,
    key: impl Fn(&T) -> K,
    may_drop: impl Fn(&T) -> bool,
) -> (Vec<T>, Vec<T>) {
    let (mut only_old, mut only_new) = (Vec::new(), Vec::new());
    let mut new = new.into_iter().peekable();
    for item in old {
        let wanted = key(&item);
        only_new.extend(std::iter::from_fn(|| new.next_if(|it| key(it) < wanted)));
        if new
            .next_if(|it| key(it) == wanted && may_drop(it))
            .is_none()
        {
            only_old.push(item);
        }
    }
    only_new.extend(new);
    (only_old, only_new)
}
