//! Nested tables, as the hypervisor reads them and as a CPU would.

use super::fake_ram::{FakeRam, MIB};
use super::fake_vendor::walk;
use crate::frames::{Owner, Pool};
use crate::nested_table::{LeafBits, MAPPABLE_FRAMES, Mapping, NestedTable, PageSize};
use crate::ranges::RangeSet;
use crate::{GuestFrame, MachineFrame};
use guest_abi::Error;

const BITS: LeafBits = LeafBits(0b1111 << 3);
const HUGE: u64 = PageSize::Huge.frames();

/// A table that maps the second GiB to the fourth with one entry.
fn huge_page(ram: &FakeRam) -> (&'static Pool, NestedTable) {
    let pool = ram.pool(&RangeSet::from_iter(core::iter::once(MIB..2 * MIB)), 0..0);
    let mut table = NestedTable::new(pool).unwrap();
    table.map(GuestFrame(HUGE), MachineFrame(3 * HUGE), PageSize::Huge, BITS).unwrap();
    (pool, table)
}

/// Checks that the CPU agrees.
fn translate(ram: &FakeRam, table: &NestedTable, page: u64) -> Option<(u64, bool)> {
    let walked = walk(ram.0, table.root(), page << 12).map(|(address, entry)| {
        assert_eq!(entry & BITS.0, BITS.0);
        Mapping { frame: MachineFrame(address >> 12), writable: entry & 2 != 0 }
    });
    assert_eq!(table.translate(GuestFrame(page)), walked);
    walked.map(|mapping| (mapping.frame.0, mapping.writable))
}

#[test]
fn page_is_split_on_demand_and_only_as_far_as_needed() {
    let ram = FakeRam::new();
    let (pool, mut table) = huge_page(&ram);
    assert_eq!(pool.frames_owned_by(Owner::Hypervisor), 2);
    for (page, tables) in [(1000, 4), (1000, 4), (1023, 4), (1024, 5)] {
        table.split(GuestFrame(HUGE + page)).unwrap();
        assert_eq!(pool.frames_owned_by(Owner::Hypervisor), tables);
    }
    assert_eq!(table.set_writable(GuestFrame(HUGE + 1000), false), MachineFrame(3 * HUGE + 1000));

    for page in (0..2048).chain([HUGE - 1]) {
        assert_eq!(translate(&ram, &table, HUGE + page), Some((3 * HUGE + page, page != 1000)));
    }
    assert_eq!([HUGE - 1, 2 * HUGE].map(|page| translate(&ram, &table, page)), [None; 2]);
    drop(table);
    assert_eq!(pool.frames_owned_by(Owner::Hypervisor), 0);
}

#[test]
fn split_without_memory_changes_no_translation() {
    let ram = FakeRam::new();
    let (pool, mut table) = huge_page(&ram);
    (1..pool.frames_owned_by(Owner::Free)).for_each(|_| _ = pool.allocate().unwrap());
    assert_eq!(table.split(GuestFrame(HUGE + 1000)), Err(Error::NoMemory));
    assert_eq!(translate(&ram, &table, HUGE + 1000), Some((3 * HUGE + 1000, true)));
}

#[test]
fn remapping_keeps_rights_and_unmapping_returns_the_frames() {
    let ram = FakeRam::new();
    let (_, mut table) = huge_page(&ram);
    table.split(GuestFrame(HUGE)).unwrap();
    table.set_writable(GuestFrame(HUGE), false);
    table.remap(GuestFrame(HUGE), MachineFrame(77));
    assert_eq!(translate(&ram, &table, HUGE), Some((77, false)));

    assert_eq!(table.unmap(GuestFrame(HUGE)), Some((MachineFrame(77), 1)));
    assert_eq!(table.unmap(GuestFrame(HUGE)), None);
    assert_eq!(table.unmap(GuestFrame(HUGE + 512)), Some((MachineFrame(3 * HUGE + 512), 512)));
    let mapped = [0, 1, 1023, 1024].map(|page| translate(&ram, &table, HUGE + page).is_some());
    assert_eq!(mapped, [false, true, false, true]);
}

#[test]
fn pages_past_four_levels_do_not_wrap_round() {
    let ram = FakeRam::new();
    let (_, table) = huge_page(&ram);
    assert_eq!(table.translate(GuestFrame(MAPPABLE_FRAMES + HUGE)), None);
    assert_eq!(table.translate(GuestFrame(u64::MAX)), None);
}
