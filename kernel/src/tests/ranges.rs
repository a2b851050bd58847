//! Sets of ranges, against a set of single addresses.

use crate::ranges::RangeSet;
use std::collections::BTreeSet;

#[test]
fn range_set_behaves_as_a_set_of_addresses() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut set, mut model) = (RangeSet::default(), BTreeSet::new());
    for _ in 0..3000 {
        let (start, size) = (random.u64(..100), random.u64(1..12));
        let range = start..start + size;
        assert_eq!(set.contains(&range), range.clone().all(|at| model.contains(&at)));
        assert_eq!(set.overlaps(&range), range.clone().any(|at| model.contains(&at)));
        match random.u8(..6) {
            0 => {
                set.remove(range.clone());
                model.retain(|at| !range.contains(at));
            }
            1 => {
                let lowest: Vec<_> = (0..size).map_while(|_| model.pop_first()).collect();
                assert!(set.take_lowest(size).iter().flatten().eq(lowest));
            }
            2 => {
                let (align, limit) = (random.u64(1..9), start);
                let places = (0..=limit).rev().filter(|at| at % align == 0).map(|at| at..at + size);
                let mut places = places.filter(|place| place.end <= limit);
                let best = places.find(|place| place.clone().all(|at| model.contains(&at)));
                assert_eq!(set.take_highest(size, align, limit), best);
                best.into_iter().flatten().for_each(|at| _ = model.remove(&at));
            }
            _ => {
                set.insert(range.clone());
                model.extend(range);
            }
        }
        assert!(set.iter().flatten().eq(model.iter().copied()));
        assert!(set.iter().zip(set.iter().skip(1)).all(|(low, high)| low.end < high.start));
        assert_eq!(set.bytes(), model.len() as u64);
        assert_eq!(set.hull().end, model.last().map_or(0, |last| last + 1));
    }
}

#[test]
fn empty_ranges_change_nothing() {
    let mut set = RangeSet::from_iter([0..10, 20..20]);
    set.remove(5..5);
    assert!(set.iter().eq(core::iter::once(0..10)));
}
