//! The few pages in which the hypervisor acts as dom0's firmware. They are below 1 MiB, since a
//! CPU starts in real mode, and are reserved in dom0's memory map.

use crate::handover::{Handover, Region};
use crate::memory_plan::usable_ram;
use crate::{BootError, BootMemory, MIB};
use core::ops::Range;
use guest_abi::PAGE_SIZE;

const PAGES: u64 = 12;
const PRESENT_AND_WRITABLE: u64 = 0x3;
const LARGE: u64 = 0x80;

pub struct FirmwareArea {
    /// The page where the other CPUs execute their first instructions.
    pub trampoline: u64,
    /// ACPI's multiprocessor wakeup mailbox.
    pub mailbox: u64,
    /// The page tables with which a CPU enters dom0. They map the first GiB one to one.
    pub page_tables: u64,
    pub acpi_tables: Range<u64>,
}

impl FirmwareArea {
    /// Marks the area as reserved in the memory map, clears it and writes the page tables.
    pub fn reserve(
        memory: &mut impl BootMemory,
        handover: &mut Handover,
    ) -> Result<Self, BootError> {
        let mut free = usable_ram(&handover.memory_map);
        free.remove(0..PAGE_SIZE);
        handover.modules.iter().for_each(|module| free.remove(module.clone()));
        let area = free.take_highest(PAGES * PAGE_SIZE, PAGE_SIZE, MIB / 2);
        let area = area.ok_or(BootError::Unsupported("there is no free memory below 512 KiB"))?;
        handover.add_region(Region::new(area.clone(), Region::RESERVED))?;
        memory.bytes_mut(area.start, (PAGES * PAGE_SIZE) as usize).fill(0);

        let [trampoline, mailbox, root, pointers, directory, acpi] =
            core::array::from_fn(|page| area.start + page as u64 * PAGE_SIZE);
        memory.write(root, &(pointers | PRESENT_AND_WRITABLE));
        memory.write(pointers, &(directory | PRESENT_AND_WRITABLE));
        for index in 0..512 {
            memory
                .write(directory + 8 * index, &((index * 2 * MIB) | LARGE | PRESENT_AND_WRITABLE));
        }
        Ok(Self { trampoline, mailbox, page_tables: root, acpi_tables: acpi..area.end })
    }
}
