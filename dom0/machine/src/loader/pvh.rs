//! Boots an ELF kernel at its PVH entry point, as Xen's "x86/HVM direct boot ABI" lays down.

use elf::abi::{ELFMAGIC, EM_386, EM_X86_64, PT_LOAD, PT_NOTE};
use elf::endian::LittleEndian;
use elf::note::Note;
use elf::{ElfStream, ParseError};
use guest_abi::vcpu::Start;
use linux_loader::start_info::{hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info};
use vm_memory::ByteValued;

use super::{Loader, READ_KERNEL, TRUNCATED, failed, size};
use crate::{Error, layout, register};

const NOTE_OWNER: &[u8] = b"Xen\0";
const NOTE_PHYS32_ENTRY: u64 = 18;
const START_MAGIC: u32 = 0x336e_c578;
/// The protocol sets no limit. Linux would cut a longer line short without a word.
const MAX_COMMAND_LINE: usize = 2047;

const MODULES: u64 = layout::BOOT_INFO + 0x100;
const MEMORY_MAP: u64 = layout::BOOT_INFO + 0x200;

type Elf<'a> = ElfStream<LittleEndian, &'a std::fs::File>;

pub fn recognises(head: &[u8]) -> bool {
    head.starts_with(&ELFMAGIC)
}

pub fn load(loader: &Loader) -> Result<Start, Error> {
    let file = &loader.spec.kernel;
    let mut elf = Elf::open_stream(file).map_err(malformed)?;
    if ![EM_X86_64, EM_386].contains(&elf.ehdr.e_machine) {
        return Err(Error::BadKernel("it is not for x86"));
    }
    let entry = find_entry(&mut elf)?;

    let file_size = size(file, READ_KERNEL)?;
    let parts = || elf.segments().iter().filter(|part| part.p_type == PT_LOAD && part.p_memsz > 0);
    let (mut end, mut has_entry) = (0, false);
    for part in parts() {
        if part.p_offset.saturating_add(part.p_filesz) > file_size {
            return Err(TRUNCATED);
        }
        if part.p_paddr < layout::KERNEL_START {
            return Err(Error::BadKernel("it asks to be loaded below 1 MiB"));
        }
        let part_end = part.p_paddr.saturating_add(part.p_memsz.max(part.p_filesz));
        has_entry |= (part.p_paddr..part_end).contains(&entry.into());
        end = end.max(part_end);
    }
    if !has_entry {
        return Err(Error::BadKernel("its entry point is outside it"));
    }
    let ramdisk = loader.plan(end, u64::MAX)?;

    loader.write_command_line(MAX_COMMAND_LINE)?;
    // A new domain's RAM is zeroed, so the rest of each part needs no writing.
    for part in parts() {
        let bytes = part.p_offset..part.p_offset + part.p_filesz;
        loader.stream(file, bytes, part.p_paddr, READ_KERNEL)?;
    }
    loader.write_ramdisk(&ramdisk)?;

    let size = ramdisk.end - ramdisk.start;
    let module = hvm_modlist_entry { paddr: ramdisk.start, size, ..Default::default() };
    loader.write(MODULES, module.as_slice())?;
    let map = layout::memory_map(loader.spec.memory_bytes);
    let entries = map.iter().flat_map(|(range, kind)| {
        let (addr, size) = (range.start, range.end - range.start);
        hvm_memmap_table_entry { addr, size, type_: *kind as u32, reserved: 0 }.as_slice().to_vec()
    });
    loader.write(MEMORY_MAP, &entries.collect::<Vec<u8>>())?;
    let info = hvm_start_info {
        magic: START_MAGIC,
        version: 1,
        nr_modules: u32::from(size > 0),
        modlist_paddr: MODULES,
        cmdline_paddr: layout::COMMAND_LINE,
        rsdp_paddr: layout::ACPI_TABLES,
        memmap_paddr: MEMORY_MAP,
        memmap_entries: map.len() as u32,
        ..Default::default()
    };
    loader.write(layout::BOOT_INFO, info.as_slice())?;
    Ok(Start { domain: 0, vcpu: 0, eip: entry, eax: 0, ebx: layout::BOOT_INFO as u32, esi: 0 })
}

fn find_entry(elf: &mut Elf) -> Result<u32, Error> {
    for segment in elf.segments().clone().iter().filter(|segment| segment.p_type == PT_NOTE) {
        for note in elf.segment_data_as_notes(segment).map_err(malformed)? {
            if let Note::Unknown(note) = note
                && note.name == NOTE_OWNER
                && note.n_type == NOTE_PHYS32_ENTRY
                && let Some(entry) = note.desc.get(..4)
            {
                return Ok(register::value(entry) as u32);
            }
        }
    }
    Err(Error::BadKernel("it is an ELF file with no PVH entry point (Linux needs CONFIG_PVH)"))
}

fn malformed(error: ParseError) -> Error {
    match error {
        ParseError::BadOffset(_) => TRUNCATED,
        ParseError::IOError(source) => failed(READ_KERNEL)(source),
        _ => Error::BadKernel("its ELF headers are malformed"),
    }
}
