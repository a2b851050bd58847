//! One file system's VM_JCB: where it lies, what it has done, and whether it is open or held.

use guest_abi::PAGE_SIZE;
use guest_abi::control::WATCH_SYNC_NEEDS_FLUSH;
use guest_abi::journal::{Counters, Query, STATUS_CHECKPOINT, STATUS_HELD, STATUS_WAS_CLEAN};
use guest_abi::journal::{STATUS_HAS_LOG, STATUS_SYNC_NEEDS_FLUSH};

use crate::disks::Extent;
use crate::held::Held;
use crate::open::Open;
use crate::{Error, FsId, Memory};

#[derive(Clone)]
pub enum State {
    Open(Open),
    Held(Held),
}

impl State {
    pub fn open(&mut self) -> Result<&mut Open, Error> {
        match self {
            State::Open(open) => Ok(open),
            State::Held(_) => Err(Error::BadState),
        }
    }

    pub fn held(&mut self) -> Result<&mut Held, Error> {
        match self {
            State::Open(_) => Err(Error::BadState),
            State::Held(held) => Ok(held),
        }
    }

    /// Makes an open journal a held one. The guest loses the pages that are still shared.
    pub fn hold(&mut self, memory: &mut impl Memory) {
        if let State::Open(open) = self {
            *self = State::Held(Held::new(open.retain_all(memory)));
        }
    }

    pub fn discard(self, memory: &mut impl Memory) {
        match self {
            State::Open(open) => open.discard(memory),
            State::Held(held) => held.discard(memory),
        }
    }

    /// The frames that are promised to the journal or spent by it.
    pub fn charged(&self) -> u64 {
        match self {
            State::Open(open) => open.charged(),
            State::Held(held) => held.tuples(),
        }
    }
}

#[derive(Clone)]
pub struct Journal {
    pub fs: FsId,
    pub extent: Extent,
    pub was_clean: bool,
    pub counters: Counters,
    /// See [`crate::View::revision`].
    pub revision: u64,
    pub state: State,
}

impl Journal {
    /// Its `STATUS_*` flags.
    pub fn status(&self) -> u32 {
        let state = match &self.state {
            State::Open(open) if open.should_checkpoint() => STATUS_CHECKPOINT,
            State::Open(_) => 0,
            State::Held(_) => STATUS_HELD,
        };
        let log = match self.extent.watch {
            None => 0,
            Some(watch) if watch.flags & WATCH_SYNC_NEEDS_FLUSH == 0 => STATUS_HAS_LOG,
            Some(_) => STATUS_HAS_LOG | STATUS_SYNC_NEEDS_FLUSH,
        };
        state | log | if self.was_clean { STATUS_WAS_CLEAN } else { 0 }
    }

    pub fn describe(&self, query: &mut Query) {
        query.fs = self.fs.0;
        query.status = self.status();
        query.disk = self.extent.disk();
        query.block_size = PAGE_SIZE as u32;
        query.offset = self.extent.offset();
        query.blocks = self.extent.blocks();
        (query.tuples, query.copies) = match &self.state {
            State::Open(open) => (open.tuples(), open.copies()),
            State::Held(held) => (held.tuples(), held.tuples()),
        };
        query.counters = self.counters;
    }

    /// `total`, with this journal's counters added.
    pub fn add_counters(&self, total: Counters) -> Counters {
        let own = &self.counters;
        Counters {
            commits: total.commits + own.commits,
            pages_protected: total.pages_protected + own.pages_protected,
            pages_copied: total.pages_copied + own.pages_copied,
            pages_released: total.pages_released + own.pages_released,
            cow_faults: total.cow_faults + own.cow_faults,
            wild_writes: total.wild_writes + own.wild_writes,
            replayed_blocks: total.replayed_blocks + own.replayed_blocks,
        }
    }
}
