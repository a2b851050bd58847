//! What a running machine tells its owner.

use crate::StopReason;

/// What a running machine tells its owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The domain's information lists one or more new wild writes.
    WildWrite,
    /// The guest, which runs on, has handed one or more journals over for replay.
    JournalHeld,
    /// A line for the guest's log: a device was misused, or its backing file failed.
    Warning(String),
    /// The guest has ended. This comes once. Call [`crate::Machine::finish`] next.
    Stopped {
        reason: StopReason,
        /// Where the vCPU was, after a triple fault.
        rip: Option<u64>,
    },
}
