//! Sets of physical address ranges. They need no heap, since they decide where the heap goes.

use arrayvec::ArrayVec;
use core::ops::Range;

/// Firmware maps have a few dozen entries; each cut made at boot adds at most one.
const CAPACITY: usize = 192;

/// Sorted ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(ArrayVec<Range<u64>, CAPACITY>);

impl RangeSet {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> + '_ {
        self.0.iter().cloned()
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    /// From the lowest address in the set to the highest.
    pub fn hull(&self) -> Range<u64> {
        self.0.first().map_or(0, |range| range.start)..self.0.last().map_or(0, |range| range.end)
    }

    pub fn contains(&self, inner: &Range<u64>) -> bool {
        self.iter().any(|range| range.start <= inner.start && inner.end <= range.end)
    }

    pub fn overlaps(&self, other: &Range<u64>) -> bool {
        self.iter().any(|range| range.start < other.end && other.start < range.end)
    }

    pub fn insert(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        self.0.retain(|old| {
            let joins = old.start <= new.end && new.start <= old.end;
            if joins {
                new = new.start.min(old.start)..new.end.max(old.end);
            }
            !joins
        });
        let index = self.0.partition_point(|old| old.start < new.start);
        self.0.try_insert(index, new).expect("the memory map has too many holes");
    }

    pub fn remove(&mut self, cut: Range<u64>) {
        if cut.is_empty() {
            return;
        }
        for old in core::mem::take(&mut self.0) {
            self.insert(old.start..old.end.min(cut.start));
            self.insert(old.start.max(cut.end)..old.end);
        }
    }

    /// Takes out the highest range of `size` bytes that starts at a multiple of `align` and
    /// ends at or below `limit`.
    pub fn take_highest(&mut self, size: u64, align: u64, limit: u64) -> Option<Range<u64>> {
        let start = self.iter().rev().find_map(|range| {
            let start = range.end.min(limit).checked_sub(size)? / align * align;
            (start >= range.start).then_some(start)
        })?;
        self.remove(start..start + size);
        Some(start..start + size)
    }

    /// Takes out the lowest `bytes` bytes, or all if there are fewer.
    pub fn take_lowest(&mut self, mut bytes: u64) -> RangeSet {
        let mut taken = RangeSet::default();
        for range in self.iter() {
            let size = bytes.min(range.end - range.start);
            taken.insert(range.start..range.start + size);
            bytes -= size;
        }
        self.remove(taken.hull());
        taken
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<T: IntoIterator<Item = Range<u64>>>(ranges: T) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}
