//! The management domain. It has one vCPU on each CPU, and is mapped one to one.

mod run;
mod tlb;
mod window;

pub use window::WINDOW_BYTES;

use crate::hypercall::CallerMemory;
use crate::hypervisor::Machine;
use crate::nested_table::{MAPPABLE_FRAMES, NestedTable, PageSize};
use crate::ram::Span;
use crate::ranges::RangeSet;
use crate::{GuestFrame, MachineFrame};
use core::ops::Range;
use core::sync::atomic::AtomicU32;
use guest_abi::{Error, PAGE_SIZE};
use spin::{Mutex, MutexGuard};
use tlb::Dom0Tlb;
pub(crate) use tlb::View;
pub(crate) use window::Window;

/// How the machine's addresses are shared out.
pub struct Layout {
    /// dom0's RAM.
    pub ram: RangeSet,
    /// The hypervisor's image, its heap and the pool. All other addresses are dom0's to use.
    pub hidden: RangeSet,
    /// The part of the pool where dom0 sees rounds of replay: [`WINDOW_BYTES`] long.
    pub window: Range<u64>,
}

pub struct Dom0 {
    machine: Machine,
    layout: Layout,
    /// One for each [`View`]. They differ only in the window.
    tables: [Mutex<NestedTable>; 2],
    pub(crate) window: Mutex<Window>,
    tlb: Dom0Tlb,
    pub(crate) started_cpus: AtomicU32,
}

impl Dom0 {
    /// # Safety
    ///
    /// `layout.ram` must be RAM, and `layout.hidden` must cover all the hypervisor's memory.
    pub unsafe fn new(machine: Machine, layout: Layout) -> Result<Self, Error> {
        let tables = [NestedTable::new(machine.pool)?, NestedTable::new(machine.pool)?];
        let tables = tables.map(Mutex::new);
        let with_window = &tables[View::WithWindow as usize];
        let window =
            Mutex::new(Window::new(machine, &mut with_window.lock(), layout.window.start)?);
        let (tlb, started_cpus) = (Dom0Tlb::new(), AtomicU32::new(0));
        let dom0 = Self { machine, layout, tables, window, tlb, started_cpus };
        // Devices are mapped when dom0 first touches them, wherever they are.
        for range in dom0.layout.ram.iter() {
            let mut address = range.start;
            while address < range.end {
                address = dom0.map_one_to_one(address)?.end;
            }
        }
        Ok(dom0)
    }

    /// Maps the largest page around `address` that shows nothing hidden, and returns it.
    fn map_one_to_one(&self, address: u64) -> Result<Range<u64>, Error> {
        let candidate = |size: PageSize| {
            let bytes = size.frames() * PAGE_SIZE;
            let start = address / bytes * bytes;
            let page = start..start.checked_add(bytes)?;
            let allowed =
                page.end <= MAPPABLE_FRAMES * PAGE_SIZE && !self.layout.hidden.overlaps(&page);
            let bits = allowed.then(|| self.machine.vendor.dom0_leaf_bits(page.clone()))??;
            Some((page, size, bits))
        };
        let sizes = [PageSize::Huge, PageSize::Large, PageSize::Small];
        let (page, size, bits) = sizes.into_iter().find_map(candidate).ok_or(Error::BadAddress)?;
        let first = page.start / PAGE_SIZE;
        for mut table in self.tables.iter().map(Mutex::lock) {
            if table.translate(GuestFrame(first)).is_none() {
                table.map(GuestFrame(first), MachineFrame(first), size, bits)?;
            }
        }
        Ok(page)
    }

    fn table(&self, view: View) -> MutexGuard<'_, NestedTable> {
        self.tables[view as usize].lock()
    }

    pub(crate) fn window_range(&self) -> Range<u64> {
        self.layout.window.clone()
    }

    /// A piece of dom0's RAM. The window is no part of that, so it is never written.
    pub(crate) fn span(&self, address: u64, len: usize) -> Result<Span<'_>, Error> {
        let range = address..address.checked_add(len as u64).ok_or(Error::BadAddress)?;
        if !self.layout.ram.contains(&range) {
            return Err(Error::BadAddress);
        }
        // SAFETY: the hypervisor keeps nothing in dom0's RAM.
        Ok(unsafe { self.machine.pool.ram().span(range) })
    }
}

impl CallerMemory for Dom0 {
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Error> {
        self.span(address, into.len()).map(|span| span.read(into))
    }

    fn write(&self, address: u64, from: &[u8]) -> Result<(), Error> {
        self.span(address, from.len()).map(|span| span.write(from))
    }
}
