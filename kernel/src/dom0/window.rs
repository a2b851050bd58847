//! `LOG_OP_RECOVER`: swaps a held journal's frames into dom0, one round at a time.
//!
//! The window is a read-only range of dom0's addresses, divided into a few *pools* of one round
//! each, so that several guests can be recovered at once. Starting a round maps the journal's
//! frames over a pool's own. Acknowledging it completes the swap: the journal's frames stay, as
//! the pool's, and the ones that they replaced are freed. No page is copied.

use super::Dom0;
use super::tlb::{Generation, View};
use crate::domain::Domain;
use crate::frames::Owner;
use crate::guest::frames::GuestFrames;
use crate::hypervisor::Machine;
use crate::nested_table::{NestedTable, PageSize};
use crate::{DomainId, GuestFrame, MachineFrame};
use alloc::vec::Vec;
use guest_abi::journal::{RECOVER_ACKNOWLEDGE, RECOVER_PAUSE, ROUND_BLOCKS, Recover};
use guest_abi::{Error, PAGE_SIZE};
use vm_journal::FsId;

const POOLS: u64 = 4;
const POOL_FRAMES: u64 = ROUND_BLOCKS as u64;

/// The window's size.
pub const WINDOW_BYTES: u64 = POOLS * POOL_FRAMES * PAGE_SIZE;

/// Locked after a domain's memory.
pub struct Window {
    pools: Vec<WindowPool>,
    /// When a round was last swapped back, leaving stale mappings of a journal's frames.
    last_pause: Generation,
}

struct WindowPool {
    first_page: u64,
    /// dom0's own frames. They are mapped except where a round covers them.
    frames: Vec<MachineFrame>,
    lent_to: Option<(DomainId, FsId)>,
    lent_at: Generation,
}

impl Window {
    /// Maps the window one to one, over frames that the pool counts as dom0's.
    pub(super) fn new(
        machine: Machine,
        table: &mut NestedTable,
        start: u64,
    ) -> Result<Self, Error> {
        let first = start / PAGE_SIZE;
        for number in first..first + POOLS * POOL_FRAMES {
            let (page, frame) = (GuestFrame(number), MachineFrame(number));
            machine.pool.content(frame, Owner::Dom0).zero();
            table.map(page, frame, PageSize::Small, machine.vendor.guest_leaf_bits())?;
            table.set_writable(page, false);
        }
        let pool = |index| {
            let first_page = first + index * POOL_FRAMES;
            let frames = (first_page..first_page + POOL_FRAMES).map(MachineFrame).collect();
            WindowPool { first_page, frames, lent_to: None, lent_at: Generation::default() }
        };
        Ok(Self { pools: (0..POOLS).map(pool).collect(), last_pause: Generation::default() })
    }

    fn pool_of(&mut self, borrower: Option<(DomainId, FsId)>) -> Option<&mut WindowPool> {
        self.pools.iter_mut().find(|pool| pool.lent_to == borrower)
    }
}

impl Dom0 {
    /// Acknowledges, pauses or starts a round. If it fails, a retry does no harm.
    pub(crate) fn recover(&self, domain: &Domain, recover: &mut Recover) -> Result<(), Error> {
        if recover.flags & !(RECOVER_ACKNOWLEDGE | RECOVER_PAUSE) != 0 {
            return Err(Error::Invalid);
        }
        let fs = FsId(recover.fs);
        let borrower = Some((domain.id, fs));
        let memory = &mut *domain.memory.lock();
        let window = &mut *self.window.lock();

        if recover.flags & RECOVER_ACKNOWLEDGE != 0 {
            let pool = window.pool_of(borrower).ok_or(Error::BadState)?;
            self.tlb.check_flushed(pool.lent_at)?;
            let journal = Owner::Journal(domain.id);
            let mut frames = GuestFrames::new(&mut memory.ram, &domain.signals);
            memory.journals.acknowledge(&mut frames, fs, recover.round, |index, frame| {
                self.machine.pool.transfer(frame, journal, Owner::Dom0);
                let replaced = core::mem::replace(&mut pool.frames[index], frame);
                self.machine.pool.transfer(replaced, Owner::Dom0, journal);
                replaced
            })?;
            pool.lent_to = None;
        }

        if recover.flags & RECOVER_PAUSE != 0 {
            memory.journals.pause_round(fs)?;
            if let Some(pool) = window.pool_of(borrower) {
                pool.lent_to = None;
                window.last_pause = self.show(pool.first_page, pool.frames.iter().copied());
            }
            recover.count = 0;
            return Ok(());
        }

        let round = memory.journals.begin_round(fs)?;
        (recover.round, recover.count) = (round.number, round.len as u32);
        if round.len == 0 {
            return Ok(());
        }
        let pool = match window.pool_of(borrower) {
            Some(pool) => pool,
            None => {
                let Some(pool) = window.pool_of(None) else {
                    memory.journals.pause_round(fs)?;
                    return Err(Error::Busy);
                };
                let frames = memory.journals.round_tuples(fs).map(|(_, frame)| frame);
                (pool.lent_to, pool.lent_at) = (borrower, self.show(pool.first_page, frames));
                pool
            }
        };
        recover.address = pool.first_page * PAGE_SIZE;
        for (slot, (block, _)) in recover.blocks.iter_mut().zip(memory.journals.round_tuples(fs)) {
            *slot = block.0;
        }
        Ok(())
    }

    /// Fails while some CPU may still reach a journal's frames through a round that was paused.
    pub(crate) fn check_paused_rounds_are_unmapped(&self) -> Result<(), Error> {
        self.tlb.check_flushed(self.window.lock().last_pause)
    }

    fn show(&self, first_page: u64, frames: impl Iterator<Item = MachineFrame>) -> Generation {
        let mut table = self.table(View::WithWindow);
        (first_page..).zip(frames).for_each(|(page, frame)| table.remap(GuestFrame(page), frame));
        self.tlb.advance()
    }
}
