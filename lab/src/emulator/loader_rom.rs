//! Gives Bochs what QEMU has in `-kernel`: a Multiboot loader that wastes no time.
//!
//! GRUB spins through the drive's emulated seeks and copies each byte several times, which in Bochs
//! takes minutes. So the host lays the memory out in a disk image, and a small ROM reads it in.
//! See the Multiboot Specification 0.6.96, sections 3.1 and 3.3.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::Module;
use crate::process;

pub const ROM_FILE: &str = "loader.rom";
pub const IMAGE_FILE: &str = "memory.img";
pub const ROM_ADDRESS: usize = 0xd_0000;
/// The IDE channel whose master holds the image.
pub const ATA_PORTS: usize = 0x1e8;

const IMAGE_ADDRESS: usize = 1 << 20;
const MEMORY_MAP_ADDRESS: usize = 0x8000;
const PAGE_SIZE: usize = 4096;
/// The ROM reads 256 sectors at a time.
const READ_SIZE: usize = 256 * 512;
/// The BIOS keeps its ACPI tables within this much of the end of RAM.
const FIRMWARE_SIZE: usize = 1 << 20;

const HEADER_MAGIC: usize = 0x1bad_b002;
/// The header is within this many bytes of the kernel's start.
const HEADER_LIMIT: usize = 8192;
const INFORMATION_SIZE: usize = 128;
/// The information has a command line, modules and a memory map.
const INFORMATION_FLAGS: usize = 1 << 2 | 1 << 3 | 1 << 6;

/// Memory from [`IMAGE_ADDRESS`] on.
struct Image(Vec<u8>);

impl Image {
    fn end(&self) -> usize {
        IMAGE_ADDRESS + self.0.len()
    }

    /// Puts `bytes` at the next page, and returns where they start and end.
    fn append(&mut self, bytes: &[u8]) -> [usize; 2] {
        self.0.resize(self.0.len().next_multiple_of(PAGE_SIZE), 0);
        self.0.extend(bytes);
        [self.end() - bytes.len(), self.end()]
    }

    /// Loads a kernel by the addresses in its header, and returns its entry point.
    fn load_kernel(&mut self, file: &[u8]) -> Option<usize> {
        let word = |at: usize| Some(u32::from_le_bytes(*file.get(at..)?.first_chunk()?) as usize);
        let offset = (0..HEADER_LIMIT).step_by(4).find(|&at| word(at) == Some(HEADER_MAGIC))?;
        let [header, start, file_end, end, entry] = [3, 4, 5, 6, 7].map(|it| word(offset + 4 * it));
        let from = (offset + start?).checked_sub(header?)?;
        self.0.resize(start?.checked_sub(IMAGE_ADDRESS + INFORMATION_SIZE)? + INFORMATION_SIZE, 0);
        self.0.extend(file.get(from..from + file_end?.checked_sub(start?)?)?);
        self.0.resize(end? - IMAGE_ADDRESS, 0);
        entry
    }

    /// The file's name comes first, as from all loaders but GRUB 2.
    fn append_command_line(&mut self, arguments: &str) -> usize {
        self.append(format!("file {arguments}\0").as_bytes())[0]
    }
}

fn words(values: &[usize]) -> Vec<u8> {
    values.iter().flat_map(|&value| (value as u32).to_le_bytes()).collect()
}

/// Writes [`ROM_FILE`] and [`IMAGE_FILE`] into `directory`.
pub fn write(
    directory: &Path,
    memory_mb: u64,
    kernel: &Path,
    options: &str,
    modules: &[Module],
) -> Result<()> {
    let mut image = Image(Vec::new());
    let entry =
        image.load_kernel(&fs::read(kernel)?).context("no Multiboot header with addresses")?;
    let mut list = Vec::new();
    for module in modules {
        let [start, end] = image.append(&fs::read(&module.path)?);
        list.extend([start, end, image.append_command_line(&module.arguments), 0]);
    }
    let mut information = [0; INFORMATION_SIZE / 4];
    information[0] = INFORMATION_FLAGS;
    information[4] = image.append_command_line(options);
    information[5..7].copy_from_slice(&[modules.len(), image.append(&words(&list))[0]]);
    information[12] = MEMORY_MAP_ADDRESS;
    image.0[..INFORMATION_SIZE].copy_from_slice(&words(&information));
    image.0.resize(image.0.len().next_multiple_of(READ_SIZE), 0);
    let fits = (image.end() + FIRMWARE_SIZE) as u64 <= memory_mb << 20;
    ensure!(fits, "the hypervisor and dom0's files do not fit in {memory_mb} MB");
    fs::write(directory.join(IMAGE_FILE), &image.0)?;
    assemble(directory, entry, image.0.len() / 512)
}

fn assemble(directory: &Path, entry: usize, sectors: usize) -> Result<()> {
    fs::write(directory.join("loader.s"), include_str!("loader_rom.s"))?;
    let symbols = [
        ("ATA_PORTS", ATA_PORTS),
        ("ENTRY", entry),
        ("IMAGE", IMAGE_ADDRESS),
        ("MEMORY_MAP", MEMORY_MAP_ADDRESS),
        ("ROM", ROM_ADDRESS),
        ("SECTORS", sectors),
    ];
    let mut assembler = Command::new("as");
    assembler.args(symbols.map(|(name, value)| format!("--defsym={name}={value}")));
    process::output(assembler.args(["--32", "-o", ROM_FILE, "loader.s"]).current_dir(directory))?;
    let mut objcopy = Command::new("objcopy");
    process::output(
        objcopy.args(["-O", "binary", "-j", ".text", ROM_FILE]).current_dir(directory),
    )?;

    let mut rom = fs::read(directory.join(ROM_FILE))?;
    rom[511] = rom.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte));
    Ok(fs::write(directory.join(ROM_FILE), rom)?)
}
