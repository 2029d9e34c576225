//! What each page is for, and which page points to it.
//!
//! Making the map reads only the interior of each b-tree and the trunks of the free list. Overflow
//! pages hang from the leaves, so they stay unmapped until a commit writes one.

use std::collections::HashSet;

use super::files::{Result, Trouble};
use super::view::View;

/// The map takes five bytes a page. With the default page size, this limit is a file of 128 GiB.
const MAX_PAGES: u32 = 1 << 25;

/// SQLite's own limit on the depth of a b-tree is 20.
const MAX_DEPTH: usize = 32;

/// What one search for overflow pages may read.
const SEARCH_BYTES: usize = 128 << 20;

pub(super) const BAD_TREE: Trouble = Trouble::Unreadable("the shape of a b-tree");

/// The parent of a root, and of the first trunk.
pub(super) const NO_PARENT: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    /// An overflow page that nobody has needed yet, a pointer map, or a page past the end.
    Unmapped,
    Node,
    Overflow,
    Trunk,
    Free,
}

/// Both lists are indexed by page number.
pub(super) struct Map {
    roles: Vec<Role>,
    parents: Vec<u32>,
    /// Where the search for overflow pages goes on.
    searched: u32,
}

impl Map {
    pub fn read(view: &View<'_>, roots: impl Iterator<Item = u32>) -> Result<Self> {
        let mut map = Self {
            roles: Vec::new(),
            parents: Vec::new(),
            searched: 0,
        };
        map.resize(view.header.pages)?;
        for root in roots {
            map.read_tree(view, root)?;
        }
        let (mut parent, mut trunk) = (NO_PARENT, view.header.first_trunk);
        while trunk != 0 {
            map.claim(trunk, Role::Trunk, parent)?;
            let (next, leaves) = view.trunk(trunk)?;
            leaves
                .into_iter()
                .try_for_each(|leaf| map.claim(leaf, Role::Free, trunk))?;
            (parent, trunk) = (trunk, next);
        }
        Ok(map)
    }

    pub fn pages(&self) -> u32 {
        self.roles.len() as u32 - 1
    }

    pub fn get(&self, page: u32) -> (Role, u32) {
        let role = self.roles.get(page as usize);
        role.map_or((Role::Unmapped, NO_PARENT), |&role| {
            (role, self.parents[page as usize])
        })
    }

    pub fn set(&mut self, page: u32, role: Role, parent: u32) -> Result<()> {
        *self
            .roles
            .get_mut(page as usize)
            .filter(|_| page > 0)
            .ok_or(BAD_TREE)? = role;
        self.parents[page as usize] = parent;
        Ok(())
    }

    pub fn resize(&mut self, pages: u32) -> Result<()> {
        if pages > MAX_PAGES {
            return Err(Trouble::TooLarge);
        }
        let length = pages as usize + 1;
        if length > self.roles.capacity() {
            // The lists grow by a sixteenth, because doubling them for one new page would waste
            // much memory.
            let more = length + length / 16 - self.roles.len();
            self.roles.reserve_exact(more);
            self.parents.reserve_exact(more);
        }
        self.roles.resize(length, Role::Unmapped);
        self.parents.resize(length, NO_PARENT);
        Ok(())
    }

    pub fn root_of(&self, mut node: u32) -> Result<u32> {
        for _ in 0..MAX_DEPTH {
            match self.get(node) {
                (Role::Node, NO_PARENT) => return Ok(node),
                (Role::Node, parent) => node = parent,
                _ => break,
            }
        }
        Err(BAD_TREE)
    }

    /// Follows the overflow chains of one node after another, until these pages are mapped or the
    /// allowance is spent. The next search goes on from there, so a file is read about once.
    pub fn search(&mut self, view: &View<'_>, pages: impl Iterator<Item = u32>) -> Result<()> {
        let is_unmapped = |&page: &u32| page <= self.pages() && self.get(page).0 == Role::Unmapped;
        let mut wanted: HashSet<u32> = pages.filter(is_unmapped).collect();
        wanted.retain(|&page| !view.header.is_pointer_map(page));
        let (allowance, mut read) = (SEARCH_BYTES / view.header.page_size, 0);
        for _ in 0..self.pages() {
            if wanted.is_empty() || read >= allowance {
                break;
            }
            self.searched = self.searched % self.pages() + 1;
            if self.get(self.searched).0 != Role::Node {
                continue;
            }
            read += 1;
            let outcome = self.map_chains(view, self.searched, |page| {
                read += 1;
                wanted.remove(&page);
            });
            // Most pages are still there after a checkpoint, and they are worth mapping.
            if outcome != Err(Trouble::Overwritten) {
                outcome?;
            }
        }
        Ok(())
    }

    fn map_chains(&mut self, view: &View<'_>, page: u32, mut note: impl FnMut(u32)) -> Result<()> {
        let node = view.node(page)?;
        for payload in node.cells()?.iter().filter_map(|cell| cell.payload) {
            let mut parent = page;
            view.follow(payload, |overflow, _| {
                if self.get(overflow) != (Role::Overflow, parent) {
                    self.claim(overflow, Role::Overflow, parent)?;
                }
                note(overflow);
                parent = overflow;
                Ok(())
            })?;
        }
        Ok(())
    }

    /// All leaves are at one depth, so one leaf shows that the rest of its level need not be read.
    fn read_tree(&mut self, view: &View<'_>, root: u32) -> Result<()> {
        self.claim(root, Role::Node, NO_PARENT)?;
        let mut level = vec![root];
        while !view.node(level[0])?.is_leaf {
            for parent in std::mem::take(&mut level) {
                let children = view.node(parent)?.children()?;
                children
                    .iter()
                    .try_for_each(|&it| self.claim(it, Role::Node, parent))?;
                level.extend(children);
            }
        }
        Ok(())
    }

    /// Refuses a second parent for a page, which also rules out any cycle.
    fn claim(&mut self, page: u32, role: Role, parent: u32) -> Result<()> {
        match self.get(page).0 {
            Role::Unmapped => self.set(page, role, parent),
            _ => Err(BAD_TREE),
        }
    }
}
