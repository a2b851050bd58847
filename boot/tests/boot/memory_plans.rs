//! How RAM is shared out, on ordinary machines and on random ones.

use std::ops::Range;

use holdfast_boot::BootError;
use holdfast_boot::handover::{Handover, Region};
use holdfast_boot::memory_plan::MemoryPlan;
use holdfast_kernel::dom0::WINDOW_BYTES;
use holdfast_kernel::ranges::RangeSet;

use crate::machine::{GIB, IMAGE, MIB, pc, ram, reserved};

fn of_kind(map: &[Region], wanted: impl Fn(u32) -> bool) -> RangeSet {
    map.iter().filter(|region| wanted(region.kind)).map(Region::range).collect()
}

/// Makes a plan, and checks all that must hold of any.
fn plan(handover: &Handover, dom0_memory: Option<u64>) -> Result<MemoryPlan, BootError> {
    let plan = MemoryPlan::new(handover, IMAGE, dom0_memory)?;
    let firmware = &handover.memory_map;
    let claimed = of_kind(firmware, |kind| kind == Region::RAM);
    let not_ram = of_kind(firmware, |kind| kind != Region::RAM);

    let mut used = RangeSet::from_iter([IMAGE]);
    for part in plan.dom0.iter().chain(plan.pool.iter()).chain([plan.heap.clone()]) {
        assert!((part.start | part.end).is_multiple_of(4096), "{part:x?}");
        assert!(claimed.contains(&part) && !not_ram.overlaps(&part), "{part:x?} is not RAM");
        assert!(!used.overlaps(&part), "{part:x?} is given out twice");
        used.insert(part);
    }
    assert!(plan.heap.end <= 4 * GIB, "the heap is used before more is mapped");
    assert!(!handover.modules.iter().cloned().collect::<RangeSet>().overlaps(&plan.heap));
    assert!(plan.pool.contains(&plan.window));
    assert_eq!(plan.window.end - plan.window.start, WINDOW_BYTES);
    assert!(dom0_memory.is_none_or(|bytes| bytes == plan.dom0.bytes()));

    let shown = plan.dom0_map(firmware).unwrap();
    assert!(shown.is_sorted_by_key(|region| region.start));
    assert_eq!(of_kind(&shown, |kind| kind == Region::RAM), plan.dom0);
    let (hidden, taken) = (plan.hidden(), of_kind(&shown, |kind| kind != Region::RAM));
    for part in plan.pool.iter().chain([IMAGE, plan.heap.clone()]) {
        assert!(hidden.contains(&part) && taken.contains(&part), "dom0 may use {part:x?}");
    }
    assert!(not_ram.iter().all(|range| taken.contains(&range)));
    Ok(plan)
}

#[test]
fn ram_above_4_gib_goes_to_the_pool_and_none_is_lost() {
    let plan = plan(&pc(8 * GIB), None).unwrap();
    assert!(plan.pool.contains(&(4 * GIB..9 * GIB)));
    let hypervisor = plan.heap.end - plan.heap.start + (IMAGE.end - IMAGE.start);
    assert_eq!(plan.dom0.bytes() + plan.pool.bytes() + hypervisor, 8 * GIB - (MIB - 0x9_f000));
}

#[test]
fn dom0_gets_an_eighth_within_reason() {
    let share = |bytes| plan(&pc(bytes + MIB), None).unwrap().dom0.bytes();
    let machines = [400 * MIB, GIB, 4 * GIB, 64 * GIB, 1024 * GIB];
    assert_eq!(machines.map(share), [256 * MIB, 512 * MIB, GIB, 8 * GIB, 16 * GIB]);
}

#[test]
fn dom0_may_reach_past_the_hole_below_4_gib() {
    assert!(plan(&pc(8 * GIB), Some(6 * GIB)).unwrap().dom0.contains(&(4 * GIB..7 * GIB)));
}

#[test]
fn too_little_memory_is_refused_with_an_amount_that_would_do() {
    for dom0_memory in [None, Some(GIB)] {
        let Err(BootError::TooLittleMemory { have: 99, need }) = plan(&pc(100 * MIB), dom0_memory)
        else {
            panic!("100 MiB were not refused as too little");
        };
        plan(&pc((need + 4) * MIB), dom0_memory).unwrap();
    }
    assert!(plan(&pc(GIB), Some(u64::MAX)).is_err());
}

#[test]
fn machine_with_more_ram_than_the_heap_can_describe_boots_with_part_of_it() {
    let plan = plan(&pc(6144 * GIB), None).unwrap();
    assert!(plan.pool.bytes() > 1000 * GIB);
    assert!(plan.dom0.contains(&(3 * MIB..GIB)), "dom0 needs RAM that 32-bit devices reach");
}

#[test]
fn unsorted_unaligned_and_overlapping_maps_give_sound_plans() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut somewhere = |limit: u64, longest: u64| -> Range<u64> {
            let start = random.u64(IMAGE.end..limit);
            start..start + random.u64(1..longest)
        };
        let mut handover = pc(2 * GIB);
        for _ in 0..8 {
            handover.memory_map.push(ram(somewhere(64 * GIB, 4 * GIB)));
            handover.memory_map.push(reserved(somewhere(2 * GIB, 20 * MIB)));
            handover.memory_map.push(Region::new(somewhere(64 * GIB, GIB / 8), 3));
            handover.modules.push(somewhere(2 * GIB, 60 * MIB));
        }
        handover.memory_map.push(Region { start: !0xfff, size: 0x2000, kind: Region::RESERVED });
        random.shuffle(&mut handover.memory_map);
        plan(&handover, random.bool().then(|| random.u64(64..1024) * MIB)).unwrap();
    }
}
