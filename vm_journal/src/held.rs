//! A journal that waits for replay, and gives its tuples out in rounds.
//!
//! Rounds come in ascending order of block, so that dom0 sweeps the disk once. The tuples are
//! sorted once, in place, when the journal becomes held.

use core::cmp::{Ordering, Reverse};
use core::ops::Range;

use crate::memory::refund;
use crate::table::{Tuple, Tuples};
use crate::{Block, Error, MachineFrame, Memory};

/// One round of replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Round {
    /// Never used twice in a domain, so a late acknowledgement cannot drop another round.
    pub number: u64,
    /// How many tuples it has. Zero if the journal is empty, and then no round is out.
    pub len: usize,
}

/// Tuples that each own their frame.
#[derive(Clone)]
pub struct Held {
    /// In descending order of block, so a round is taken from the end.
    tuples: Tuples,
    /// The round that dom0 has, and has neither acknowledged nor paused.
    out: Option<Round>,
}

impl Held {
    pub fn new(mut tuples: Tuples) -> Self {
        let all = 0..tuples.len();
        sort(&mut tuples, all, u64::MAX);
        Self { tuples, out: None }
    }

    pub fn tuples(&self) -> u64 {
        self.tuples.len() as u64
    }

    pub fn tuple(&self, index: usize) -> Option<&Tuple> {
        self.tuples.get(index)
    }

    /// A binary search.
    pub fn find(&self, block: Block) -> Option<&Tuple> {
        let mut range = 0..self.tuples.len();
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            match self.tuples[middle].block().cmp(&block) {
                Ordering::Equal => return Some(&self.tuples[middle]),
                Ordering::Greater => range.start = middle + 1,
                Ordering::Less => range.end = middle,
            }
        }
        None
    }

    pub fn has_round_out(&self) -> bool {
        self.out.is_some()
    }

    /// Returns the round that is out, or starts one under the number after `last_number`.
    /// `most` bounds its length.
    pub fn begin_round(&mut self, most: usize, last_number: &mut u64) -> Round {
        let len = self.tuples.len().min(most);
        if self.out.is_none() && len > 0 {
            *last_number += 1;
            self.out = Some(Round { number: *last_number, len });
        }
        self.out.unwrap_or(Round { number: 0, len: 0 })
    }

    pub fn round_tuples(&self) -> impl Iterator<Item = (Block, MachineFrame)> {
        let indices = (0..self.tuples.len()).rev().take(self.out.map_or(0, |round| round.len));
        indices.map(|index| (self.tuples[index].block(), self.tuples[index].frame()))
    }

    pub fn pause_round(&mut self) {
        self.out = None;
    }

    /// Drops the tuples of round `number`, and returns how many they were.
    pub fn acknowledge(
        &mut self,
        memory: &mut impl Memory,
        number: u64,
        mut swap: impl FnMut(usize, MachineFrame) -> MachineFrame,
    ) -> Result<u64, Error> {
        let round = self.out.filter(|round| round.number == number).ok_or(Error::BadState)?;
        for (index, (_, frame)) in self.round_tuples().enumerate() {
            memory.free(swap(index, frame));
        }
        memory.withdraw(round.len as u64);
        self.tuples.truncate(self.tuples.len() - round.len);
        self.tuples.trim(0);
        self.out = None;
        Ok(round.len as u64)
    }

    /// Ends the journal, and gives back all that it had.
    pub fn discard(self, memory: &mut impl Memory) {
        self.tuples.iter().for_each(|tuple| memory.free(tuple.frame()));
        refund(memory, self.tuples(), 0);
    }
}

/// Puts `range` in descending order of block. Its blocks differ in no bits but `bits`.
///
/// It splits on one bit after another until a part lies within a chunk. So whatever blocks a guest
/// picks, there are no more passes, or levels of recursion, than a block number has bits.
fn sort(tuples: &mut Tuples, range: Range<usize>, bits: u64) {
    if let Some(part) = tuples.slice_mut(range.clone()) {
        return part.sort_unstable_by_key(|tuple| Reverse(tuple.block()));
    }
    if range.is_empty() || bits == 0 {
        return;
    }
    let (bit, first) = (1 << bits.ilog2(), tuples[range.start].block());
    let (mut middle, mut differing) = (range.start, 0);
    for index in range.clone() {
        let block = tuples[index].block();
        differing |= block.0 ^ first.0;
        // To swap only when the bit is set would be a branch that no CPU can predict.
        tuples.swap(index, middle);
        middle += usize::from(block.0 & bit != 0);
    }
    sort(tuples, range.start..middle, differing & (bit - 1));
    sort(tuples, middle..range.end, differing & (bit - 1));
}
