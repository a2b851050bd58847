//! Puts the firmware's tables, the kernel, its ramdisk and its command line in a guest's RAM.

mod bzimage;
mod grub;
mod image;
mod multiboot;
mod pvh;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use guest_abi::vcpu::Start;
use guest_abi::{GUEST_LOW_RAM_END, PAGE_SIZE};

use crate::{Domain, DomainError, Error, Segment, Spec, acpi, layout, power};

/// Files are streamed through a buffer of this size.
const STEP: u64 = 1 << 20;

/// Loads the guest, and says how its first vCPU starts.
pub fn load(domain: &dyn Domain, spec: &Spec) -> Result<Start, Error> {
    let Spec { kernel, ramdisk, cmdline, memory_bytes, vcpus, .. } = spec;
    let boot = Boot { kernel, ramdisk: ramdisk.as_ref(), cmdline, memory_bytes: *memory_bytes };
    Loader { domain: Some(domain), boot, vcpus: *vcpus }.load()
}

/// Fails as [`crate::Machine::start`] would if a guest cannot boot from these. It loads nothing.
pub fn check_boot(
    kernel: &File,
    ramdisk: Option<&File>,
    cmdline: &str,
    memory_bytes: u64,
) -> Result<(), Error> {
    let boot = Boot { kernel, ramdisk, cmdline, memory_bytes };
    Loader { domain: None, boot, vcpus: 1 }.load().map(drop)
}

const READ_KERNEL: &str = "read the kernel";
const READ_RAMDISK: &str = "read the ramdisk";
const TRUNCATED: Error = Error::BadKernel("its file is cut short");

struct Boot<'a> {
    kernel: &'a File,
    ramdisk: Option<&'a File>,
    cmdline: &'a str,
    memory_bytes: u64,
}

/// The steps that all boot protocols share.
struct Loader<'a> {
    /// Without one, nothing is written.
    domain: Option<&'a dyn Domain>,
    boot: Boot<'a>,
    vcpus: u32,
}

impl Loader<'_> {
    fn load(&self) -> Result<Start, Error> {
        let start = self.load_kernel()?;
        self.write(layout::ACPI_TABLES, &acpi::tables(self.vcpus))?;
        self.write(layout::RESET_VECTOR, &power::RESET_CODE)?;
        Ok(start)
    }

    /// A kernel may know several protocols. Multiboot is the last choice.
    fn load_kernel(&self) -> Result<Start, Error> {
        let kernel = self.boot.kernel;
        let mut head = vec![0; size(kernel, READ_KERNEL)?.min(multiboot::SEARCH_BYTES) as usize];
        kernel.read_exact_at(&mut head, 0).map_err(failed(READ_KERNEL))?;
        let otherwise = if image::is_elf(&head) {
            let mut elf = image::open_elf(kernel)?;
            match pvh::find_entry(&mut elf)? {
                _ if grub::recognises(kernel, &elf) => grub::NEEDS_XEN,
                Some(entry) => return pvh::load(self, &elf, entry),
                None => {
                    "it is an ELF file with no PVH entry point (Linux needs CONFIG_PVH) or \
                     Multiboot header"
                }
            }
        } else if bzimage::recognises(&head) {
            return bzimage::load(self, &head);
        } else {
            "it is neither a bzImage nor an ELF file, and has no Multiboot header"
        };
        multiboot::load(self, &head, multiboot::find(&head).ok_or(Error::BadKernel(otherwise))?)
    }

    fn low_ram_end(&self) -> u64 {
        self.boot.memory_bytes.min(GUEST_LOW_RAM_END)
    }

    /// Finds the ramdisk a place at the top of RAM, above the kernel and below `limit`.
    fn plan(&self, kernel_end: u64, limit: u64) -> Result<Range<u64>, Error> {
        let ramdisk = self.boot.ramdisk;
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

    fn write_ramdisk(&self, place: &Range<u64>) -> Result<(), Error> {
        let Some(file) = self.boot.ramdisk else { return Ok(()) };
        self.stream(file, 0..place.end - place.start, place.start, READ_RAMDISK)
    }

    /// The command line, with the zero that ends it.
    fn command_line(&self, limit: usize) -> Result<Vec<u8>, Error> {
        let line = self.boot.cmdline.as_bytes();
        if line.len() > limit {
            return Err(Error::CommandLineTooLong { len: line.len(), limit });
        }
        if line.contains(&0) {
            return Err(Error::CommandLineHasZero);
        }
        Ok([line, &[0]].concat())
    }

    /// Copies `part` of `file` to `address`.
    fn stream(
        &self,
        file: &File,
        part: Range<u64>,
        address: u64,
        action: &'static str,
    ) -> Result<(), Error> {
        if self.domain.is_none() {
            return Ok(());
        }
        let mut buffer = vec![0; STEP.min(part.end - part.start) as usize];
        for offset in part.clone().step_by(STEP as usize) {
            let bytes = &mut buffer[..STEP.min(part.end - offset) as usize];
            file.read_exact_at(bytes, offset).map_err(failed(action))?;
            self.write(address + (offset - part.start), bytes)?;
        }
        Ok(())
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Error> {
        let Some(domain) = self.domain else { return Ok(()) };
        let mut batch = [Segment::write(address, bytes)];
        domain
            .copy(&mut batch)
            .and_then(|()| batch[0].error.map_or(Ok(()), |error| Err(DomainError::from(error))))
            .map_err(|source| Error::Domain { action: "load the guest's memory", source })
    }
}

fn size(file: &File, action: &'static str) -> Result<u64, Error> {
    let metadata = file.metadata().map_err(failed(action))?;
    if !metadata.is_file() {
        return Err(failed(action)(io::Error::other("it is not a regular file")));
    }
    Ok(metadata.len())
}

fn failed(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |source| Error::Io { action, source }
}
