//! The random arguments of an operation on one path. `None` means that it does not suit that path.

use std::ops::Range;

use rustix::fs::FileType;

use crate::change::{ATOMIC_WRITE, BLOCK, Change, Data, Manner, Storer};
use crate::ground::Ground;
use crate::history::History;
use crate::inode::{EXTENTS, Inode};
use crate::operation::Action;
use crate::tree::{Tree, UNLINKED, is_below};
use crate::{overlay, well};

const MOST_NAMES: usize = 48;
/// Of links and nodes together.
const MOST_SPECIAL: usize = 6;
pub(crate) const LARGEST_OFFSET: usize = 512 << 10;

pub(crate) struct Choice<'a> {
    pub history: &'a mut History,
    pub path: &'a str,
}

/// For `?`.
pub(crate) fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// The whole blocks that end within `range`, if there are any.
pub(crate) fn blocks(range: Range<usize>) -> Option<Range<usize>> {
    Some(range.start / BLOCK * BLOCK..range.end / BLOCK * BLOCK).filter(|it| !it.is_empty())
}

impl Choice<'_> {
    pub fn random(&mut self) -> &mut fastrand::Rng {
        &mut self.history.random
    }

    pub fn tree(&self) -> &Tree {
        &self.history.tree
    }

    pub fn inode(&self) -> &Inode {
        self.tree().inode(self.path)
    }

    pub fn size(&self) -> usize {
        self.inode().content.len()
    }

    pub fn data(&mut self, lengths: std::ops::RangeInclusive<usize>) -> Data {
        Data { len: self.random().usize(lengths), seed: self.random().u64(..) }
    }

    /// A user or a group.
    pub fn id(&mut self) -> u32 {
        // Some need the inode's high half.
        self.random().u32(100..120) << (self.random().u32(..2) * 10)
    }

    /// A mode that leaves the owner able to go on.
    pub fn mode(&mut self) -> u32 {
        0o700 | self.random().u32(..0o100)
    }

    pub fn has_room_for_special(&self) -> Option<()> {
        let is_special = |it: &&Inode| !it.is(FileType::RegularFile) && !it.is(FileType::Directory);
        require(self.tree().inodes.values().filter(is_special).count() < MOST_SPECIAL)
    }

    /// Indirect blocks cannot be allocated ahead, or shifted.
    pub fn has_extents(&self) -> Option<()> {
        require(!self.inode().status.toggled.contains(EXTENTS))
    }

    pub fn is_empty(&self, directory: &str) -> bool {
        !self.tree().names.keys().any(|it| is_below(it, directory))
    }

    /// An overlay cannot rename a directory of its lower layer.
    fn can_move(tree: &Tree, ground: Ground, path: &str) -> bool {
        path != UNLINKED
            && !(ground.has(Ground::OVERLAY) && tree.inode(path).is(FileType::Directory))
    }

    /// A free path to move this one to.
    pub fn destination(&mut self) -> Option<String> {
        require(Self::can_move(self.tree(), self.history.ground, self.path))?;
        Some(self.history.new_path(self.path, 0))
    }

    /// A path that this one could change places with.
    pub fn partner(&mut self) -> Option<String> {
        let (path, ground) = (self.path, self.history.ground);
        require(Self::can_move(self.tree(), ground, path))?;
        self.history.pick(|tree, it| {
            Self::can_move(tree, ground, it)
                && it != path
                && !is_below(it, path)
                && !is_below(path, it)
        })
    }

    /// A path that a rename of this one could replace.
    pub fn victim(&mut self) -> Option<String> {
        let other = self.partner()?;
        let is_directory = |path| self.tree().inode(path).is(FileType::Directory);
        require(is_directory(self.path) == is_directory(&other) && self.is_empty(&other))?;
        Some(other)
    }

    /// Long names make a directory outgrow its block, and get an index.
    pub fn link(&mut self) -> Option<Action> {
        // An overlay parts the links of a lower file when it copies one up.
        let is_lower =
            self.history.ground.has(Ground::OVERLAY) && self.history.steps <= overlay::LOWER_STEPS;
        require(!is_lower && self.tree().names.len() < MOST_NAMES)?;
        Some(Action::Link(self.history.new_path(self.path, 240)))
    }

    /// Some values fit in the inode, and the others need a block.
    pub fn set_attribute(&mut self, names: &[&'static str], longest: usize) -> Option<Action> {
        let longest = if self.random().bool() { 30 } else { longest };
        Some(Action::SetAttribute(self.random().choice(names)?, self.data(1..=longest)))
    }

    /// A range that is not empty and starts below `end`. Small ones are the likeliest.
    pub fn range(&mut self, end: usize) -> Range<usize> {
        let start = self.random().usize(..end);
        let longest = [100, BLOCK, ATOMIC_WRITE, 3 * ATOMIC_WRITE][self.random().usize(..4)];
        start..start + self.random().usize(1..=longest)
    }

    /// A range that starts in the file, or just past it.
    pub fn near(&mut self) -> Range<usize> {
        self.range((self.size() + 2 * BLOCK).min(LARGEST_OFFSET))
    }

    pub fn within(&mut self) -> Option<Range<usize>> {
        let near = self.near();
        Some(near.start..near.end.min(self.size())).filter(|it| !it.is_empty())
    }

    pub fn write_at(&mut self, range: Range<usize>, manner: Manner) -> Option<Action> {
        let data = self.data(range.len()..=range.len());
        Some(Action::Change(Change::Write(range.start, data, manner)))
    }

    pub fn write(&mut self, manner: Manner) -> Option<Action> {
        let (near, size) = (self.near(), self.size());
        let range = match manner {
            Manner::Append => require(size < LARGEST_OFFSET).map(|()| size..size + near.len())?,
            Manner::Direct => blocks(near)?,
            _ => near,
        };
        self.write_at(range, manner)
    }

    pub fn store(&mut self, storer: Storer) -> Option<Action> {
        let (range, seed) = match storer {
            Storer::Device => (blocks(self.within()?)?, self.random().u64(..well::SEEDS)),
            _ => (self.within()?, self.random().u64(..)),
        };
        Some(Action::Change(Change::Store(range.start, Data { len: range.len(), seed }, storer)))
    }
}
