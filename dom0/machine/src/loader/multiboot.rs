//! Boots a kernel by the Multiboot Specification, version 0.6.96 or 2.0. The ramdisk is its module.

use std::ops::Range;

use acpi_tables::rsdp::Rsdp;
use guest_abi::vcpu::Start;
use zerocopy::{FromBytes, IntoBytes};

use super::image::{self, Elf, Part};
use super::steps::{Loader, READ_KERNEL, size};
use crate::{Error, layout};

/// Both headers lie within this many bytes from the start of the file.
pub const SEARCH_BYTES: u64 = 32 << 10;
const MAX_COMMAND_LINE: usize = 4095;
const LOADER_NAME: &[u8] = b"Holdfast\0";
const MALFORMED: Error = Error::BadKernel("its Multiboot header is malformed");
const UNSUPPORTED: Error =
    Error::BadKernel("its Multiboot header insists on a display, or on more that guests lack");

mod one {
    pub const SEARCH_BYTES: usize = 8192;
    pub const HEADER_MAGIC: u32 = 0x1bad_b002;
    pub const BOOT_MAGIC: u32 = 0x2bad_b002;
    /// The low 16 flags are demands. Those for aligned modules and a memory map are met.
    pub const UNMET_DEMANDS: u32 = 0xfffc;
    pub const HAS_ADDRESSES: u32 = 1 << 16;
    /// Memory sizes, command line, modules, memory map and the loader's name.
    pub const INFO_FLAGS: u32 = 0b10_0100_1101;
}

mod two {
    pub const HEADER_MAGIC: u32 = 0xe852_50d6;
    pub const BOOT_MAGIC: u32 = 0x36d7_6289;
    pub const OPTIONAL: u16 = 1;
    // The header's tags.
    pub const END: u16 = 0;
    pub const REQUESTS: u16 = 1;
    pub const ADDRESSES: u16 = 2;
    pub const ENTRY: u16 = 3;
    /// Aligned modules, the three for UEFI, and leave to relocate.
    pub const HARMLESS: std::ops::RangeInclusive<u16> = 6..=10;
    // The information's tags.
    pub const COMMAND_LINE: u32 = 1;
    pub const LOADER_NAME: u32 = 2;
    pub const MODULE: u32 = 3;
    pub const MEMORY_SIZES: u32 = 4;
    pub const MEMORY_MAP: u32 = 6;
    pub const NEW_ACPI: u32 = 15;
    /// A tag that the loader knows may be absent. One beyond this it cannot know.
    pub const LAST_KNOWN: u32 = 21;
}

/// Where a file's header is, and of which version.
#[derive(Clone, Copy)]
pub enum Header {
    One(usize),
    Two(usize),
}

/// What a header says about loading, where it does not leave that to ELF's headers.
#[derive(Default)]
struct Placement {
    /// Of the header, the start of the image, the end of its bytes, and the end of its zeroes.
    addresses: Option<[u32; 4]>,
    entry: Option<u32>,
}

fn read<T: FromBytes>(bytes: &[u8], at: usize) -> Result<T, Error> {
    let value = bytes.get(at..).and_then(|rest| T::read_from_prefix(rest).ok());
    value.map(|(value, _)| value).ok_or(MALFORMED)
}

/// A header's first words start with its magic number and add up to zero.
fn search<const WORDS: usize>(head: &[u8], magic: u32, alignment: usize) -> Option<usize> {
    (0..head.len()).step_by(alignment).find(|&at| {
        read::<[u32; WORDS]>(head, at).is_ok_and(|words| {
            words[0] == magic && words.into_iter().fold(0, u32::wrapping_add) == 0
        })
    })
}

pub fn find(head: &[u8]) -> Option<Header> {
    let first = || search::<3>(&head[..head.len().min(one::SEARCH_BYTES)], one::HEADER_MAGIC, 4);
    search::<4>(head, two::HEADER_MAGIC, 8).map(Header::Two).or_else(|| first().map(Header::One))
}

pub fn load(
    loader: &Loader,
    head: &[u8],
    header: Header,
    elf: Option<&Elf>,
) -> Result<Start, Error> {
    let line = loader.command_line(MAX_COMMAND_LINE)?;
    let (at, placement) = match header {
        Header::One(at) => (at, read_header_1(&head[at..])?),
        Header::Two(at) => (at, read_header_2(&head[at..])?),
    };
    let (parts, entry) = match (placement.addresses, elf) {
        (Some(addresses), _) => {
            let file_size = size(loader.kernel, READ_KERNEL)?;
            let part = whole_part(addresses, at as u64, file_size).ok_or(MALFORMED)?;
            (vec![part], placement.entry.ok_or(MALFORMED)?.into())
        }
        (None, Some(elf)) => {
            (image::elf_parts(elf), placement.entry.map_or(image::elf_entry(elf), u64::from))
        }
        (None, None) => return Err(Error::BadKernel("its Multiboot header gives no load address")),
    };
    let module = loader.load_parts(&parts, entry)?;
    let (eax, info) = match header {
        Header::One(_) => (one::BOOT_MAGIC, information_1(loader, &line, module)),
        Header::Two(_) => (two::BOOT_MAGIC, information_2(loader, &line, module)),
    };
    loader.write(layout::BOOT_INFO, &info)?;
    Ok(Start { domain: 0, vcpu: 0, eip: entry as u32, eax, ebx: layout::BOOT_INFO as u32, esi: 0 })
}

fn read_header_1(header: &[u8]) -> Result<Placement, Error> {
    let flags: u32 = read(header, 4)?;
    if flags & one::UNMET_DEMANDS != 0 {
        return Err(UNSUPPORTED);
    }
    Ok(match flags & one::HAS_ADDRESSES {
        0 => Placement::default(),
        _ => Placement { addresses: Some(read(header, 12)?), entry: Some(read(header, 28)?) },
    })
}

fn read_header_2(header: &[u8]) -> Result<Placement, Error> {
    if read::<u32>(header, 4)? != 0 {
        return Err(Error::BadKernel("it is not for x86"));
    }
    let (mut placement, mut at) = (Placement::default(), 16);
    loop {
        let ([kind, flags], len) = (read::<[u16; 2]>(header, at)?, read::<u32>(header, at + 4)?);
        let body = header.get(at + 8..at + len as usize).ok_or(MALFORMED)?;
        let is_known = |tag: &[u8]| read::<u32>(tag, 0).is_ok_and(|tag| tag <= two::LAST_KNOWN);
        match kind {
            two::END => return Ok(placement),
            two::ADDRESSES => placement.addresses = Some(read(body, 0)?),
            two::ENTRY => placement.entry = Some(read(body, 0)?),
            two::REQUESTS if body.chunks(4).all(is_known) => {}
            _ if two::HARMLESS.contains(&kind) || flags & two::OPTIONAL != 0 => {}
            _ => return Err(UNSUPPORTED),
        }
        at += (len as usize).next_multiple_of(8);
    }
}

/// An end of zero means the end of the file, or no zeroes. A start of all ones means the file's.
fn whole_part(addresses: [u32; 4], header_offset: u64, file_size: u64) -> Option<Part> {
    let [header, start, bytes_end, end] = addresses.map(u64::from);
    let address =
        if start == u64::from(u32::MAX) { header.checked_sub(header_offset)? } else { start };
    let offset = header_offset.checked_sub(header.checked_sub(address)?)?;
    let file_bytes =
        if bytes_end == 0 { file_size - offset } else { bytes_end.checked_sub(address)? };
    Some(Part { offset, file_bytes, address, memory_bytes: end.saturating_sub(address) })
}

/// The KiB of RAM from 0 and from 1 MiB.
fn memory_sizes(loader: &Loader) -> [u32; 2] {
    [layout::LEGACY_HOLE.start, loader.low_ram_end() - layout::KERNEL_START]
        .map(|bytes| (bytes >> 10) as u32)
}

/// The memory map, with `before` and `after` around each entry's start, length and type.
fn memory_map(loader: &Loader, before: &[u8], after: &[u8]) -> Vec<u8> {
    let entries = layout::memory_map(loader.memory_bytes).into_iter().map(|(range, kind)| {
        let place = [range.start, range.end - range.start];
        [before, place.as_bytes(), (kind as u32).as_bytes(), after].concat()
    });
    entries.flatten().collect()
}

fn information_1(loader: &Loader, line: &[u8], module: Range<u64>) -> Vec<u8> {
    const WORDS: usize = 30;
    let mut bytes = vec![0; 4 * WORDS];
    let mut append = |data: &[u8]| {
        let address = layout::BOOT_INFO as u32 + bytes.len() as u32;
        bytes.extend(data);
        address
    };
    let map = memory_map(loader, 20u32.as_bytes(), &[]);
    let mut info = [0; WORDS];
    info[0] = one::INFO_FLAGS;
    [info[1], info[2]] = memory_sizes(loader);
    info[5] = u32::from(!module.is_empty());
    info[6] = append([module.start as u32, module.end as u32, 0, 0].as_bytes());
    [info[11], info[12]] = [map.len() as u32, append(&map)];
    // Kernels take the first word for their file's name, unless their loader is GRUB 2.
    info[4] = append(&[b"kernel ", line].concat());
    info[16] = append(LOADER_NAME);
    bytes[..4 * WORDS].copy_from_slice(info.as_bytes());
    bytes
}

fn information_2(loader: &Loader, line: &[u8], module: Range<u64>) -> Vec<u8> {
    let mut bytes = vec![0; 8];
    let mut tag = |kind: u32, body: &[u8]| {
        bytes.extend([kind, 8 + body.len() as u32].as_bytes());
        bytes.extend(body);
        bytes.resize(bytes.len().next_multiple_of(8), 0);
    };
    tag(two::COMMAND_LINE, line);
    tag(two::LOADER_NAME, LOADER_NAME);
    if !module.is_empty() {
        tag(two::MODULE, &[[module.start as u32, module.end as u32].as_bytes(), &[0]].concat());
    }
    tag(two::MEMORY_SIZES, memory_sizes(loader).as_bytes());
    tag(two::MEMORY_MAP, &[[24u32, 0].as_bytes(), &memory_map(loader, &[], &[0; 4])].concat());
    tag(two::NEW_ACPI, &loader.acpi_tables[..Rsdp::len()]);
    tag(two::END.into(), &[]);
    let len = bytes.len() as u32;
    bytes[..4].copy_from_slice(len.as_bytes());
    bytes
}
