//! A caller of `vm_journal`.

use std::fmt::Debug;
use std::hash::Hash;

use guest_abi::Error;
use guest_abi::control::{Disk, Watch};
use guest_abi::journal::{Counters, Init, Protect, Query};
use vm_journal::{Block, Commit, Fault, FsId, GuestFrame, Journals, MachineFrame, Memory, Round};

fn commit() {
    implements!(Commit: Send, Sync, Default);
    let _: fn(&mut Commit) = Commit::clear;
    let _: fn(&mut Commit, Protect) -> Result<(), Error> = Commit::push_protect;
    let _: fn(&mut Commit, Block) -> Result<(), Error> = Commit::push_release;
}

fn round() {
    literal!(Round { number: u64, len: usize });
    implements!(Round: Send, Sync, Copy, Debug, Eq);
}

fn fault() {
    variants!(Fault { NotProtected, Copied, Wild { fs: FsId, block: Block } });
    implements!(Fault: Send, Sync, Copy, Debug, Eq);
}

fn journals() {
    implements!(Journals: Send, Sync, Clone);
    let _: fn(u64, u64) -> Journals = Journals::new;
    let _: fn(usize, u64, u64) -> Journals = Journals::with_rounds_of;
    let _: fn(&mut Journals, &Disk) -> Result<(), Error> = Journals::add_disk;
    let _: fn(&mut Journals, &Watch) -> Result<(), Error> = Journals::watch_disk;
    let _: fn(&Journals, FsId) -> bool = Journals::is_watched;
    fn init(it: &mut Journals, memory: &mut impl Memory, init: &Init) -> Result<(), Error> {
        Journals::init(it, memory, init)
    }
    fn commit(
        it: &mut Journals,
        memory: &mut impl Memory,
        fs: FsId,
        commit: &Commit,
    ) -> Result<u32, Error> {
        Journals::commit(it, memory, fs, commit)
    }
    fn cleanup(it: &mut Journals, memory: &mut impl Memory, fs: FsId) -> Result<(), Error> {
        Journals::cleanup(it, memory, fs)
    }
    fn hand_over(it: &mut Journals, memory: &mut impl Memory, fs: FsId) -> Result<(), Error> {
        Journals::hand_over(it, memory, fs)
    }
    fn forget(
        it: &mut Journals,
        memory: &mut impl Memory,
        fs: FsId,
        discard: bool,
    ) -> Result<(), Error> {
        Journals::forget(it, memory, fs, discard)
    }
    let _: fn(&Journals, &mut Query) -> Result<(), Error> = Journals::query;
    fn write_fault(
        it: &mut Journals,
        memory: &mut impl Memory,
        page: GuestFrame,
        allow_wild: bool,
    ) -> Fault {
        Journals::write_fault(it, memory, page, allow_wild)
    }
    fn hold_all(it: &mut Journals, memory: &mut impl Memory) {
        Journals::hold_all(it, memory)
    }
    let _: fn(&mut Journals, FsId) -> Result<Round, Error> = Journals::begin_round;
    fn round_tuples(it: &Journals, fs: FsId) -> impl Iterator<Item = (Block, MachineFrame)> {
        Journals::round_tuples(it, fs)
    }
    let _: fn(&mut Journals, FsId) -> Result<(), Error> = Journals::pause_round;
    fn acknowledge(
        it: &mut Journals,
        memory: &mut impl Memory,
        fs: FsId,
        round: u64,
        swap: impl FnMut(usize, MachineFrame) -> MachineFrame,
    ) -> Result<(), Error> {
        Journals::acknowledge(it, memory, fs, round, swap)
    }
    let _: fn(&mut Journals) = Journals::request_checkpoint;
    let _: fn(&Journals) -> Counters = Journals::counters;
    let _: fn(&Journals) -> u64 = Journals::hash_seed;
    let _: fn(&Journals) -> usize = Journals::count;
    let _: fn(&Journals) -> u64 = Journals::charged;
    let _: fn(&Journals) -> u64 = Journals::reclaimable;
}

fn guest_frame() {
    let _: fn(u64) -> GuestFrame = GuestFrame;
    implements!(GuestFrame: Send, Sync, Copy, Debug, Ord, Hash);
}

fn machine_frame() {
    let _: fn(u64) -> MachineFrame = MachineFrame;
    implements!(MachineFrame: Send, Sync, Copy, Debug, Ord, Hash);
}

struct OwnMemory;

impl Memory for OwnMemory {
    fn promise(&mut self, _: u64) -> Result<(), Error> {
        unreachable!()
    }
    fn withdraw(&mut self, _: u64) {
        unreachable!()
    }
    fn prepare(&mut self, _: GuestFrame, _: bool) -> Result<(), Error> {
        unreachable!()
    }
    fn is_protected(&self, _: GuestFrame) -> bool {
        unreachable!()
    }
    fn protect(&mut self, _: GuestFrame) -> MachineFrame {
        unreachable!()
    }
    fn unprotect(&mut self, _: GuestFrame) {
        unreachable!()
    }
    fn flush(&mut self) {
        unreachable!()
    }
    fn allocate(&mut self) -> MachineFrame {
        unreachable!()
    }
    fn free(&mut self, _: MachineFrame) {
        unreachable!()
    }
    fn copy(&mut self, _: GuestFrame, _: MachineFrame) {
        unreachable!()
    }
    fn retain(&mut self, _: GuestFrame) {
        unreachable!()
    }
    fn read_u64(&self, _: u64) -> Option<u64> {
        unreachable!()
    }
}

fn memory() {
    let _: &dyn Memory = &OwnMemory;
}

fn block() {
    let _: fn(u64) -> Block = Block;
    implements!(Block: Send, Sync, Copy, Debug, Default, Ord, Hash);
}

fn fs_id() {
    let _: fn(u32) -> FsId = FsId;
    implements!(FsId: Send, Sync, Copy, Debug, Ord, Hash);
}

fn free_items() {
    let _: fn(vm_journal::Error) -> Error = |it| it;
}
