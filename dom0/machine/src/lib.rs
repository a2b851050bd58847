//! One guest's virtual hardware. `docs/devices.md` says what the guest sees.
//!
//! The caller creates a domain, gives it RAM and tells the hypervisor of its disks, numbered by
//! [`disk_number`]. [`Machine::start`] then loads the kernel and runs it. When the guest ends,
//! [`Machine::finish`] makes its disks safe for replay.
//!
//! All that this crate needs of the hypervisor is the trait [`Domain`].

#![deny(unsafe_code)]

mod acpi;
mod arguments;
mod board;
mod buffer;
mod domain;
mod doorbell;
mod error;
mod event;
mod guest;
mod instruction;
mod ioapic;
mod journals;
mod layout;
mod loader;
mod machine;
mod patience;
mod pci;
mod power;
mod pvpanic;
mod register;
mod rtc;
mod serial;
mod spec;
mod trace;
mod vcpu;
mod virtio;
mod watchdog;

pub use domain::{Buffer, Domain, DomainError, JournalRead, Segment, StopReason};
pub use error::Error;
pub use event::Event;
pub use journals::DiskJournals;
pub use layout::{MAX_CHANNELS, MAX_NETWORKS, disk_number};
pub use loader::check_boot;
pub use machine::{DiskOptions, Machine};
pub use spec::{Channel, Disk, LoggedDisks, Network, Spec, Tap};
pub use virtio::block::{DiskCounters, MOST_HELPERS as MOST_DISK_HELPERS};
pub use virtio::network::{HEADER_BYTES as TAP_HEADER_BYTES, NetworkCounters};
