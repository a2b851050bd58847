//! The journals (the paper's VM_JCBs) that the hypervisor keeps for one domain's file systems.
//!
//! A journal is a set of *tuples*, each a block and the frame with its committed content. The
//! frame is either *shared*, a write-protected page of the guest, or the journal's own *copy*.
//!
//! ```text
//!             commit              write fault, hand-over, crash
//!   (none) ───────────► shared ─────────────────────────────────► copy ───────► (none)
//!      ▲                  │  ▲                 commit              │    release, replay
//!      └──────────────────┘  └─────────────────────────────────────┘
//!            release
//! ```
//!
//! Every tuple costs one frame from the moment of its commit: promised while it is shared, spent
//! once it is a copy. So nothing that follows a commit can run out of memory.
//!
//! The crate reaches hardware only through [`Memory`], and runs in host tests. [`Journals`] is
//! the place to start reading.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod changes;
mod chunks;
mod commit;
mod disks;
mod held;
mod intent;
mod journal;
mod journals;
mod memory;
mod open;
mod table;
mod view;

pub use changes::Kept;
pub use commit::Commit;
pub use guest_abi::Error;
pub use held::Round;
pub use journals::{Fault, Journals};
pub use memory::{GuestFrame, MachineFrame, Memory};
pub use view::{Place, View};

/// A block of a file system, counted from the file system's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(pub u64);

/// A guest's name for one of its journals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FsId(pub u32);
