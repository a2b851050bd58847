//! dom0's side of the tests.

mod domain;
mod journal;
pub mod other_cpu;
pub mod runner;
pub mod timer;

pub use domain::{Guest, description};
pub use journal::Journal;

use guest_abi::control::{CONTROL_HOST_INFO, HostInfo};

use crate::hypercall::control;

pub fn host_info() -> HostInfo {
    let mut info = HostInfo::default();
    control(CONTROL_HOST_INFO, &mut info).unwrap();
    info
}
