//! The safe Rust binding of `/dev/holdfast`, through which dom0 calls the hypervisor.
//!
//! The kernel's side is `linux/dom0`. It repeats a call that asks for that, wakes halted vCPUs
//! and keeps their timers, so none of this shows here.

mod copy;
mod hypervisor;
mod ioctl;
mod readout;
mod vcpu;
mod window;

use std::io;

pub use copy::Copies;
pub use hypervisor::Hypervisor;
pub use ioctl::REQUESTS;
pub use readout::JournalReads;
pub use vcpu::Vcpu;
pub use window::Window;

/// The driver's device node.
pub const DEVICE: &str = "/dev/holdfast";

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The hypervisor refused it.
    #[error(transparent)]
    Hypervisor(#[from] guest_abi::Error),
    /// It did not reach the hypervisor.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// Whether the hypervisor refused the call with `error`.
    pub fn is(&self, error: guest_abi::Error) -> bool {
        matches!(self, Self::Hypervisor(own) if *own == error)
    }
}

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;
