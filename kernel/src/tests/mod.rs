//! Host tests: the real hypervisor over fake RAM and a fake CPU.

use crate::rig::{self, fake_host, fake_ram, fake_vendor, guest};

mod clock;
mod commits;
mod copies;
mod cpuid;
mod double_faults;
mod independence;
mod lapic;
mod lifecycle;
mod log_ring;
mod memory_types;
mod nested_tables;
mod pauses;
mod permissions;
mod pool;
mod ranges;
mod readouts;
mod recovery;
mod run_loop;
mod tlb_flushes;
mod watched_disks;
