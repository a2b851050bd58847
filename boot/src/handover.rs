//! What the boot loader knows, copied out of its structures so that their memory can be reused.

use crate::{BootError, BootMemory, multiboot1, multiboot2};
use arrayvec::{ArrayString, ArrayVec};
use core::ops::Range;
use zerocopy::{Immutable, IntoBytes};

/// Linux's limit, less the final zero.
const COMMAND_LINE_SIZE: usize = 2047;
/// As many entries as Linux's boot parameters hold.
pub const MAP_ENTRIES: usize = 128;

/// ACPI's root system description pointer.
pub type AcpiPointer = [u8; 36];
pub type CommandLine = ArrayString<COMMAND_LINE_SIZE>;

/// One entry of a memory map, in the BIOS's E820 format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct Region {
    pub start: u64,
    pub size: u64,
    pub kind: u32,
}

impl Region {
    pub const RAM: u32 = 1;
    pub const RESERVED: u32 = 2;
    /// ACPI's tables, and its non-volatile storage.
    pub const ACPI: [u32; 2] = [3, 4];

    pub fn new(range: Range<u64>, kind: u32) -> Self {
        Self { start: range.start, size: range.end - range.start, kind }
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.size)
    }
}

#[derive(Default)]
pub struct Handover {
    pub command_line: CommandLine,
    pub memory_map: ArrayVec<Region, MAP_ENTRIES>,
    /// dom0's kernel, then its initramfs, which may come in several parts.
    pub modules: ArrayVec<Range<u64>, 8>,
    pub dom0_command_line: CommandLine,
    /// If the loader gives none, it is in the BIOS's memory.
    pub acpi_pointer: Option<AcpiPointer>,
}

impl Handover {
    /// `magic` and `address` are what the loader left in `eax` and `ebx`.
    pub fn read(memory: &impl BootMemory, magic: u32, address: u32) -> Result<Self, BootError> {
        let mut handover = Self::default();
        match magic {
            multiboot1::MAGIC => multiboot1::read(memory, address.into(), &mut handover)?,
            multiboot2::MAGIC => multiboot2::read(memory, address.into(), &mut handover)?,
            _ => return Err(BootError::NotMultiboot),
        }
        Ok(handover)
    }

    /// Joins neighbours of one kind: maps from UEFI have hundreds of them.
    pub(crate) fn add_region(&mut self, region: Region) -> Result<(), BootError> {
        match self.memory_map.last_mut() {
            Some(last) if last.range().end == region.start && { last.kind } == { region.kind } => {
                *last = Region::new(last.start..region.range().end, region.kind);
                Ok(())
            }
            _ => self.memory_map.try_push(region).map_err(|_| BootError::TooLong("memory map")),
        }
    }

    pub(crate) fn add_module(&mut self, range: Range<u64>, line: &str) -> Result<(), BootError> {
        if range.end < range.start {
            return Err(BootError::NotMultiboot);
        }
        if self.modules.is_empty() {
            self.dom0_command_line = command_line(line)?;
        }
        self.modules.try_push(range).map_err(|_| BootError::TooLong("list of modules"))
    }
}

pub(crate) fn command_line(text: &str) -> Result<CommandLine, BootError> {
    CommandLine::from(text.trim()).map_err(|_| BootError::TooLong("command line"))
}
