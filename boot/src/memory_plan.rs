//! Shares the machine's RAM out. dom0 gets the lowest part, where its devices and its kernel
//! need it. The hypervisor takes a heap, and the rest is the pool for guests and journals.

use crate::handover::{Handover, MAP_ENTRIES, Region};
use crate::{BootError, GIB, MIB};
use arrayvec::ArrayVec;
use core::ops::Range;
use guest_abi::PAGE_SIZE;
use holdfast_kernel::dom0::WINDOW_BYTES;
use holdfast_kernel::ranges::RangeSet;

/// The boot code's own page tables reach this far.
pub const FIRST_MAPPING_END: u64 = 4 * GIB;
/// RAM above this is left unused. The heap, which describes it, must fit into the 2 GiB that
/// servers have below [`FIRST_MAPPING_END`], and leave some to dom0.
pub const RAM_END: u64 = 1280 * GIB;
const LARGE_PAGE: u64 = 2 * MIB;
/// For the CPUs' stacks, and as a reserve for when the pool is empty.
const HEAP_BASE: u64 = 8 * MIB;
/// For each frame: its owner, its bit in the pool, its share of the direct map and of the
/// journals' directories.
const HEAP_BYTES_PER_FRAME: u64 = 4;
const SMALLEST_POOL: u64 = WINDOW_BYTES + 16 * MIB;
const SMALLEST_DEFAULT_DOM0: u64 = 256 * MIB;

#[derive(Debug)]
pub struct MemoryPlan {
    pub image: Range<u64>,
    /// It overlaps no module, so it can be used at once. The other parts may.
    pub heap: Range<u64>,
    pub dom0: RangeSet,
    pub pool: RangeSet,
    /// A part of the pool.
    pub window: Range<u64>,
}

impl MemoryPlan {
    pub fn new(
        handover: &Handover,
        image: Range<u64>,
        dom0_memory: Option<u64>,
    ) -> Result<Self, BootError> {
        let mut pool = usable_ram(&handover.memory_map);
        let total = pool.bytes();
        let heap_size = (HEAP_BASE + pool.hull().end / PAGE_SIZE * HEAP_BYTES_PER_FRAME)
            .next_multiple_of(LARGE_PAGE);
        let dom0_size = dom0_memory.unwrap_or_else(|| default_dom0_memory(total));
        let need = dom0_size.saturating_add(heap_size + (image.end - image.start) + SMALLEST_POOL);
        let too_little =
            || BootError::TooLittleMemory { have: total / MIB, need: need.div_ceil(MIB) };
        if total < need {
            return Err(too_little());
        }

        pool.remove(image.clone());
        let mut unused = pool.clone();
        handover.modules.iter().for_each(|module| unused.remove(module.clone()));
        let heap =
            unused.take_highest(heap_size, LARGE_PAGE, FIRST_MAPPING_END).ok_or_else(too_little)?;
        pool.remove(heap.clone());
        let dom0 = pool.take_lowest(dom0_size);
        let window =
            pool.clone().take_highest(WINDOW_BYTES, PAGE_SIZE, RAM_END).ok_or_else(too_little)?;
        Ok(Self { image, heap, dom0, pool, window })
    }

    /// What dom0 must not reach.
    pub fn hidden(&self) -> RangeSet {
        self.pool.iter().chain([self.image.clone(), self.heap.clone()]).collect()
    }

    /// The map that dom0 is shown. What is hidden appears as reserved, since Linux would put
    /// devices into a hole.
    pub fn dom0_map(
        &self,
        firmware: &[Region],
    ) -> Result<ArrayVec<Region, MAP_ENTRIES>, BootError> {
        let hidden = self.hidden();
        let ram = self.dom0.iter().map(|range| Region::new(range, Region::RAM));
        let reserved = hidden.iter().map(|range| Region::new(range, Region::RESERVED));
        let others = firmware.iter().copied().filter(|region| { region.kind } != Region::RAM);
        let mut map = ArrayVec::new();
        for region in ram.chain(reserved).chain(others) {
            map.try_push(region).map_err(|_| BootError::TooLong("memory map"))?;
        }
        map.sort_unstable_by_key(|region: &Region| region.start);
        Ok(map)
    }
}

/// An eighth of the machine, within reason.
fn default_dom0_memory(total: u64) -> u64 {
    let share = (total / 8).clamp(GIB, 16 * GIB).min(total / 2);
    share.max(SMALLEST_DEFAULT_DOM0) / LARGE_PAGE * LARGE_PAGE
}

/// The whole pages that the firmware calls RAM and nothing else.
pub(crate) fn usable_ram(map: &[Region]) -> RangeSet {
    let is_ram = |region: &&Region| { region.kind } == Region::RAM;
    let claimed: RangeSet = map.iter().filter(is_ram).map(Region::range).collect();
    let down = |address: u64| address.min(RAM_END) / PAGE_SIZE * PAGE_SIZE;
    let up = |address: u64| address.min(RAM_END).next_multiple_of(PAGE_SIZE);
    let mut ram: RangeSet = claimed.iter().map(|range| up(range.start)..down(range.end)).collect();
    for range in map.iter().filter(|region| !is_ram(region)).map(Region::range) {
        ram.remove(down(range.start)..up(range.end));
    }
    ram
}
