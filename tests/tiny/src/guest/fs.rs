//! What a file system does with its journal. Pages are named by their number in [`ram::page`].

use core::ops::Range;

use guest_abi::journal::*;
use guest_abi::{ABI_VERSION, Error, PAGE_SIZE};

use crate::hypercall::log_op;
use crate::ram::{self, INTENT_BITMAP, INTENT_DIRECTORY, PROTECT_SET, RELEASE_SET};

/// The number of every guest's writable disk.
pub const DISK: u32 = 2;
pub const READ_ONLY_DISK: u32 = 3;
/// The size of a file system. The one with id `n` is the `n`th on the disk.
pub const BLOCKS: u64 = 1 << 16;
pub const DISK_BYTES: u64 = 32 * BLOCKS * PAGE_SIZE;

pub fn in_place(block: u64, page: u64) -> Protect {
    Protect { block, page: ram::page(page) }
}

pub fn by_copy(block: u64, page: u64) -> Protect {
    Protect { block, page: ram::page(page) | PROTECT_COPY }
}

/// Fills a page with a pattern, having declared the intent to.
pub fn rewrite(page: u64, pattern: u64) {
    with_intent(page..page + 1, || ram::fill(ram::page(page), pattern));
}

pub fn with_intent(pages: Range<u64>, write: impl FnOnce()) {
    let set = |page, bit: u64| {
        let frame = ram::page(page) / PAGE_SIZE;
        let word = INTENT_BITMAP + frame / 64 * 8;
        ram::write(word, ram::read(word) & !(1 << (frame % 64)) | bit << (frame % 64));
    };
    pages.clone().for_each(|page| set(page, 1));
    write();
    pages.for_each(|page| set(page, 0));
}

/// Lays out a directory and its pages, and returns how many words they hold.
fn write_set(directory: u64, words: impl Iterator<Item = u64>) -> u32 {
    // The pages run backwards, so that a hypervisor that skipped the directory would fail.
    let page = |index: u64| directory + ram::MIB - (index + 1) * PAGE_SIZE;
    let mut offset = 0;
    for word in words {
        let index = offset / PAGE_SIZE;
        ram::write(directory + index * 8, page(index));
        ram::write(page(index) + offset % PAGE_SIZE, word);
        offset += 8;
    }
    (offset / 8) as u32
}

/// A journal, by its id.
#[derive(Clone, Copy)]
pub struct Fs(pub u32);

impl Fs {
    /// Opens a journal with no guarantee.
    pub fn open(id: u32) -> Self {
        Self::init(Self(id).init_arguments()).unwrap()
    }

    pub fn init(mut init: Init) -> Result<Self, Error> {
        ram::write(INTENT_DIRECTORY, INTENT_BITMAP);
        log_op(LOG_OP_INIT, &mut init).map(|_| Self(init.fs))
    }

    pub fn init_arguments(self) -> Init {
        Init {
            version: ABI_VERSION,
            fs: self.0,
            disk: DISK,
            block_size: PAGE_SIZE as u32,
            offset: u64::from(self.0) * BLOCKS * PAGE_SIZE,
            blocks: BLOCKS,
            guaranteed: 0,
            intent_directory: INTENT_DIRECTORY,
            intent_pages: 1,
            flags: 0,
        }
    }

    pub fn commit_arguments(
        self,
        protects: impl IntoIterator<Item = Protect>,
        releases: impl IntoIterator<Item = u64>,
    ) -> Mprotect {
        let protects = protects.into_iter().flat_map(|protect| [protect.block, protect.page]);
        Mprotect {
            fs: self.0,
            reserved: 0,
            protect_count: write_set(PROTECT_SET, protects) / 2,
            release_count: write_set(RELEASE_SET, releases.into_iter()),
            protect_directory: PROTECT_SET,
            release_directory: RELEASE_SET,
        }
    }

    /// Returns the journal's `STATUS_*` flags.
    pub fn commit(
        self,
        protects: impl IntoIterator<Item = Protect>,
        releases: impl IntoIterator<Item = u64>,
    ) -> Result<u32, Error> {
        let status = log_op(LOG_OP_MPROTECT, &mut self.commit_arguments(protects, releases))?;
        Ok(status as u32)
    }

    /// Fills each page `n` with pattern `n`, and commits it in place as block `n`.
    pub fn write_and_commit(self, pages: Range<u64>) -> Result<u32, Error> {
        pages.clone().for_each(|n| ram::fill(ram::page(n), n));
        self.commit(pages.map(|n| in_place(n, n)), [])
    }

    pub fn query(self) -> Result<Query, Error> {
        let mut query = Query { fs: self.0, ..Query::default() };
        log_op(LOG_OP_QUERY, &mut query).map(|_| query)
    }

    /// How many tuples the journal has, and how many of them are copies.
    pub fn size(self) -> (u64, u64) {
        self.query().map(|query| (query.tuples, query.copies)).unwrap()
    }

    pub fn cleanup(self, flags: u32) -> Result<(), Error> {
        log_op(LOG_OP_CLEANUP, &mut Cleanup { fs: self.0, flags, ..Cleanup::default() }).map(drop)
    }
}
