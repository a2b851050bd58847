//! A kernel that names the physical addresses at which its parts go.

use std::fs::File;
use std::ops::Range;

use elf::abi::{ELFMAGIC, EM_386, EM_X86_64, PT_LOAD};
use elf::endian::LittleEndian;
use elf::{ElfStream, ParseError};

use super::steps::{Loader, READ_KERNEL, TRUNCATED, failed, size};
use crate::{Error, layout};

pub type Elf<'a> = ElfStream<LittleEndian, &'a File>;

/// Bytes of the kernel's file, followed in memory by zeroes.
pub struct Part {
    pub offset: u64,
    pub file_bytes: u64,
    pub address: u64,
    pub memory_bytes: u64,
}

pub fn is_elf(head: &[u8]) -> bool {
    head.starts_with(&ELFMAGIC)
}

pub fn open_elf(file: &File) -> Result<Elf<'_>, Error> {
    let elf = Elf::open_stream(file).map_err(malformed)?;
    let for_x86 = [EM_X86_64, EM_386].contains(&elf.ehdr.e_machine);
    for_x86.then_some(elf).ok_or(Error::BadKernel("it is not for x86"))
}

pub fn elf_parts(elf: &Elf) -> Vec<Part> {
    let loaded = elf.segments().iter().filter(|it| it.p_type == PT_LOAD && it.p_memsz > 0);
    let parts = loaded.map(|it| Part {
        offset: it.p_offset,
        file_bytes: it.p_filesz,
        address: it.p_paddr,
        memory_bytes: it.p_memsz,
    });
    parts.collect()
}

/// The header's entry point is a virtual address, and paging is off when the kernel starts.
pub fn elf_entry(elf: &Elf) -> u64 {
    let entry = elf.ehdr.e_entry;
    let mut loaded = elf.segments().iter().filter(|it| it.p_type == PT_LOAD);
    let physical = loaded.find_map(|it| {
        let offset = entry.checked_sub(it.p_vaddr).filter(|&offset| offset < it.p_memsz)?;
        it.p_paddr.checked_add(offset)
    });
    physical.unwrap_or(entry)
}

pub fn malformed(error: ParseError) -> Error {
    match error {
        ParseError::BadOffset(_) => TRUNCATED,
        ParseError::IOError(source) => failed(READ_KERNEL)(source),
        _ => Error::BadKernel("its ELF headers are malformed"),
    }
}

impl Loader<'_> {
    /// Loads the parts and the ramdisk, and returns where the ramdisk is. All are below 4 GiB.
    pub fn load_parts(&self, parts: &[Part], entry: u64) -> Result<Range<u64>, Error> {
        let file_size = size(self.kernel, READ_KERNEL)?;
        let (mut end, mut has_entry) = (0, false);
        for part in parts {
            if part.offset.saturating_add(part.file_bytes) > file_size {
                return Err(TRUNCATED);
            }
            if part.address < layout::KERNEL_START {
                return Err(Error::BadKernel("it asks to be loaded below 1 MiB"));
            }
            let part_end = part.address.saturating_add(part.memory_bytes.max(part.file_bytes));
            has_entry |= (part.address..part_end).contains(&entry);
            end = end.max(part_end);
        }
        if !has_entry {
            return Err(Error::BadKernel("its entry point is outside it"));
        }
        let ramdisk = self.plan(end, u64::MAX)?;
        // A new domain's RAM is zeroed, so the rest of each part needs no writing.
        for part in parts {
            let bytes = part.offset..part.offset + part.file_bytes;
            self.stream(self.kernel, bytes, part.address, READ_KERNEL)?;
        }
        self.write_ramdisk(&ramdisk)?;
        Ok(ramdisk)
    }
}
