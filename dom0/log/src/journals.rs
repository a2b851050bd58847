//! What a logged disk needs to know of the hypervisor's journals.

use std::io;
use std::ops::Range;

use crate::{BLOCK, Page};

/// The journals that the hypervisor keeps on one disk.
///
/// The hypervisor keeps a change until it is taken, and meanwhile makes no other on that disk.
pub trait Journals: Send {
    /// The change that is kept, if one is. After an error it is still kept.
    fn take_change(&mut self) -> io::Result<Option<Change>>;

    /// Finds the tuples that journal `fs` has for these blocks.
    fn look_up(&mut self, fs: u32, blocks: Range<u64>) -> io::Result<Lookup<'_>>;
}

/// One of a guest's calls, as the hypervisor validated it.
pub enum Change {
    Opened(Journal),
    Committed { fs: u32, commit: Commit },
    Dropped { fs: u32 },
}

/// What came of [`Journals::look_up`].
pub enum Lookup<'a> {
    /// For each block, its committed content if it has a tuple.
    Found(Vec<Option<&'a [u8; BLOCK]>>),
    /// The tuples are ahead of the changes that have been taken.
    ChangeKept,
}

/// One `LOG_OP_INIT`.
#[derive(Clone, Copy, Debug)]
pub struct Journal {
    pub fs: u32,
    pub offset: u64,
    pub blocks: u64,
    pub was_clean: bool,
    /// Whether the guest flushes the disk to wait for the log. Otherwise each commit waits.
    pub flushes: bool,
}

/// What the guest knows of a block that it commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    None,
    /// No earlier commit can reach it.
    New,
    /// Its file has asked not to be logged.
    InPlace,
}

/// One `LOG_OP_MPROTECT`.
#[derive(Default)]
pub struct Commit {
    /// Of two for one block, the later wins.
    pub pages: Vec<(u64, Page, Hint)>,
    pub releases: Vec<u64>,
}
