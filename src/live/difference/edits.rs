//! Finds the edits between two lists, with as few moves as there can be, in n log n time.

use std::collections::HashMap;
use std::hash::Hash;

use super::{ListDiff, ListEdit};

/// Items with equal keys are paired in the order in which they stand.
pub(super) fn between<T: Clone + PartialEq, K: Eq + Hash>(
    old: &[T],
    new: &[T],
    key: impl Fn(&T) -> K,
) -> ListDiff<T> {
    let mut unpaired = HashMap::<K, Vec<usize>>::new();
    for (index, item) in old.iter().enumerate().rev() {
        unpaired.entry(key(item)).or_default().push(index);
    }
    let sources: Vec<Option<usize>> = new
        .iter()
        .map(|it| unpaired.get_mut(&key(it))?.pop())
        .collect();
    let mut removed: Vec<usize> = unpaired.into_values().flatten().collect();
    removed.sort_unstable();

    let mut edits: Vec<_> = removed
        .iter()
        .rev()
        .map(|&index| ListEdit::Remove { index })
        .collect();
    let after_removals = |&index: &usize| index - removed.partition_point(|&it| it < index);
    let kept: Vec<usize> = sources.iter().flatten().map(after_removals).collect();
    edits.extend(
        moves(&kept)
            .into_iter()
            .map(|(from, to)| ListEdit::Move { from, to }),
    );
    for (index, (item, source)) in new.iter().zip(sources).enumerate() {
        match source {
            None => edits.push(ListEdit::Insert {
                index,
                item: item.clone(),
            }),
            Some(source) if old[source] != *item => edits.push(ListEdit::Change {
                index,
                item: item.clone(),
            }),
            Some(_) => {}
        }
    }
    ListDiff { edits }
}

/// `order` has the items' present positions, in the order that they are to take.
///
/// The longest run that is in order already stays. Each other item leaves its slot for a new one,
/// just behind the item that is to precede it. A position is the number of full slots before one.
fn moves(order: &[usize]) -> Vec<(usize, usize)> {
    let stays = longest_increasing(order);
    // Each is the present position that it follows, counted from 1, and its place in line there.
    let (mut anchor, mut journeys) = (0, Vec::new());
    for (rank, &position) in order.iter().enumerate() {
        match stays[rank] {
            true => anchor = position + 1,
            false => journeys.push([(position + 1, 0), (anchor, rank + 1)]),
        }
    }
    let mut slots: Vec<_> = (1..=order.len())
        .map(|it| (it, 0))
        .chain(journeys.iter().map(|it| it[1]))
        .collect();
    slots.sort_unstable();
    let mut full = Counts(vec![0; slots.len() + 1]);
    for (slot, _) in slots.iter().enumerate().filter(|(_, it)| it.1 == 0) {
        full.add(slot, 1);
    }
    let travel = |journey: [(usize, usize); 2]| {
        let [old, new] = journey.map(|slot| slots.partition_point(|&it| it < slot));
        let from = full.before(old);
        full.add(old, -1);
        full.add(new, 1);
        (from, full.before(new))
    };
    journeys.into_iter().map(travel).collect()
}

/// Marks a longest increasing subsequence.
fn longest_increasing(numbers: &[usize]) -> Vec<bool> {
    // This holds, for each length, the index of the smallest number that ends such a subsequence.
    let mut ends: Vec<usize> = Vec::new();
    let mut previous = Vec::with_capacity(numbers.len());
    for (index, &number) in numbers.iter().enumerate() {
        let length = ends.partition_point(|&end| numbers[end] < number);
        previous.push(length.checked_sub(1).map(|it| ends[it]));
        match ends.get_mut(length) {
            Some(end) => *end = index,
            None => ends.push(index),
        }
    }
    let mut is_member = vec![false; numbers.len()];
    std::iter::successors(ends.last().copied(), |&it| previous[it])
        .for_each(|it| is_member[it] = true);
    is_member
}

/// A Fenwick tree: counts by slot, whose sums are quick to take.
struct Counts(Vec<isize>);

impl Counts {
    fn add(&mut self, slot: usize, amount: isize) {
        let mut node = slot + 1;
        while let Some(count) = self.0.get_mut(node) {
            *count += amount;
            node += node & node.wrapping_neg();
        }
    }

    fn before(&self, slot: usize) -> usize {
        let nodes = std::iter::successors(Some(slot), |&node| Some(node & node.checked_sub(1)?));
        nodes.map(|node| self.0[node]).sum::<isize>() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edits(old: &str, new: &str) -> Vec<ListEdit<u8>> {
        between(old.as_bytes(), new.as_bytes(), u8::to_ascii_lowercase).edits
    }

    #[test]
    fn one_item_that_changes_places_is_one_move() {
        assert_eq!(edits("abcd", "bcda"), [ListEdit::Move { from: 0, to: 3 }]);
        assert_eq!(edits("abcd", "dabc"), [ListEdit::Move { from: 3, to: 0 }]);
        assert_eq!(edits("abcd", "abcd"), []);
    }

    #[test]
    fn each_position_counts_in_the_list_as_it_is_by_then() {
        let expected = [
            ListEdit::Remove { index: 1 },
            ListEdit::Move { from: 3, to: 0 },
            ListEdit::Insert {
                index: 1,
                item: b'x',
            },
            ListEdit::Change {
                index: 3,
                item: b'C',
            },
        ];
        assert_eq!(edits("abcde", "exaCd"), expected);
    }

    #[test]
    fn the_edits_always_rebuild_the_list() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let keys = rng.u8(1..40);
            let mut list =
                || Vec::from_iter((0..rng.usize(..25)).map(|_| (rng.u8(..keys), rng.bool())));
            let (old, new) = (list(), list());
            let mut rebuilt = old.clone();
            between(&old, &new, |it| it.0).apply(&mut rebuilt);
            assert_eq!(rebuilt, new, "from {old:?}");
        }
    }
}
