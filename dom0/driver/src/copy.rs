//! A list of copies between this process and a guest.

use std::marker::PhantomData;

use guest_abi::control::{SEGMENT_TO_GUEST, Segment};

use crate::ioctl::address_of;
use crate::{Hypervisor, Result};

/// Copies to be carried out in order. It borrows their buffers until then.
///
/// A copy of 2, 4 or 8 bytes at an aligned guest address is atomic. Adding one of 4 GiB or more
/// panics.
#[derive(Debug, Default)]
pub struct Copies<'a> {
    segments: Vec<Segment>,
    buffers: PhantomData<&'a mut [u8]>,
}

impl<'a> Copies<'a> {
    /// An empty list with room for `count` copies.
    pub fn with_capacity(count: usize) -> Self {
        Self { segments: Vec::with_capacity(count), buffers: PhantomData }
    }

    /// Adds a copy from the guest's RAM into `bytes`.
    pub fn read(&mut self, guest_address: u64, bytes: &'a mut [u8]) {
        let len = bytes.len();
        self.push(guest_address, address_of(bytes), len, 0);
    }

    /// Adds a copy of `bytes` into the guest's RAM.
    pub fn write(&mut self, guest_address: u64, bytes: &'a [u8]) {
        let address = bytes.as_ptr().expose_provenance() as u64;
        self.push(guest_address, address, bytes.len(), SEGMENT_TO_GUEST);
    }

    fn push(&mut self, guest_address: u64, dom0_address: u64, len: usize, flags: u16) {
        let len = u32::try_from(len).expect("a copy is smaller than 4 GiB");
        self.segments.push(Segment { guest_address, dom0_address, len, flags, error: 0 });
    }

    /// Carries the copies out. Returns the index and error of each that failed, and may be
    /// partly done.
    pub fn run(
        mut self,
        hypervisor: &Hypervisor,
        domain: u32,
    ) -> Result<Vec<(usize, guest_abi::Error)>> {
        // SAFETY: Every segment names a buffer that is borrowed, in the way that it needs, for 'a.
        let failed = unsafe { hypervisor.device.copy(domain, &mut self.segments)? };
        let errors = self.segments.iter().enumerate().filter_map(|(index, segment)| {
            Some((index, guest_abi::Error::check(-i64::from(segment.error)).err()?))
        });
        Ok(errors.take(failed as usize).collect())
    }
}
