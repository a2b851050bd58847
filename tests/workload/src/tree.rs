//! A directory tree as a value: what a history should have made, or what a disk was found to hold.

use std::collections::{BTreeMap, BTreeSet};

use crate::inode::Inode;

/// The name of the one file that is open but unlinked. No disk has this name.
pub const UNLINKED: &str = "(unlinked)";

/// Inode numbers only tell which names are links to one file, and need not agree between trees.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    /// Paths from the top, which has no entry itself.
    pub names: BTreeMap<String, u64>,
    pub inodes: BTreeMap<u64, Inode>,
}

pub fn is_below(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

impl Tree {
    pub fn inode(&self, path: &str) -> &Inode {
        &self.inodes[&self.names[path]]
    }

    pub(crate) fn inode_mut(&mut self, path: &str) -> &mut Inode {
        self.inodes.get_mut(&self.names[path]).expect("each name has an inode")
    }

    pub(crate) fn create(&mut self, path: &str, mut inode: Inode) {
        if let Some((parent, _)) = path.rsplit_once('/') {
            inode.inherit(self.inode(parent));
        }
        let number = self.inodes.last_key_value().map_or(0, |(last, _)| last + 1);
        self.inodes.insert(number, inode);
        self.names.insert(path.into(), number);
    }

    pub(crate) fn remove(&mut self, path: &str) {
        let Some(number) = self.names.remove(path) else { return };
        if !self.names.values().any(|&it| it == number) {
            self.inodes.remove(&number);
        }
    }

    pub(crate) fn rename(&mut self, old: &str, new: &str) {
        // rename(2) does nothing to two links of one file.
        if new != UNLINKED && self.names.get(new) == self.names.get(old) {
            return;
        }
        self.remove(new);
        self.move_names(old, new);
    }

    fn move_names(&mut self, old: &str, new: &str) {
        let moved = |(path, number): (String, u64)| match path == old || is_below(&path, old) {
            true => (format!("{new}{}", &path[old.len()..]), number),
            false => (path, number),
        };
        self.names = std::mem::take(&mut self.names).into_iter().map(moved).collect();
    }

    pub(crate) fn exchange(&mut self, first: &str, second: &str) {
        const ASIDE: &str = "(aside)";
        self.move_names(first, ASIDE);
        self.move_names(second, first);
        self.move_names(ASIDE, second);
    }

    /// Names the first thing in which `found` is unlike this tree. An inode that differs passes if
    /// `is_excused`, which gets its number in this tree and what was found.
    pub fn difference(
        &self,
        found: &Tree,
        is_excused: impl Fn(u64, &Inode) -> bool,
    ) -> Option<String> {
        if let Some(extra) = found.names.keys().find(|path| !self.names.contains_key(*path)) {
            return Some(format!("{extra} should not exist"));
        }
        let mut pairs = BTreeMap::new();
        let mut paired = BTreeSet::new();
        for (path, &number) in self.names.iter().filter(|(path, _)| *path != UNLINKED) {
            let Some(&twin) = found.names.get(path) else {
                return Some(format!("{path} is missing"));
            };
            match pairs.insert(number, twin) {
                Some(earlier) if earlier == twin => continue,
                None if paired.insert(twin) => {}
                _ => return Some(format!("{path} is a link to the wrong file")),
            }
            let (ours, theirs) = (&self.inodes[&number], &found.inodes[&twin]);
            if let Some(how) = ours.difference(theirs).filter(|_| !is_excused(number, theirs)) {
                return Some(format!("{path} {how}"));
            }
        }
        None
    }
}
