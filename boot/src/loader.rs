//! Moves dom0's kernel and initramfs from wherever the boot loader left them into dom0's RAM.

use crate::handover::{Handover, Region};
use crate::memory_plan::{FIRST_MAPPING_END, MemoryPlan};
use crate::{BootError, BootMemory, GIB, MIB, bzimage, pvh};
use arrayvec::ArrayVec;
use core::ops::Range;
use guest_abi::PAGE_SIZE;
use holdfast_kernel::ranges::RangeSet;
use holdfast_kernel::vendor::StartMode;

/// Every x86 Linux reaches an initramfs below this.
const INITRAMFS_END: u64 = 2 * GIB;
/// Two pages for the boot protocol's structures, and one for the command line.
const PARAMETER_BYTES: u64 = 3 * PAGE_SIZE;

/// A kernel file, and where its parts go.
pub(crate) struct Kernel {
    pub segments: ArrayVec<Segment, 16>,
    /// All the memory that the kernel uses before it has read the memory map.
    pub footprint: Range<u64>,
    pub entry: u32,
}

pub(crate) struct Segment {
    /// Offsets in the file.
    pub file: Range<u64>,
    /// What the file does not fill is zeroed.
    pub memory: Range<u64>,
}

/// What either boot protocol tells the kernel.
pub(crate) struct Parameters<'a> {
    /// Two zeroed pages.
    pub address: u64,
    pub command_line: u64,
    pub initramfs: Range<u64>,
    pub memory_map: &'a [Region],
    /// The ACPI root pointer, or 0 to let the kernel search for it.
    pub rsdp: u64,
}

/// Loads dom0 and returns how it starts. Until then, nothing else may write to the pool.
pub fn load(
    memory: &mut impl BootMemory,
    handover: &Handover,
    plan: &MemoryPlan,
    rsdp: u64,
) -> Result<StartMode, BootError> {
    let (mut file, initramfs_parts) = match &handover.modules[..] {
        [kernel, rest @ ..] => (kernel.clone(), rest),
        [] => return Err(BootError::NoKernel),
    };
    let bytes = memory.bytes(file.start, (file.end - file.start) as usize);
    let setup = bzimage::Setup::find(bytes);
    let kernel = match &setup {
        Some(setup) => setup.kernel(bytes.len() as u64, &plan.dom0)?,
        None => pvh::kernel(bytes)?,
    };
    if !plan.dom0.contains(&kernel.footprint) {
        return Err(BootError::NoRoom("kernel"));
    }

    // The first page holds the BIOS's data.
    let unused = |ram: &mut dyn Iterator<Item = Range<u64>>| {
        let mut unused: RangeSet = ram.collect();
        let taken = [0..PAGE_SIZE, kernel.footprint.clone()];
        handover.modules.iter().cloned().chain(taken).for_each(|range| unused.remove(range));
        unused
    };
    if file.start < kernel.footprint.end && kernel.footprint.start < file.end {
        let mut anywhere = unused(&mut plan.dom0.iter().chain(plan.pool.iter()));
        let size = file.end - file.start;
        let aside = anywhere.take_highest(size, PAGE_SIZE, FIRST_MAPPING_END);
        let aside = aside.ok_or(BootError::NoRoom("kernel"))?;
        memory.copy(core::mem::replace(&mut file, aside.clone()), aside.start);
    }
    let mut free = unused(&mut plan.dom0.iter());
    free.remove(file.clone());

    let initramfs = gather(memory, initramfs_parts, &mut free)?;
    for segment in &kernel.segments {
        let filled = segment.memory.start + (segment.file.end - segment.file.start);
        memory.copy(
            file.start + segment.file.start..file.start + segment.file.end,
            segment.memory.start,
        );
        memory.bytes_mut(filled, (segment.memory.end - filled) as usize).fill(0);
    }

    let low = free.take_highest(PARAMETER_BYTES, PAGE_SIZE, MIB / 2);
    let address = low.ok_or(BootError::NoRoom("boot parameters"))?.start;
    let command_line = address + 2 * PAGE_SIZE;
    memory.bytes_mut(address, PARAMETER_BYTES as usize).fill(0);
    memory.write(command_line, handover.dom0_command_line.as_bytes());
    let memory_map = &plan.dom0_map(&handover.memory_map)?;
    let parameters = Parameters { address, command_line, initramfs, memory_map, rsdp };
    Ok(match &setup {
        Some(setup) => setup.start(memory, &kernel, &parameters),
        None => pvh::start(memory, &kernel, &parameters),
    })
}

/// Joins the parts of an initramfs, each at a multiple of four bytes, as Linux reads them.
fn gather(
    memory: &mut impl BootMemory,
    parts: &[Range<u64>],
    free: &mut RangeSet,
) -> Result<Range<u64>, BootError> {
    let padded = |part: &Range<u64>| (part.end - part.start).next_multiple_of(4);
    let size = parts.iter().map(padded).sum();
    if size == 0 {
        return Ok(0..0);
    }
    let place = free.take_highest(size, PAGE_SIZE, INITRAMFS_END);
    let start = place.ok_or(BootError::NoRoom("initramfs"))?.start;
    let (mut next, mut end) = (start, start);
    for part in parts {
        memory.copy(part.clone(), next);
        (end, next) = (next + (part.end - part.start), next + padded(part));
        memory.bytes_mut(end, (next - end) as usize).fill(0);
    }
    Ok(start..end)
}
