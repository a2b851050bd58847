//! A tap that the supervisor has made.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

pub struct Tap(pub OwnedFd);

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl holdfast_machine::Tap for Tap {
    fn set_offloads(&self, flags: u32) -> io::Result<()> {
        let flags = libc::c_ulong::from(flags);
        // SAFETY: This request takes its argument by value.
        match unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNSETOFFLOAD, flags) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}
