//! A commit's payload: for each block, the runs of bytes that differ from a base.
//!
//! The base is zeros, or the block as an earlier commit in the log left it. It is never the block
//! at home, which a torn write may have destroyed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::{BLOCK, Page, malformed};

/// In the count of a block's runs: they lie over zeros.
const OVER_ZEROS: u16 = 1 << 15;
const BLOCK_HEADER: usize = size_of::<u64>() + size_of::<u16>();
/// What [`push_reliance`] adds to a payload.
pub const RELIANCE: usize = BLOCK_HEADER;
const RUN_HEADER: usize = 2 * size_of::<u16>();
/// The most that one block adds to a payload.
pub const LARGEST_CHANGE: usize = BLOCK_HEADER + RUN_HEADER + BLOCK;
/// A block whose runs would take more is logged whole.
const THRESHOLD: usize = BLOCK / 4 * 3;
/// Blocks are compared in steps of this size. A shorter gap would not pay for a run's header.
const STEP: usize = 8;

fn push_run(payload: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    payload.extend((offset as u16).to_le_bytes());
    payload.extend((bytes.len() as u16).to_le_bytes());
    payload.extend_from_slice(bytes);
}

pub fn push_whole(payload: &mut Vec<u8>, block: u64, new: &[u8; BLOCK]) {
    payload.extend(block.to_le_bytes());
    payload.extend((OVER_ZEROS | 1).to_le_bytes());
    push_run(payload, 0, new);
}

/// Adds what makes `new` of `old`, which is nothing if they are equal.
pub fn push_changes(payload: &mut Vec<u8>, block: u64, old: Option<&Page>, new: &[u8; BLOCK]) {
    let (start, base) = (payload.len(), old.map_or(&[0; BLOCK], |it| &**it));
    payload.extend(block.to_le_bytes());
    payload.extend([0; 2]);
    let (old_steps, new_steps) = (base.as_chunks::<STEP>().0, new.as_chunks::<STEP>().0);
    let find = |from: usize, differs: bool| {
        let mut pairs = old_steps[from..].iter().zip(&new_steps[from..]);
        pairs.position(|(old, new)| (old != new) == differs).map(|it| from + it)
    };
    let (mut runs, mut next) = (0_u16, 0);
    while let Some(first) = find(next, true) {
        next = find(first, false).unwrap_or(new_steps.len());
        let mut changed = (first * STEP..next * STEP).filter(|&at| base[at] != new[at]);
        let from = changed.next().expect("the first step differs");
        let to = changed.next_back().unwrap_or(from);
        if payload.len() - start + to - from > THRESHOLD {
            payload.truncate(start);
            return push_whole(payload, block, new);
        }
        push_run(payload, from, &new[from..=to]);
        runs += 1;
    }
    if old.is_some() && runs == 0 {
        return payload.truncate(start);
    }
    let count = if old.is_some() { runs } else { runs | OVER_ZEROS };
    payload[start + size_of::<u64>()..][..2].copy_from_slice(&count.to_le_bytes());
}

/// Says of a commit, which has a block, that it counts on writes that went around the log. The
/// sign is a change that changes nothing, so a reader need not know of it.
pub fn push_reliance(payload: &mut Vec<u8>, block: u64) {
    payload.extend(block.to_le_bytes());
    payload.extend(0_u16.to_le_bytes());
}

/// Brings `pages`, which the commits before it have left, up to date with this one. Says whether it
/// counts on writes that went around the log. It is malformed if it makes more than `most_pages`.
pub fn apply(
    mut payload: &[u8],
    pages: &mut BTreeMap<u64, Page>,
    most_pages: usize,
) -> io::Result<bool> {
    let mut relies = false;
    fn take<const N: usize>(payload: &mut &[u8]) -> Option<[u8; N]> {
        payload.split_off(..N)?.try_into().ok()
    }
    let mut apply_one = |payload: &mut &[u8]| {
        let (block, count) =
            (u64::from_le_bytes(take(payload)?), u16::from_le_bytes(take(payload)?));
        relies |= count == 0;
        if count & OVER_ZEROS != 0 {
            pages.insert(block, Arc::new([0; BLOCK]));
        }
        let page = Arc::make_mut(pages.get_mut(&block)?);
        for _ in 0..count & !OVER_ZEROS {
            let offset = usize::from(u16::from_le_bytes(take(payload)?));
            let len = usize::from(u16::from_le_bytes(take(payload)?));
            page.get_mut(offset..offset + len)?.copy_from_slice(payload.split_off(..len)?);
        }
        (pages.len() <= most_pages).then_some(())
    };
    while !payload.is_empty() {
        apply_one(&mut payload).ok_or_else(|| malformed("a commit in the log"))?;
    }
    Ok(relies)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(old: Option<&Page>, new: &[u8; BLOCK]) -> Vec<u8> {
        let mut payload = Vec::new();
        push_changes(&mut payload, 7, old, new);
        payload
    }

    #[test]
    fn a_change_costs_its_bytes_up_to_the_threshold() {
        let old = Arc::new([1; BLOCK]);
        for (len, cost) in [(0, 0), (1, 15), (128, 142), (3000, 3014), (3100, LARGEST_CHANGE)] {
            let mut new = *old;
            new[13..][..len].fill(2);
            assert_eq!(encode(Some(&old), &new).len(), cost, "{len}");
        }
        assert_eq!(encode(None, &[0; BLOCK]).len(), BLOCK_HEADER);
    }

    #[test]
    fn random_changes_come_back_and_cut_ones_are_refused() {
        let (mut random, mut pages) = (fastrand::Rng::with_seed(1), BTreeMap::new());
        let mut old = None;
        for _ in 0..500 {
            let mut new = old.as_deref().copied().unwrap_or([0; BLOCK]);
            for _ in 0..1 << random.u32(..9) {
                let at = random.usize(..BLOCK);
                new[at..BLOCK.min(at + random.usize(1..40))].fill_with(|| random.u8(..));
            }
            let payload = encode(old.as_ref().filter(|_| random.u32(..8) > 0), &new);
            assert!(payload.len() <= LARGEST_CHANGE);
            if let Some((_, cut)) = payload.split_last() {
                assert!(apply(cut, &mut pages.clone(), 1).is_err());
            }
            apply(&payload, &mut pages, 1).unwrap();
            assert!(*pages[&7] == new);
            old = Some(Arc::new(new));
        }
    }
}
