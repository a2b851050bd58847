//! Reads the information of the Multiboot Specification, version 0.6.96, section 3.3.

use crate::handover::{Handover, Region, command_line};
use crate::{BootError, BootMemory};

pub const MAGIC: u32 = 0x2bad_b002;

/// A field's bit in the flags, and its offset.
struct Field(u32, u64);

const COMMAND_LINE: Field = Field(2, 16);
const MODULES: Field = Field(3, 20);
const MEMORY_MAP: Field = Field(6, 44);
const LOADER_NAME: Field = Field(9, 64);

const LONGEST_STRING: u64 = 8192;

pub fn read(memory: &impl BootMemory, info: u64, into: &mut Handover) -> Result<(), BootError> {
    let flags: u32 = memory.read(info);
    let field = |Field(bit, offset)| {
        (flags & (1 << bit) != 0).then(|| memory.read::<[u32; 2]>(info + offset).map(u64::from))
    };
    // GRUB 2 passes only the arguments. Other loaders put the file's name first.
    let loader = field(LOADER_NAME).map_or(Ok(""), |[name, _]| string(memory, name))?;
    let arguments = |address| {
        let text = string(memory, address)?;
        let after_name = text.split_once(' ').map_or("", |(_, arguments)| arguments);
        Ok(if loader.starts_with("GRUB 2") { text } else { after_name })
    };

    if let Some([address, _]) = field(COMMAND_LINE) {
        into.command_line = command_line(arguments(address)?)?;
    }
    let [count, list] = field(MODULES).unwrap_or_default();
    for index in 0..count {
        let [start, end, text, _] = memory.read::<[u32; 4]>(list + 16 * index).map(u64::from);
        into.add_module(start..end, arguments(text)?)?;
    }
    let [len, map] = field(MEMORY_MAP).ok_or(BootError::NoMemoryMap)?;
    let mut entry = map;
    while entry < map + len {
        let [start, size] = memory.read(entry + 4);
        into.add_region(Region { start, size, kind: memory.read(entry + 20) })?;
        entry += 4 + u64::from(memory.read::<u32>(entry));
    }
    Ok(())
}

fn string(memory: &impl BootMemory, address: u64) -> Result<&str, BootError> {
    if address == 0 {
        return Ok("");
    }
    let len = (address..address + LONGEST_STRING).position(|at| memory.read::<u8>(at) == 0);
    let bytes = memory.bytes(address, len.ok_or(BootError::TooLong("command line"))?);
    str::from_utf8(bytes).map_err(|_| BootError::NotText)
}
