//! A list of reads from a guest's journal.

use std::marker::PhantomData;

use guest_abi::READOUT_ABI_VERSION;
use guest_abi::control::Segment;
use guest_abi::readout::Readout;

use crate::ioctl::address_of;
use crate::{Error, Hypervisor, Result};

/// The segments of one `CONTROL_READ_JOURNAL`. It borrows their buffers until it is run.
#[derive(Debug, Default)]
pub struct JournalReads<'a> {
    segments: Vec<Segment>,
    buffers: PhantomData<&'a mut [u8]>,
}

impl<'a> JournalReads<'a> {
    /// Adds a read of `source`, a `READ_*`, from byte `offset` on. Panics at 4 GiB or more.
    pub fn add(&mut self, source: u16, offset: u64, bytes: &'a mut [u8]) {
        let len = u32::try_from(bytes.len()).expect("a read is smaller than 4 GiB");
        let (guest_address, dom0_address) = (offset, address_of(bytes));
        self.segments.push(Segment { guest_address, dom0_address, len, flags: source, error: 0 });
    }

    /// Carries the reads out, and fills `readout` in. Returns the index of each read that met a
    /// block with no tuple.
    pub fn run(mut self, hypervisor: &Hypervisor, readout: &mut Readout) -> Result<Vec<usize>> {
        // SAFETY: Every segment names a buffer that is mutably borrowed for 'a.
        unsafe { hypervisor.device.read_journal(readout, &mut self.segments)? };
        let mut missing = Vec::new();
        for (index, segment) in self.segments.iter().enumerate() {
            match guest_abi::Error::check(-i64::from(segment.error)) {
                Err(guest_abi::Error::NotFound) => missing.push(index),
                result => _ = result?,
            }
        }
        Ok(missing)
    }
}

impl Hypervisor {
    /// Whether both the hypervisor and its driver are new enough for [`JournalReads`].
    pub fn can_read_journals(&self) -> Result<bool> {
        if self.abi_version()? < READOUT_ABI_VERSION.into() {
            return Ok(false);
        }
        // No guest has the id 0.
        match JournalReads::default().run(self, &mut Readout::default()) {
            Err(Error::Io(error)) if error.raw_os_error() == Some(libc::ENOTTY) => Ok(false),
            Err(error) if !error.is(guest_abi::Error::NotFound) => Err(error),
            _ => Ok(true),
        }
    }
}
