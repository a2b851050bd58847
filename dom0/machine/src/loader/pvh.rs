//! Boots an ELF kernel at its PVH entry point, as Xen's "x86/HVM direct boot ABI" lays down.

use elf::abi::PT_NOTE;
use elf::note::Note;
use guest_abi::vcpu::Start;
use linux_loader::start_info::{hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info};
use vm_memory::ByteValued;

use super::image::{Elf, elf_parts, malformed};
use super::steps::Loader;
use crate::{Error, layout, register};

const NOTE_OWNER: &[u8] = b"Xen\0";
const NOTE_PHYS32_ENTRY: u64 = 18;
const START_MAGIC: u32 = 0x336e_c578;
/// The protocol sets no limit. Linux would cut a longer line short without a word.
const MAX_COMMAND_LINE: usize = 2047;

const MODULES: u64 = layout::BOOT_INFO + 0x100;
const MEMORY_MAP: u64 = layout::BOOT_INFO + 0x200;

pub fn load(loader: &Loader, elf: &Elf, entry: u32) -> Result<Start, Error> {
    let line = loader.command_line(MAX_COMMAND_LINE)?;
    let ramdisk = loader.load_parts(&elf_parts(elf), entry.into())?;
    loader.write(layout::COMMAND_LINE, &line)?;

    let size = ramdisk.end - ramdisk.start;
    let module = hvm_modlist_entry { paddr: ramdisk.start, size, ..Default::default() };
    loader.write(MODULES, module.as_slice())?;
    let map = layout::memory_map(loader.memory_bytes);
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

pub fn find_entry(elf: &mut Elf) -> Result<Option<u32>, Error> {
    for segment in elf.segments().clone().iter().filter(|segment| segment.p_type == PT_NOTE) {
        for note in elf.segment_data_as_notes(segment).map_err(malformed)? {
            if let Note::Unknown(note) = note
                && note.name == NOTE_OWNER
                && note.n_type == NOTE_PHYS32_ENTRY
                && let Some(entry) = note.desc.get(..4)
            {
                return Ok(Some(register::value(entry) as u32));
            }
        }
    }
    Ok(None)
}
