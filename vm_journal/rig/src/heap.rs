//! A heap that counts what the code under test takes from it, and fails on demand.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// How many more allocations succeed. `None` outside [`metered`].
    static BUDGET: Cell<Option<usize>> = const { Cell::new(None) };
    static BYTES: Cell<isize> = const { Cell::new(0) };
    static REFUSED: Cell<bool> = const { Cell::new(false) };
}

struct Metered;

#[global_allocator]
static HEAP: Metered = Metered;

// SAFETY: every request is refused, or passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Metered {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if let Some(budget) = BUDGET.get().filter(|_| !std::thread::panicking()) {
            if budget == 0 {
                REFUSED.set(true);
                return std::ptr::null_mut();
            }
            BUDGET.set(Some(budget - 1));
            BYTES.set(BYTES.get() + layout.size() as isize);
        }
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if BUDGET.get().is_some() {
            BYTES.set(BYTES.get() - layout.size() as isize);
        }
        // SAFETY: `alloc` had this from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub const PLENTY: usize = usize::MAX;

/// Runs `work`, which may make `budget` allocations.
pub fn metered<T>(budget: usize, work: impl FnOnce() -> T) -> T {
    REFUSED.set(false);
    BUDGET.set(Some(budget));
    let result = work();
    BUDGET.set(None);
    result
}

/// Whether the last [`metered`] work was refused an allocation.
pub fn refused() -> bool {
    REFUSED.get()
}

/// What this thread's [`metered`] work has allocated and not freed.
pub fn bytes() -> isize {
    BYTES.get()
}
