//! Tracks which CPUs may have dom0's old mappings of the window.
//!
//! dom0 takes its interrupts without an exit, so it cannot be kicked, and Linux may park a CPU
//! for good. So a CPU runs dom0 without the window until it reads from it, and gives it up again,
//! with a flush, at its next exit. While it has the window, every instruction that waits exits,
//! and so no CPU is parked with it. dom0 hurries the others by making a hypercall on each.

use crate::{CpuId, MAX_CPUS};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use guest_abi::Error;

/// Later than every generation.
const NO_WINDOW: u64 = u64::MAX;

/// A point in the history of the window's mappings.
#[derive(Clone, Copy, Debug, Default)]
pub struct Generation(u64);

/// Which of dom0's two nested tables a CPU runs with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Plain,
    WithWindow,
}

pub struct Dom0Tlb {
    current: AtomicU64,
    /// The oldest generation that each CPU's TLB may hold.
    oldest: [AtomicU64; MAX_CPUS],
}

impl Dom0Tlb {
    pub fn new() -> Self {
        Self { current: AtomicU64::new(0), oldest: [const { AtomicU64::new(NO_WINDOW) }; _] }
    }

    /// Notes that the window has changed.
    pub fn advance(&self) -> Generation {
        Generation(self.current.fetch_add(1, SeqCst) + 1)
    }

    /// Notes that `cpu` changes to `view`. The caller must now enter dom0, with a flush.
    pub fn note_flush(&self, cpu: CpuId, view: View) {
        let oldest = match view {
            View::Plain => NO_WINDOW,
            View::WithWindow => self.current.load(SeqCst),
        };
        self.oldest[cpu.0].store(oldest, SeqCst);
    }

    /// Fails unless every CPU has dropped the mappings from before `generation`.
    pub fn check_flushed(&self, generation: Generation) -> Result<(), Error> {
        let flushed = self.oldest.iter().all(|oldest| oldest.load(SeqCst) >= generation.0);
        if flushed { Ok(()) } else { Err(Error::StaleTlb) }
    }
}
