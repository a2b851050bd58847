//! The real machine on a fake domain. The caller plays the guest's CPU and drivers.
//!
//! The machine's tests and the fuzz targets run on this. [`rig::Rig`] is the place to start.

pub mod driver;
pub mod fake_domain;
pub mod fake_journal;
pub mod kernels;
pub mod rig;
