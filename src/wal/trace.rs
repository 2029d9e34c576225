//! Traces the pages that a commit wrote to their b-trees, and finds how the map changes.
//!
//! The walk goes down from the roots, but only towards written pages. A written page says who its
//! children are now. An unwritten one has the children that it had.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::files::{Result, number};
use super::map::{BAD_TREE, Map, NO_PARENT, Role};
use super::view::View;

/// The nodes of one b-tree whose cells must be compared.
#[derive(Default)]
pub(super) struct Touched {
    pub before: BTreeSet<u32>,
    pub after: BTreeSet<u32>,
    /// The first pages of the overflow chains that were written somewhere.
    pub chains: HashSet<u32>,
}

#[derive(Default)]
pub(super) struct Trace {
    /// The key is the b-tree's root page.
    pub trees: BTreeMap<u32, Touched>,
    /// Written pages that nothing was found to point to. They may hold a part of any row.
    pub strays: Vec<u32>,
    moves: Vec<(u32, Role, u32)>,
}

/// The ways from the roots to the written pages, before the commit.
pub(super) struct Paths {
    pages: HashSet<u32>,
    children: HashMap<u32, Vec<u32>>,
}

/// Where a page is, after the commit.
#[derive(Clone, Copy)]
enum Place {
    Node { root: u32 },
    Overflow { root: u32, node: u32, first: u32 },
    Trunk,
    Free,
}

impl Paths {
    pub fn to(written: &HashSet<u32>, map: &Map) -> Self {
        let mut paths = Self {
            pages: HashSet::new(),
            children: HashMap::new(),
        };
        for &start in written {
            let mut page = start;
            while page != NO_PARENT && map.get(page).0 != Role::Unmapped && paths.pages.insert(page)
            {
                let parent = map.get(page).1;
                paths.children.entry(parent).or_default().push(page);
                page = parent;
            }
        }
        paths
    }

    /// The roots of the b-trees that had a written page. A commit can change no other.
    pub fn roots<'a>(&'a self, map: &'a Map) -> impl Iterator<Item = u32> {
        let tops = self.children_of(NO_PARENT).iter().copied();
        tops.filter(|&page| map.get(page).0 == Role::Node)
    }

    fn children_of(&self, page: u32) -> &[u32] {
        self.children.get(&page).map_or(&[], Vec::as_slice)
    }
}

impl Trace {
    /// `map` is that of the moment before the commit, and `after` the view after it.
    pub fn of(written: &HashSet<u32>, map: &Map, after: &View<'_>) -> Result<Self> {
        let paths = Paths::to(written, map);
        let mut walk = Walk {
            written,
            map,
            after,
            paths: &paths,
            trace: Self::default(),
            visited: HashSet::new(),
            next: paths
                .roots(map)
                .map(|root| (root, Place::Node { root }))
                .collect(),
        };
        if after.header.first_trunk != 0 {
            walk.link(NO_PARENT, after.header.first_trunk, Place::Trunk)?;
        }
        while let Some((page, place)) = walk.next.pop() {
            walk.visit(page, place)?;
        }
        let cut_off = after.header.pages + 1..=map.pages();
        for page in written.iter().copied().chain(cut_off) {
            walk.note_old_node(page)?;
        }
        let is_stray = |page: &u32| {
            *page <= after.header.pages
                && !walk.visited.contains(page)
                && !after.header.is_pointer_map(*page)
        };
        walk.trace.strays = written.iter().copied().filter(is_stray).collect();
        Ok(walk.trace)
    }

    pub fn apply(&self, map: &mut Map, after: &View<'_>) -> Result<()> {
        map.resize(after.header.pages)?;
        let strays = self
            .strays
            .iter()
            .map(|&page| (page, Role::Unmapped, NO_PARENT));
        let mut moves = self.moves.iter().copied().chain(strays);
        moves.try_for_each(|(page, role, parent)| map.set(page, role, parent))
    }
}

struct Walk<'a> {
    written: &'a HashSet<u32>,
    map: &'a Map,
    after: &'a View<'a>,
    paths: &'a Paths,
    trace: Trace,
    visited: HashSet<u32>,
    next: Vec<(u32, Place)>,
}

impl Walk<'_> {
    fn visit(&mut self, page: u32, place: Place) -> Result<()> {
        if !self.visited.insert(page) {
            return Err(BAD_TREE);
        }
        if self.written.contains(&page) {
            return self.visit_written(page, place);
        }
        for &child in self.paths.children_of(page) {
            let place = place.of_child(page, child, self.map.get(child).0)?;
            self.next.push((child, place));
        }
        Ok(())
    }

    fn visit_written(&mut self, page: u32, place: Place) -> Result<()> {
        let link = |walk: &mut Self, child, role| {
            walk.link(page, child, place.of_child(page, child, role)?)
        };
        match place {
            Place::Node { root } => {
                self.trace.trees.entry(root).or_default().after.insert(page);
                let node = self.after.node(page)?;
                for cell in node.cells()? {
                    cell.child
                        .map(|it| link(self, it, Role::Node))
                        .transpose()?;
                    let overflow = cell.payload.and_then(|it| it.overflow);
                    overflow
                        .map(|it| link(self, it, Role::Overflow))
                        .transpose()?;
                }
                node.last_child()?
                    .map_or(Ok(()), |it| link(self, it, Role::Node))
            }
            Place::Overflow { root, node, first } => {
                let touched = self.trace.trees.entry(root).or_default();
                touched.chains.insert(first);
                // An update that keeps a record's length may write only its overflow pages, and not
                // its node.
                if !self.written.contains(&node) {
                    touched.before.insert(node);
                    touched.after.insert(node);
                }
                match number(&self.after.page(page)?, 0)? {
                    0 => Ok(()),
                    next => link(self, next, Role::Overflow),
                }
            }
            Place::Trunk => {
                let (next, leaves) = self.after.trunk(page)?;
                leaves
                    .into_iter()
                    .try_for_each(|it| link(self, it, Role::Free))?;
                match next {
                    0 => Ok(()),
                    _ => link(self, next, Role::Trunk),
                }
            }
            Place::Free => Ok(()),
        }
    }

    fn link(&mut self, parent: u32, child: u32, place: Place) -> Result<()> {
        let (role, old) = (place.role(), self.map.get(child));
        if old != (role, parent) {
            self.trace.moves.push((child, role, parent));
        }
        let keeps_role = old.0 == role;
        if self.written.contains(&child) || (keeps_role && self.paths.pages.contains(&child)) {
            self.next.push((child, place));
        } else if role == Role::Free {
            // A page is freed without being written.
            self.note_old_node(child)?;
        } else if !keeps_role && (old.0, role) != (Role::Unmapped, Role::Overflow) {
            return Err(BAD_TREE);
        }
        Ok(())
    }

    fn note_old_node(&mut self, page: u32) -> Result<()> {
        if self.map.get(page).0 == Role::Node {
            let root = self.map.root_of(page)?;
            self.trace
                .trees
                .entry(root)
                .or_default()
                .before
                .insert(page);
        }
        Ok(())
    }
}

impl Place {
    fn role(self) -> Role {
        match self {
            Self::Node { .. } => Role::Node,
            Self::Overflow { .. } => Role::Overflow,
            Self::Trunk => Role::Trunk,
            Self::Free => Role::Free,
        }
    }

    fn of_child(self, page: u32, child: u32, role: Role) -> Result<Self> {
        Ok(match (self, role) {
            (Self::Node { root }, Role::Overflow) => Self::Overflow {
                root,
                node: page,
                first: child,
            },
            (Self::Trunk, Role::Free) => Self::Free,
            _ if role == self.role() => self,
            _ => return Err(BAD_TREE),
        })
    }
}
