//! The hypervisor's allocator.
//!
//! A fixed heap serves the boot. After that, allocations are whole frames of the pool, which
//! takes no lock, so no guest's commit waits for another's. Nearly all are journals' chunks of
//! about a page. The fixed heap, and its lock, remain for when the pool has no frames to give.

use super::RAM;
use crate::MachineFrame;
use crate::frames::Pool;
use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::{NonNull, null_mut};
use guest_abi::PAGE_SIZE;
use spin::{Mutex, Once};

/// The boot code makes this the global allocator.
pub static HEAP: Heap = Heap::empty();

pub struct Heap {
    fixed: Mutex<linked_list_allocator::Heap>,
    /// The pool, and the addresses of the fixed heap.
    pool: Once<(&'static Pool, Range<usize>)>,
}

impl Heap {
    pub(crate) const fn empty() -> Self {
        Self { fixed: Mutex::new(linked_list_allocator::Heap::empty()), pool: Once::new() }
    }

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

fn frames(layout: Layout) -> u64 {
    (layout.size() as u64).div_ceil(PAGE_SIZE)
}

fn allocate_frames(pool: &Pool, layout: Layout) -> Option<*mut u8> {
    let first = match frames(layout) {
        _ if layout.align() > PAGE_SIZE as usize => return None,
        1 => pool.allocate().ok()?,
        count => pool.allocate_run(count)?,
    };
    Some(pool.ram().pointer(first.0 * PAGE_SIZE))
}

// SAFETY: both sources hand out memory that nothing else uses, and frames are page-aligned.
unsafe impl GlobalAlloc for &Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let pool = self.pool.get();
        if let Some(pointer) = pool.and_then(|(pool, _)| allocate_frames(pool, layout)) {
            return pointer;
        }
        let mut fixed = self.fixed.lock();
        // Only journals ask for much, and they can be refused. They must not starve the others.
        if pool.is_some()
            && layout.size() > PAGE_SIZE as usize / 2
            && fixed.free() < fixed.size() / 4
        {
            return null_mut();
        }
        fixed.allocate_first_fit(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        match self.pool.get().filter(|(_, fixed)| !fixed.contains(&pointer.addr())) {
            Some((pool, _)) => {
                let first = pool.ram().address_of(pointer) / PAGE_SIZE;
                for frame in first..first + frames(layout) {
                    // SAFETY: what is not on the fixed heap is the pool's, and the caller is done.
                    unsafe { pool.deallocate(MachineFrame(frame)) };
                }
            }
            // SAFETY: it came from the fixed heap, with this layout, so it is not null.
            None => unsafe {
                self.fixed.lock().deallocate(NonNull::new_unchecked(pointer), layout)
            },
        }
    }
}
