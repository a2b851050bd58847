//! Tracks which CPUs have dropped dom0's old mappings.
//!
//! dom0 takes its interrupts without an exit, so it cannot be kicked. Instead each CPU flushes
//! the next time it leaves the hypervisor, and dom0 visits the hypervisor on each CPU when it
//! needs that to have happened.

use crate::{CpuId, MAX_CPUS};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use guest_abi::Error;

const NOT_STARTED: u64 = u64::MAX;

/// A point in the history of dom0's nested table.
#[derive(Clone, Copy, Debug, Default)]
pub struct Generation(u64);

pub struct Dom0Tlb {
    current: AtomicU64,
    flushed_at: [AtomicU64; MAX_CPUS],
}

impl Dom0Tlb {
    pub fn new() -> Self {
        Self { current: AtomicU64::new(0), flushed_at: [const { AtomicU64::new(NOT_STARTED) }; _] }
    }

    /// Notes that the table has changed.
    pub fn advance(&self) -> Generation {
        Generation(self.current.fetch_add(1, SeqCst) + 1)
    }

    /// Whether `cpu` must flush. The caller must now enter dom0, with that flush.
    pub fn take_flush_request(&self, cpu: CpuId) -> bool {
        let current = self.current.load(SeqCst);
        self.flushed_at[cpu.0].swap(current, SeqCst) != current
    }

    /// Fails unless every CPU has dropped the mappings from before `generation`.
    pub fn check_flushed(&self, generation: Generation) -> Result<(), Error> {
        let flushed = self.flushed_at.iter().all(|at| at.load(SeqCst) >= generation.0);
        if flushed { Ok(()) } else { Err(Error::StaleTlb) }
    }

    pub fn started_cpus(&self) -> usize {
        self.flushed_at.iter().filter(|at| at.load(SeqCst) != NOT_STARTED).count()
    }
}
