//! Reads the information of the Multiboot2 Specification, version 2.0, section 3.6.

use crate::handover::{Handover, Region, command_line};
use crate::{BootError, BootMemory};
use core::ffi::CStr;
use zerocopy::FromBytes;

pub const MAGIC: u32 = 0x36d7_6289;

const TAG_END: u32 = 0;
const TAG_COMMAND_LINE: u32 = 1;
const TAG_MODULE: u32 = 3;
const TAG_MEMORY_MAP: u32 = 6;
const TAG_OLD_ACPI: u32 = 14;
const TAG_NEW_ACPI: u32 = 15;

pub fn read(memory: &impl BootMemory, info: u64, into: &mut Handover) -> Result<(), BootError> {
    let size: u32 = memory.read(info);
    let (_, mut tags) = split::<[u32; 2]>(memory.bytes(info, size as usize))?;
    loop {
        let ([kind, size], _) = split::<[u32; 2]>(tags)?;
        let body = tags.get(8..size as usize).ok_or(BootError::NotMultiboot)?;
        match kind {
            TAG_END if into.memory_map.is_empty() => return Err(BootError::NoMemoryMap),
            TAG_END => return Ok(()),
            TAG_COMMAND_LINE => into.command_line = command_line(string(body)?)?,
            TAG_MODULE => {
                let ([start, end], text) = split::<[u32; 2]>(body)?;
                into.add_module(start.into()..end.into(), string(text)?)?;
            }
            TAG_MEMORY_MAP => {
                let ([entry_size, _], entries) = split::<[u32; 2]>(body)?;
                for entry in entries.chunks(entry_size.max(1) as usize) {
                    let ([start, size], kind) = split::<[u64; 2]>(entry)?;
                    into.add_region(Region { start, size, kind: split(kind)?.0 })?;
                }
            }
            TAG_OLD_ACPI if into.acpi_pointer.is_some() => {}
            TAG_OLD_ACPI | TAG_NEW_ACPI => {
                into.acpi_pointer = Some(core::array::from_fn(|at| *body.get(at).unwrap_or(&0)));
            }
            _ => {}
        }
        tags = tags.get((size as usize).next_multiple_of(8)..).ok_or(BootError::NotMultiboot)?;
    }
}

fn split<T: FromBytes>(bytes: &[u8]) -> Result<(T, &[u8]), BootError> {
    T::read_from_prefix(bytes).map_err(|_| BootError::NotMultiboot)
}

fn string(bytes: &[u8]) -> Result<&str, BootError> {
    let text = CStr::from_bytes_until_nul(bytes).map_err(|_| BootError::NotMultiboot)?;
    text.to_str().map_err(|_| BootError::NotText)
}
