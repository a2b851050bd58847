//! The handle by which a thread runs a vCPU.

use std::io;
use std::os::fd::OwnedFd;

use guest_abi::vcpu::Run;

use crate::Result;
use crate::ioctl::Device;

/// Runs one vCPU: the one that its first [`Vcpu::run`] names.
#[derive(Debug)]
pub struct Vcpu(Device);

/// Takes an open `/dev/holdfast` that has run no other vCPU.
impl From<OwnedFd> for Vcpu {
    fn from(device: OwnedFd) -> Self {
        Self(Device(device.into()))
    }
}

impl Vcpu {
    /// Opens the driver anew, since it keeps a vCPU's timer with the open file.
    pub fn open() -> io::Result<Self> {
        Device::open().map(Self)
    }

    /// Lends this thread to the vCPU until an exit other than `EXIT_YIELD` and `EXIT_HALT`.
    pub fn run(&self, run: &mut Run) -> Result<()> {
        self.0.run(run).map(drop)
    }
}
