//! A running guest, as its owner sees it.

use std::io::Write;
use std::sync::Arc;

use crate::{Domain, Error, Event, Spec};

/// What the guest has asked of one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounters {
    pub read_bytes: u64,
    pub reads: u64,
    pub write_bytes: u64,
    pub writes: u64,
    pub flushes: u64,
}

/// A running guest. Every method may be called from any thread.
pub struct Machine {}

impl Machine {
    /// Loads the kernel into `domain` and runs it, on threads of the machine's own.
    pub fn start(_domain: Arc<dyn Domain>, _spec: Spec) -> Result<Machine, Error> {
        Err(Error::BadKernel("there is no loader yet"))
    }

    /// Waits for the next event. From [`Event::Stopped`] on, it returns that at once.
    pub fn next_event(&self) -> Event {
        unreachable!("no machine starts")
    }

    /// Types into `ttyS0`. A write waits while the guest is behind, and fails once it has ended.
    pub fn serial_input(&self) -> Box<dyn Write + Send> {
        unreachable!("no machine starts")
    }

    /// As [`Machine::serial_input`], for `Spec::channels[index]`.
    pub fn channel_input(&self, _index: usize) -> Option<Box<dyn Write + Send>> {
        unreachable!("no machine starts")
    }

    /// Each disk's counters so far.
    pub fn disk_counters(&self) -> Vec<DiskCounters> {
        unreachable!("no machine starts")
    }

    /// Crashes the guest, unless it has ended already. [`Event::Stopped`] follows.
    pub fn destroy(&self) -> Result<(), Error> {
        unreachable!("no machine starts")
    }

    /// Destroys the guest if it still runs, and waits for the disk requests in flight. Those
    /// not yet begun are dropped. Afterwards the machine has closed its disks.
    pub fn finish(&self) -> Result<Vec<DiskCounters>, Error> {
        unreachable!("no machine starts")
    }
}
