//! The changes of a file's content: what each does to it, and what a crash may leave of each.

use std::ops::Range;

/// The largest write that `data=vma` promises to commit whole.
pub const ATOMIC_WRITE: usize = 64 << 10;
pub const BLOCK: usize = 4096;
/// What the processor stores first in a [`Change::Store`].
pub(crate) const FIRST_STORE: u8 = 1;

#[derive(Clone, Debug)]
pub enum Change {
    Write(usize, Data, Manner),
    /// Goes through a shared mapping.
    Store(usize, Data, Storer),
    Truncate(usize),
    PunchHole(Range<usize>),
    ZeroRange(Range<usize>, Size),
    Allocate(Range<usize>, Size),
    Collapse(Range<usize>),
    Insert(Range<usize>),
}

/// How a write is made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Manner {
    Plain,
    Append,
    Sync,
    DataSync,
    Direct,
    /// From a mapping of another file, whose pages are not yet faulted in.
    FromMapping,
    Aio,
    Ring,
    RingFixed,
    Splice,
    Sendfile,
    CopyFileRange,
}

/// Who stores into a mapping.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storer {
    /// Stores twice, and perhaps syncs in between.
    Processor,
    /// The same, and then `msync`.
    SyncingProcessor,
    /// `process_vm_writev`, through pinned pages, and then `msync`.
    Kernel,
    /// A direct read of the [well](crate::well), through pinned pages, and then `msync`.
    Device,
}

/// What `fallocate` does to the size of a file that ends before its range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    Grows,
    Kept,
}

/// Random bytes.
#[derive(Clone, Copy, Debug)]
pub struct Data {
    pub len: usize,
    pub seed: u64,
}

impl Data {
    pub(crate) fn fill(self, bytes: &mut [u8]) {
        fastrand::Rng::with_seed(self.seed).fill(bytes);
    }

    pub(crate) fn to_vec(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        self.fill(&mut bytes);
        bytes
    }
}

/// The bytes of a file, which grows to hold them.
fn reach(content: &mut Vec<u8>, range: Range<usize>) -> &mut [u8] {
    content.resize(content.len().max(range.end), 0);
    &mut content[range]
}

impl Change {
    pub(crate) fn apply(&self, content: &mut Vec<u8>) {
        match self.clone() {
            Self::Write(at, data, _) | Self::Store(at, data, _) => {
                data.fill(reach(content, at..at + data.len));
            }
            Self::Truncate(len) => content.resize(len, 0),
            Self::ZeroRange(range, Size::Grows) => reach(content, range).fill(0),
            Self::PunchHole(range) | Self::ZeroRange(range, Size::Kept) => {
                let len = content.len();
                content[range.start.min(len)..range.end.min(len)].fill(0);
            }
            Self::Allocate(range, Size::Grows) => _ = reach(content, range),
            Self::Allocate(_, Size::Kept) => {}
            Self::Collapse(range) => _ = content.drain(range),
            Self::Insert(range) => {
                content.splice(range.start..range.start, vec![0; range.len()]);
            }
        }
    }

    /// Whether it ends with a sync. Linux journals a pinned page only when it is next written
    /// back, so without one such a store would have no place in the order of commits.
    pub(crate) fn syncs(&self) -> bool {
        match self {
            Self::Write(.., manner) => matches!(manner, Manner::Sync | Manner::DataSync),
            Self::Store(.., storer) => *storer != Storer::Processor,
            _ => false,
        }
    }

    /// Whether this, interrupted anywhere, may leave `found` of `before`. A full disk can stop even
    /// a small write half way.
    pub fn may_leave(&self, before: &[u8], found: &[u8], disk_may_fill: bool) -> bool {
        let mut after = before.to_vec();
        self.apply(&mut after);
        if found == before || found == after {
            return true;
        }
        let is_blend = |interim: u8, range: Range<usize>| {
            let (old, new) = (before.len(), after.len());
            let is_right = |(at, byte): (usize, &u8)| {
                let is_of = |version: &[u8]| version.get(at).unwrap_or(&0) == byte;
                is_of(before) || is_of(&after) || (*byte == interim && range.contains(&at))
            };
            (old.min(new)..=old.max(new)).contains(&found.len())
                && found.iter().enumerate().all(is_right)
        };
        let is_cut_at = |at: usize, len: usize, first_end: usize| {
            let mut partial = before.to_vec();
            (first_end..at + len).step_by(BLOCK).any(|end| {
                reach(&mut partial, at..end).copy_from_slice(&after[at..end]);
                partial == found
            })
        };
        let is_cut_at_page = |at: usize, len| is_cut_at(at, len, (at + 1).next_multiple_of(BLOCK));
        match *self {
            Self::Truncate(_) => false,
            // These write a pipe's worth of the source's pages at a time.
            Self::Write(at, data, Manner::Splice | Manner::Sendfile | Manner::CopyFileRange) => {
                is_cut_at_page(at, data.len) || is_cut_at(at, data.len, at + BLOCK)
            }
            Self::Write(_, data, _) if data.len <= ATOMIC_WRITE && !disk_may_fill => false,
            Self::Write(at, data, _) => is_cut_at_page(at, data.len),
            Self::Store(at, data, Storer::Processor | Storer::SyncingProcessor) => {
                is_blend(FIRST_STORE, at..at + data.len)
            }
            // Extents move one at a time, and leave a hole behind.
            Self::Collapse(ref range) | Self::Insert(ref range) => {
                is_blend(0, range.start..usize::MAX)
            }
            Self::Store(..) | Self::PunchHole(_) | Self::ZeroRange(..) | Self::Allocate(..) => {
                is_blend(0, 0..0)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a write at byte 100 of an empty file leaves if only `kept` of it is there.
    fn may_leave(len: usize, kept: Range<usize>, disk_may_fill: bool) -> bool {
        let write = Change::Write(100, Data { len, seed: 1 }, Manner::Plain);
        let mut found = Vec::new();
        write.apply(&mut found);
        found.truncate(kept.end);
        found[..kept.start].fill(0);
        write.may_leave(&[], &found, disk_may_fill)
    }

    #[test]
    fn a_small_write_is_cut_only_by_a_full_disk() {
        assert!(may_leave(ATOMIC_WRITE, 0..100 + ATOMIC_WRITE, false));
        assert!(!may_leave(ATOMIC_WRITE, 0..BLOCK, false));
        assert!(may_leave(ATOMIC_WRITE, 0..BLOCK, true));
    }

    #[test]
    fn a_long_write_leaves_its_start_and_no_gap() {
        assert!(may_leave(3 * ATOMIC_WRITE, 0..ATOMIC_WRITE, false));
        assert!(!may_leave(3 * ATOMIC_WRITE, BLOCK..ATOMIC_WRITE, false));
    }

    #[test]
    fn an_interrupted_hole_harms_nothing_outside_it() {
        let hole = Change::PunchHole(1..3);
        assert!(hole.may_leave(&[7; 4], &[7, 7, 0, 7], false));
        assert!(!hole.may_leave(&[7; 4], &[7, 7, 0, 0], false));
        assert!(!hole.may_leave(&[7; 4], &[7, 7, 5, 7], false));
    }

    #[test]
    fn an_interrupted_insertion_keeps_what_is_before_it() {
        let insertion = Change::Insert(1..2);
        assert!(insertion.may_leave(&[1, 2, 3], &[1, 2, 0, 3], false));
        assert!(!insertion.may_leave(&[1, 2, 3], &[0, 0, 2, 3], false));
        assert!(!insertion.may_leave(&[1, 2, 3], &[1, 0, 2, 0xa5], false));
    }

    #[test]
    fn a_splice_is_cut_only_where_a_page_of_either_file_ends() {
        let splice = Change::Write(100, Data { len: 3 * BLOCK, seed: 1 }, Manner::Splice);
        let mut whole = Vec::new();
        splice.apply(&mut whole);
        let may_end = |end| splice.may_leave(&[], &whole[..end], false);
        assert!(may_end(BLOCK) && may_end(BLOCK + 100) && !may_end(BLOCK + 50));
    }
}
