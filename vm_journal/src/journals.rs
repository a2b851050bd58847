//! A domain's journals, and the operations that the hypervisor carries out on them.

use alloc::vec::Vec;

use guest_abi::ABI_VERSION;
use guest_abi::control::{Disk, Watch};
use guest_abi::journal::{Counters, Init, Query};
use guest_abi::journal::{INIT_FLUSHES, INIT_WAS_CLEAN, MAX_JOURNALS, QUERY_NEXT, ROUND_BLOCKS};
use guest_abi::journal::{LOG_OP_CLEANUP, LOG_OP_INIT, LOG_OP_MPROTECT};
use guest_abi::readout::Change;

use crate::changes::{Changes, Kept};
use crate::disks::Disks;
use crate::intent::Intent;
use crate::journal::{Journal, State};
use crate::open::Open;
use crate::{Block, Commit, Error, FsId, GuestFrame, MachineFrame, Memory, Round, View};

/// What came of a guest's write to a page that it could not write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// No journal has the page. Another vCPU may have just released or copied it.
    NotProtected,
    /// The committed content is in a copy now, and the page is writable.
    Copied,
    /// The file system declared no intent to write the page, which holds `block`. If wild writes
    /// are allowed, the page was copied all the same.
    Wild { fs: FsId, block: Block },
}

/// One domain's journals and disks. An operation that fails changes nothing.
///
/// On a disk with `WATCH_KEEP_CHANGES`, a guest's `init`, `commit` and `cleanup` fail with `Again`
/// until dom0 has taken the change before them.
///
/// Dropping it gives no frame back: end each journal first. A clone names the same frames, and
/// so is only for a model checker that clones the [`Memory`] with it.
#[derive(Clone)]
pub struct Journals {
    /// In ascending order of id.
    journals: Vec<Journal>,
    disks: Disks,
    changes: Changes,
    limit: u64,
    hash_seed: u64,
    round_blocks: usize,
    last_round: u64,
    last_revision: u64,
    /// The counters of the journals that have ended.
    ended: Counters,
}

impl Journals {
    /// The journals may be charged `limit` frames together. The guest must not know `hash_seed`.
    pub fn new(limit: u64, hash_seed: u64) -> Self {
        let (journals, disks, changes, last_round, last_revision, ended) = Default::default();
        let round_blocks = ROUND_BLOCKS as usize;
        Self {
            journals,
            disks,
            changes,
            limit,
            hash_seed,
            round_blocks,
            last_round,
            last_revision,
            ended,
        }
    }

    /// As [`new`](Self::new), with shorter rounds of replay, so that a small journal has several.
    pub fn with_rounds_of(blocks: usize, limit: u64, hash_seed: u64) -> Self {
        assert!((1..=ROUND_BLOCKS as usize).contains(&blocks));
        Self { round_blocks: blocks, ..Self::new(limit, hash_seed) }
    }

    /// Lets journals be opened on `disk`, unless it is read-only.
    pub fn add_disk(&mut self, disk: &Disk) -> Result<(), Error> {
        self.disks.add(disk)
    }

    /// Marks the journals that are opened on a disk from now on as logged by dom0.
    pub fn watch_disk(&mut self, watch: &Watch) -> Result<(), Error> {
        self.disks.watch(watch, &mut self.changes)
    }

    /// Whether there is such a journal, and dom0 logs it.
    pub fn is_watched(&self, fs: FsId) -> bool {
        self.position(fs).is_ok_and(|position| self.journals[position].extent.watch.is_some())
    }

    /// The journal's disk, if that keeps the journal's changes for dom0.
    pub fn keeper(&self, fs: FsId) -> Option<u32> {
        self.journals[self.position(fs).ok()?].extent.keeper()
    }

    /// The disk's change that dom0 has yet to take.
    pub fn kept(&self, disk: u32) -> Option<&Kept> {
        self.changes.of(disk)
    }

    /// The same for all disks.
    pub fn all_kept(&self) -> impl Iterator<Item = &Kept> {
        self.changes.iter()
    }

    /// Drops the disk's kept change: `BadState` unless it has this number.
    pub fn take_change(&mut self, disk: u32, number: u64) -> Result<(), Error> {
        self.changes.take(disk, number)
    }

    /// The tuples of an open or held journal.
    pub fn view(&self, fs: FsId) -> Option<View<'_>> {
        self.position(fs).ok().map(|position| View(&self.journals[position]))
    }

    /// Opens a journal, and has its guarantee promised.
    pub fn init(&mut self, memory: &mut impl Memory, init: &Init) -> Result<(), Error> {
        if init.version > ABI_VERSION {
            return Err(Error::BadVersion);
        }
        if init.flags & !(INIT_WAS_CLEAN | INIT_FLUSHES) != 0 {
            return Err(Error::Invalid);
        }
        let fs = FsId(init.fs);
        let extent = self.disks.extent(init)?;
        let intent = Intent::new(memory, init)?;
        if self.journals.iter().any(|other| other.fs == fs || other.extent.overlaps(&extent)) {
            return Err(Error::Exists);
        }
        if self.journals.len() == MAX_JOURNALS as usize {
            return Err(Error::TooMany);
        }
        let largest_commit = extent.watch.map_or(u64::MAX, |watch| watch.largest_commit.into());
        if init.guaranteed > self.headroom().min(largest_commit) {
            return Err(Error::NoMemory);
        }
        let keeper = extent.keeper();
        self.changes.check_room(keeper)?;
        self.journals.try_reserve_exact(1).map_err(|_| Error::NoMemory)?;
        if init.guaranteed > 0 {
            memory.promise(init.guaranteed)?;
        }
        let journal = Journal {
            fs,
            extent,
            was_clean: init.flags & INIT_WAS_CLEAN != 0,
            counters: Counters::default(),
            revision: 0,
            state: State::Open(Open::new(init.guaranteed, intent, self.hash_seed)),
        };
        self.journals.insert(self.first_from(fs), journal);
        self.revise(fs);
        let Init { offset, blocks, flags, .. } = *init;
        let change = Change { offset, blocks, flags, ..self.latest_change(fs, LOG_OP_INIT) };
        self.changes.keep(keeper, change);
        Ok(())
    }

    /// Makes `commit` the journal's latest state, and returns its `STATUS_*` flags.
    ///
    /// A commit that leaves no more tuples than the guarantee, or than there were, asks for no
    /// promise. One that names no new block cannot fail for want of heap.
    ///
    /// A disk that keeps its changes needs [`Self::commit_and_keep`] instead.
    pub fn commit(
        &mut self,
        memory: &mut impl Memory,
        fs: FsId,
        commit: &Commit,
    ) -> Result<u32, Error> {
        let (position, headroom) = (self.position(fs)?, self.headroom());
        let (before, rest) = self.journals.split_at_mut(position);
        let (journal, after) = rest.split_first_mut().ok_or(Error::NotFound)?;
        let open = journal.state.open()?;
        match journal.extent.watch {
            None if commit.has_hints => return Err(Error::Invalid),
            Some(watch) if commit.protects.len() > watch.largest_commit as usize => {
                return Err(Error::TooMany);
            }
            _ => {}
        }

        self.changes.check_room(journal.extent.keeper())?;
        let plan = open.plan(memory, commit, journal.extent.blocks(), headroom)?;
        open.apply(memory, plan, &mut journal.counters, |memory, page| {
            let mut others = before.iter_mut().chain(after.iter_mut());
            others.find_map(|other| other.state.open().ok()?.vacate(memory, page))
        });
        let status = journal.status();
        self.revise(fs);
        Ok(status)
    }

    /// As [`Self::commit`]. If the journal's disk keeps its changes, the sets move there.
    pub fn commit_and_keep(
        &mut self,
        memory: &mut impl Memory,
        fs: FsId,
        commit: &mut Commit,
    ) -> Result<u32, Error> {
        let status = self.commit(memory, fs, commit)?;
        if let Some(disk) = self.keeper(fs) {
            self.changes.keep(Some(disk), self.latest_change(fs, LOG_OP_MPROTECT));
            self.changes.keep_sets(disk, commit);
        }
        Ok(status)
    }

    /// Ends an open journal, whose guest declares that the disk holds every block.
    pub fn cleanup(&mut self, memory: &mut impl Memory, fs: FsId) -> Result<(), Error> {
        self.journal(fs)?.state.open()?;
        let keeper = self.keeper(fs);
        self.changes.check_room(keeper)?;
        self.revise(fs);
        self.changes.keep(keeper, self.latest_change(fs, LOG_OP_CLEANUP));
        self.end(memory, fs)
    }

    /// Holds an open journal for replay while its guest lives on, with all its pages writable.
    pub fn hand_over(&mut self, memory: &mut impl Memory, fs: FsId) -> Result<(), Error> {
        let state = &mut self.journal(fs)?.state;
        state.open()?.vacate_all(memory);
        state.hold(memory);
        self.revise(fs);
        Ok(())
    }

    /// Ends a held journal: `Busy` while a round is out or, unless `discard`, a tuple is left.
    pub fn forget(
        &mut self,
        memory: &mut impl Memory,
        fs: FsId,
        discard: bool,
    ) -> Result<(), Error> {
        let held = self.journal(fs)?.state.held()?;
        if held.has_round_out() || (held.tuples() > 0 && !discard) {
            return Err(Error::Busy);
        }
        self.changes.forget(self.keeper(fs), fs);
        self.end(memory, fs)
    }

    /// Reads the query's `fs` and `flags`, and fills in all the rest but `domain`.
    pub fn query(&self, query: &mut Query) -> Result<(), Error> {
        let position = match query.flags {
            0 => self.position(FsId(query.fs))?,
            QUERY_NEXT => self.first_from(FsId(query.fs)),
            _ => return Err(Error::Invalid),
        };
        self.journals.get(position).ok_or(Error::NotFound)?.describe(query);
        query.limit = self.limit;
        Ok(())
    }

    /// Handles the guest's write to `page`. It needs no memory that was not promised before.
    pub fn write_fault(
        &mut self,
        memory: &mut impl Memory,
        page: GuestFrame,
        allow_wild: bool,
    ) -> Fault {
        for journal in &mut self.journals {
            let Ok(open) = journal.state.open() else { continue };
            let Some(block) = open.block_in(page) else { continue };
            let wild = !open.intent.declares(memory, page);
            if allow_wild || !wild {
                open.vacate(memory, page);
                memory.unprotect(page);
                journal.counters.cow_faults += 1;
            }
            journal.counters.wild_writes += u64::from(wild);
            return if wild { Fault::Wild { fs: journal.fs, block } } else { Fault::Copied };
        }
        Fault::NotProtected
    }

    /// Makes `page` writable for a device, as [`write_fault`](Self::write_fault) does for the
    /// guest. Without intent the page stays protected, and no wild write is counted.
    pub fn admit_device(&mut self, memory: &mut impl Memory, page: GuestFrame) {
        let mut open = self.journals.iter_mut().filter_map(|journal| journal.state.open().ok());
        if open.any(|open| open.block_in(page).is_some() && open.intent.declares(memory, page)) {
            // The guest may clear the bit meanwhile. Then this refuses the write after all.
            self.write_fault(memory, page, false);
        }
    }

    /// Holds every journal of a guest that has died: retains the shared frames, with no copy,
    /// and withdraws the promises that are left.
    pub fn hold_all(&mut self, memory: &mut impl Memory) {
        for position in 0..self.journals.len() {
            self.journals[position].state.hold(memory);
            self.revise(self.journals[position].fs);
        }
    }

    /// Starts a round of a held journal, or returns the one that is out.
    pub fn begin_round(&mut self, fs: FsId) -> Result<Round, Error> {
        let position = self.position(fs)?;
        let held = self.journals[position].state.held()?;
        Ok(held.begin_round(self.round_blocks, &mut self.last_round))
    }

    /// The tuples of the round that is out, if one is, in ascending order of block.
    pub fn round_tuples(&self, fs: FsId) -> impl Iterator<Item = (Block, MachineFrame)> {
        let held = match self.position(fs).map(|position| &self.journals[position].state) {
            Ok(State::Held(held)) => Some(held),
            _ => None,
        };
        held.into_iter().flat_map(|held| held.round_tuples())
    }

    /// Takes back the round that is out, if one is. The journal keeps its tuples.
    pub fn pause_round(&mut self, fs: FsId) -> Result<(), Error> {
        self.journal(fs)?.state.held()?.pause_round();
        Ok(())
    }

    /// Drops the tuples of `round`: `BadState` unless that round is out.
    ///
    /// `swap` is given each tuple's index in the round and its frame. It keeps that frame, and
    /// returns the one to free in its place.
    pub fn acknowledge(
        &mut self,
        memory: &mut impl Memory,
        fs: FsId,
        round: u64,
        swap: impl FnMut(usize, MachineFrame) -> MachineFrame,
    ) -> Result<(), Error> {
        let journal = self.journal(fs)?;
        let replayed = journal.state.held()?.acknowledge(memory, round, swap)?;
        journal.counters.replayed_blocks += replayed;
        self.revise(fs);
        Ok(())
    }

    /// Sets `STATUS_CHECKPOINT` on the largest open journal, until that has shrunk to half.
    pub fn request_checkpoint(&mut self) {
        let open = self.journals.iter_mut().filter_map(|journal| journal.state.open().ok());
        if let Some(largest) = open.max_by_key(|open| open.tuples()) {
            largest.request_checkpoint();
        }
    }

    /// The totals over all the journals that the domain ever had.
    pub fn counters(&self) -> Counters {
        self.journals.iter().fold(self.ended, |total, journal| journal.add_counters(total))
    }

    /// As given to [`Self::new`].
    pub fn hash_seed(&self) -> u64 {
        self.hash_seed
    }

    /// How many journals there are, open or held.
    pub fn count(&self) -> usize {
        self.journals.len()
    }

    /// The frames that the journals use or have been promised.
    pub fn charged(&self) -> u64 {
        self.journals.iter().map(|journal| journal.state.charged()).sum()
    }

    /// The most tuples above its guarantee that one open journal has.
    pub fn reclaimable(&self) -> u64 {
        let each = self.journals.iter().map(|journal| match &journal.state {
            State::Open(open) => open.reclaimable(),
            State::Held(_) => 0,
        });
        each.max().unwrap_or(0)
    }

    /// Notes that the journal's tuples, or their order, have changed.
    fn revise(&mut self, fs: FsId) {
        if let Ok(position) = self.position(fs) {
            self.last_revision += 1;
            self.journals[position].revision = self.last_revision;
        }
    }

    fn latest_change(&self, fs: FsId, operation: u64) -> Change {
        let (number, operation) = (self.last_revision, operation as u32);
        Change { number, operation, fs: fs.0, ..Change::default() }
    }

    fn headroom(&self) -> u64 {
        self.limit - self.charged()
    }

    fn first_from(&self, fs: FsId) -> usize {
        self.journals.partition_point(|journal| journal.fs < fs)
    }

    fn position(&self, fs: FsId) -> Result<usize, Error> {
        self.journals.iter().position(|journal| journal.fs == fs).ok_or(Error::NotFound)
    }

    fn journal(&mut self, fs: FsId) -> Result<&mut Journal, Error> {
        self.journals.iter_mut().find(|journal| journal.fs == fs).ok_or(Error::NotFound)
    }

    fn end(&mut self, memory: &mut impl Memory, fs: FsId) -> Result<(), Error> {
        let journal = self.journals.remove(self.position(fs)?);
        self.ended = journal.add_counters(self.ended);
        journal.state.discard(memory);
        Ok(())
    }
}
