//! The hypervisor's allocator.
//!
//! Journals build their tables from chunks of about a page. Those come from the frame pool,
//! which takes no lock and shrinks and grows with the guests. All else is small, is bounded by
//! the number of domains, and comes from a fixed heap.

use super::RAM;
use crate::MachineFrame;
use crate::frames::Pool;
use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::{NonNull, null_mut};
use guest_abi::PAGE_SIZE;
use spin::{Mutex, Once};

/// The boot code makes this the global allocator.
pub static HEAP: Heap =
    Heap { fixed: Mutex::new(linked_list_allocator::Heap::empty()), pool: Once::new() };

pub struct Heap {
    fixed: Mutex<linked_list_allocator::Heap>,
    /// The pool, and the addresses of the fixed heap.
    pool: Once<(&'static Pool, Range<usize>)>,
}

impl Heap {
    /// # Safety
    ///
    /// Call it once, with RAM that nothing else uses from now on.
    pub unsafe fn start(&self, memory: Range<u64>) {
        let size = (memory.end - memory.start) as usize;
        // SAFETY: the caller's promise.
        unsafe { self.fixed.lock().init(RAM.pointer(memory.start), size) }
    }

    pub fn use_pool(&self, pool: &'static Pool) {
        let fixed = self.fixed.lock();
        self.pool.call_once(|| (pool, fixed.bottom().addr()..fixed.top().addr()));
    }

    pub fn used_bytes(&self) -> u64 {
        self.fixed.lock().used() as u64
    }
}

fn is_about_a_page(layout: Layout) -> bool {
    layout.pad_to_align().size().next_power_of_two() == PAGE_SIZE as usize
}

// SAFETY: both sources hand out memory that nothing else uses, and frames are page-aligned.
unsafe impl GlobalAlloc for &Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let pool = self.pool.get().filter(|_| is_about_a_page(layout));
        if let Some(frame) = pool.and_then(|(pool, _)| pool.allocate().ok()) {
            return RAM.pointer(frame.0 * PAGE_SIZE);
        }
        let mut fixed = self.fixed.lock();
        // When the pool is empty, its overflow must not starve the heap's other users.
        if pool.is_some() && fixed.free() < fixed.size() / 4 {
            return null_mut();
        }
        fixed.allocate_first_fit(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        match self.pool.get().filter(|(_, fixed)| !fixed.contains(&pointer.addr())) {
            // SAFETY: what is not on the fixed heap came from the pool, and the caller is done.
            Some((pool, _)) => unsafe {
                pool.deallocate(MachineFrame(RAM.address_of(pointer) / PAGE_SIZE));
            },
            // SAFETY: it came from the fixed heap, with this layout, so it is not null.
            None => unsafe {
                self.fixed.lock().deallocate(NonNull::new_unchecked(pointer), layout)
            },
        }
    }
}
