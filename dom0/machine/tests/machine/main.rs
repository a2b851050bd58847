//! Tests of the whole machine over fake RAM. The test plays the guest's CPU and drivers.

use holdfast_machine_rig::{driver, fake_domain, kernels, rig};

mod channels;
mod commits;
mod disks;
mod entropy;
mod instructions;
mod lifecycle;
mod loading;
mod multiboot;
mod networks;
mod overlap;
mod pci;
mod queues;
mod serial;
mod watchdog;
