//! One guest's virtual hardware. `docs/devices.md` says what the guest sees.
//!
//! The caller creates a domain, gives it RAM and tells the hypervisor of its disks, numbered by
//! [`disk_number`]. [`Machine::start`] then loads the kernel and runs it. When the guest ends,
//! [`Machine::finish`] makes its disks safe for replay.
//!
//! All that this crate needs of the hypervisor is the trait [`Domain`].

#![forbid(unsafe_code)]

mod domain;
mod error;
mod event;
mod layout;
mod machine;
mod spec;

pub use domain::{Buffer, Domain, DomainError, Segment, StopReason};
pub use error::Error;
pub use event::Event;
pub use layout::{MAX_CHANNELS, disk_number};
pub use machine::{DiskCounters, Machine};
pub use spec::{Channel, Disk, Spec};
