//! The steps that all boot protocols share: finding room, and copying into the guest's RAM.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use guest_abi::{GUEST_LOW_RAM_END, PAGE_SIZE};

use crate::{Domain, DomainError, Error, Segment};

/// Files are streamed through a buffer of this size.
const CHUNK_BYTES: u64 = 1 << 20;

pub const READ_KERNEL: &str = "read the kernel";
const READ_RAMDISK: &str = "read the ramdisk";
pub const TRUNCATED: Error = Error::BadKernel("its file is cut short");

/// What a guest boots from, and where that goes.
pub struct Loader<'a> {
    /// Without one, nothing is written.
    pub domain: Option<&'a dyn Domain>,
    pub kernel: &'a File,
    pub ramdisk: Option<&'a File>,
    pub cmdline: &'a str,
    pub memory_bytes: u64,
    pub acpi_tables: Vec<u8>,
}

impl Loader<'_> {
    pub fn low_ram_end(&self) -> u64 {
        self.memory_bytes.min(GUEST_LOW_RAM_END)
    }

    /// Finds the ramdisk a place at the top of RAM, above the kernel and below `limit`.
    pub fn plan(&self, kernel_end: u64, limit: u64) -> Result<Range<u64>, Error> {
        let ramdisk = self.ramdisk;
        let len = ramdisk.map_or(Ok(0), |file| size(file, READ_RAMDISK))?;
        let what = if len == 0 { "the kernel" } else { "the kernel with its ramdisk" };
        let limit = if len == 0 { GUEST_LOW_RAM_END } else { limit.min(GUEST_LOW_RAM_END) };
        let limit = limit - limit % PAGE_SIZE;
        let pages = kernel_end.div_ceil(PAGE_SIZE) + len.div_ceil(PAGE_SIZE);
        if pages > limit / PAGE_SIZE {
            return Err(Error::TooLarge { what, limit_mb: limit >> 20 });
        }
        if pages > self.low_ram_end() / PAGE_SIZE {
            return Err(Error::DoesNotFit {
                what,
                needed_mb: (pages * PAGE_SIZE).div_ceil(1 << 20),
            });
        }
        let start = (self.low_ram_end().min(limit) - len) / PAGE_SIZE * PAGE_SIZE;
        Ok(if len == 0 { 0..0 } else { start..start + len })
    }

    pub fn write_ramdisk(&self, place: &Range<u64>) -> Result<(), Error> {
        let Some(file) = self.ramdisk else { return Ok(()) };
        self.stream(file, 0..place.end - place.start, place.start, READ_RAMDISK)
    }

    /// The command line, with the zero that ends it.
    pub fn command_line(&self, limit: usize) -> Result<Vec<u8>, Error> {
        let line = self.cmdline.as_bytes();
        if line.len() > limit {
            return Err(Error::CommandLineTooLong { len: line.len(), limit });
        }
        if line.contains(&0) {
            return Err(Error::CommandLineHasZero);
        }
        Ok([line, &[0]].concat())
    }

    /// Copies `part` of `file` to `address`.
    pub fn stream(
        &self,
        file: &File,
        part: Range<u64>,
        address: u64,
        action: &'static str,
    ) -> Result<(), Error> {
        if self.domain.is_none() {
            return Ok(());
        }
        let mut buffer = vec![0; CHUNK_BYTES.min(part.end - part.start) as usize];
        for offset in part.clone().step_by(CHUNK_BYTES as usize) {
            let bytes = &mut buffer[..CHUNK_BYTES.min(part.end - offset) as usize];
            file.read_exact_at(bytes, offset).map_err(failed(action))?;
            self.write(address + (offset - part.start), bytes)?;
        }
        Ok(())
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Error> {
        let Some(domain) = self.domain else { return Ok(()) };
        let mut batch = [Segment::write(address, bytes)];
        domain
            .copy(&mut batch)
            .and_then(|()| batch[0].error.map_or(Ok(()), |error| Err(DomainError::from(error))))
            .map_err(|source| Error::Domain { action: "load the guest's memory", source })
    }
}

pub fn size(file: &File, action: &'static str) -> Result<u64, Error> {
    let metadata = file.metadata().map_err(failed(action))?;
    if !metadata.is_file() {
        return Err(failed(action)(io::Error::other("it is not a regular file")));
    }
    Ok(metadata.len())
}

pub fn failed(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |source| Error::Io { action, source }
}
