//! Physical memory during boot: raw access to it, and the direct map that gives it.

use alloc::boxed::Box;
use core::ops::Range;
use holdfast_boot::BootMemory;
use holdfast_boot::memory_plan::FIRST_MAPPING_END;
use holdfast_kernel::hardware::{DIRECT_MAP, RAM};
use holdfast_kernel::ranges::RangeSet;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageSize, PageTable, PageTableFlags, PhysFrame,
    Size2MiB, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

/// The boot code's right to all memory that is not the hypervisor's own.
pub struct Physical(());

impl Physical {
    /// # Safety
    ///
    /// There must be only one, it must be dropped before any domain runs, and it must never be
    /// asked for the hypervisor's image or heap.
    pub unsafe fn new() -> Self {
        Self(())
    }
}

impl BootMemory for Physical {
    fn bytes(&self, address: u64, len: usize) -> &[u8] {
        // SAFETY: see `new`.
        unsafe { core::slice::from_raw_parts(RAM.pointer(address), len) }
    }

    fn bytes_mut(&mut self, address: u64, len: usize) -> &mut [u8] {
        // SAFETY: see `new`.
        unsafe { core::slice::from_raw_parts_mut(RAM.pointer(address), len) }
    }

    fn copy(&mut self, from: Range<u64>, to: u64) {
        // SAFETY: see `new`.
        unsafe {
            RAM.pointer(from.start).copy_to(RAM.pointer(to), (from.end - from.start) as usize)
        }
    }
}

/// Adds the RAM above 4 GiB to the direct map.
pub fn extend_direct_map(ram: impl Iterator<Item = Range<u64>>) {
    let offset = VirtAddr::new(DIRECT_MAP as u64);
    let root = RAM.pointer(Cr3::read().0.start_address().as_u64()).cast();
    // SAFETY: this is the live root table, all tables are in the direct map, and no other CPU
    // has started.
    let mut tables = unsafe { OffsetPageTable::new(&mut *root, offset) };
    let large_pages = |range: Range<u64>| {
        range.start.max(FIRST_MAPPING_END) / Size2MiB::SIZE..range.end.div_ceil(Size2MiB::SIZE)
    };
    let pages: RangeSet = ram.map(large_pages).collect();
    for address in pages.iter().flatten().map(|page| page * Size2MiB::SIZE) {
        let page = Page::<Size2MiB>::containing_address(offset + address);
        let frame = PhysFrame::containing_address(PhysAddr::new(address));
        let flags = PageTableFlags::PRESENT | PageTableFlags::WRITABLE | PageTableFlags::NO_EXECUTE;
        // SAFETY: the page was not mapped, so nothing refers to it.
        let mapped = unsafe { tables.map_to(page, frame, flags, &mut HeapTables) };
        mapped.expect("the heap has room for the direct map").ignore();
    }
}

struct HeapTables;

// SAFETY: each table is a new allocation that is never freed.
unsafe impl FrameAllocator<Size4KiB> for HeapTables {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        let table = Box::into_raw(Box::new(PageTable::new()));
        Some(PhysFrame::containing_address(PhysAddr::new(RAM.address_of(table.cast()))))
    }
}
