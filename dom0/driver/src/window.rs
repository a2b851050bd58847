//! The replay window, where the hypervisor shows dom0 a held journal's pages.

use std::os::fd::AsRawFd;
use std::{io, ptr, slice};

use guest_abi::journal::{LOG_OP_RECOVER, Recover};
use guest_abi::{CALL_VM_JOURNAL, PAGE_SIZE};

use crate::{Hypervisor, Result};

/// The replay window, mapped read-only. Its pages cannot be used for direct I/O.
#[derive(Debug)]
pub struct Window<'a> {
    hypervisor: &'a Hypervisor,
    physical: u64,
    start: *mut libc::c_void,
    len: usize,
}

impl<'a> Window<'a> {
    /// Maps the whole window.
    pub fn map(hypervisor: &'a Hypervisor) -> Result<Self> {
        let host = hypervisor.host_info()?;
        let len = (host.window_frames * PAGE_SIZE) as usize;
        let fd = hypervisor.device.0.as_raw_fd();
        // SAFETY: A new mapping, at an address that the kernel picks, disturbs nothing.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_READ, libc::MAP_SHARED, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error().into());
        }
        Ok(Self { hypervisor, physical: host.window_address, start, len })
    }

    /// `LOG_OP_RECOVER`. Returns the round's pages, one for each of `recover.count` blocks.
    ///
    /// Only one caller at a time may replay a journal: another's call would swap these pages out.
    pub fn recover(&mut self, recover: &mut Recover) -> Result<&[u8]> {
        self.hypervisor.device.call(CALL_VM_JOURNAL, LOG_OP_RECOVER, recover)?;
        let len = recover.count as usize * PAGE_SIZE as usize;
        if len == 0 {
            return Ok(&[]);
        }
        let offset = recover.address.wrapping_sub(self.physical) as usize;
        if offset > self.len || len > self.len - offset {
            return Err(guest_abi::Error::BadAddress.into());
        }
        // SAFETY: The range is inside the mapping. Its content stays until the journal's next
        // round, which the borrow of `self` holds off.
        Ok(unsafe { slice::from_raw_parts(self.start.cast::<u8>().add(offset), len) })
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        // SAFETY: The mapping is ours, and nothing borrows from it any more.
        unsafe { libc::munmap(self.start, self.len) };
    }
}
