//! The memory types of pages, from the MTRRs of a typical PC.

use super::fake_host::FakeHost;
use super::fake_ram::MIB;
use crate::memory_types::{MemoryType, MemoryTypes};

const GIB: u64 = 1024 * MIB;
const UC: Option<MemoryType> = Some(MemoryType::UNCACHEABLE);
const WT: Option<MemoryType> = Some(MemoryType::WRITE_THROUGH);
const WB: Option<MemoryType> = Some(MemoryType::WRITE_BACK);

fn types(settings: u64) -> impl Fn(u64, u64) -> Option<MemoryType> {
    let mask = |size: u64| ((1 << 39) - size) | 0x800;
    let host = FakeHost::default();
    host.msrs.lock().unwrap().extend([
        (0xfe, 0x504),
        (0x2ff, settings),
        (0x250, 0x0606_0606_0606_0606),
        (0x258, 0x0406_0606_0606_0606),
        (0x26f, 0x0500_0000_0000_0000),
        (0x200, 6),
        (0x201, mask(8 * GIB)),
        (0x202, 3 * GIB),
        (0x203, mask(GIB)),
        (0x204, (GIB + 2 * MIB) | 4),
        (0x205, mask(2 * MIB)),
        // Not valid, and past the count.
        (0x207, mask(8 * GIB) & !0x800),
        (0x209, mask(8 * GIB)),
    ]);
    let types = MemoryTypes::read(&host);
    move |start, size| types.of_page(start..start + size)
}

#[test]
fn fixed_ranges_rule_the_first_mib() {
    let of = types(0xc00);
    let pages = [0x7_f000, 0x9_b000, 0x9_c000, 0xa_0000, 0xf_e000, 0xf_f000, MIB];
    assert_eq!(pages.map(|page| of(page, 4096)), [WB, WB, WT, UC, UC, Some(MemoryType(5)), WB]);
    assert_eq!(of(0, 2 * MIB), None);
    assert_eq!(types(0x800)(0, 2 * MIB), WB);
}

#[test]
fn where_variable_ranges_overlap_the_stricter_wins() {
    let of = types(0xc00);
    assert_eq!([2, 3, 7, 8].map(|n| of(n * GIB, GIB)), [WB, UC, WB, UC]);
    assert_eq!([0, 2, 4].map(|n| of(GIB + n * MIB, 2 * MIB)), [WB, WT, WB]);
}

#[test]
fn page_that_spans_two_types_has_none() {
    assert_eq!(types(0xc00)(GIB, GIB), None);
}

#[test]
fn without_mtrrs_the_page_tables_decide() {
    assert_eq!(types(0)(3 * GIB, GIB), WB);
}
