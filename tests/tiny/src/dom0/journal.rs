//! Replays a guest's journal, into comparisons instead of a disk.

use guest_abi::journal::*;
use guest_abi::{Error, PAGE_SIZE};

use crate::guest::fs::BLOCKS;
use crate::hypercall::log_op;
use crate::ram;

/// A journal, as dom0 names it.
#[derive(Clone, Copy)]
pub struct Journal {
    pub domain: u32,
    pub fs: u32,
}

impl Journal {
    pub fn query(self) -> Result<Query, Error> {
        let mut query = Query { domain: self.domain, fs: self.fs, ..Query::default() };
        log_op(LOG_OP_QUERY, &mut query).map(|_| query)
    }

    pub fn cleanup(self, flags: u32) -> Result<(), Error> {
        let Self { domain, fs } = self;
        log_op(LOG_OP_CLEANUP, &mut Cleanup { domain, fs, flags, reserved: 0 }).map(drop)
    }

    pub fn recover(self, flags: u32, round: u64) -> Result<Recover, Error> {
        let Self { domain, fs } = self;
        let mut recover = Recover { domain, fs, flags, round, ..Recover::default() };
        log_op(LOG_OP_RECOVER, &mut recover).map(|_| recover)
    }

    /// Each block of a round, with the pattern that its page has in the window.
    pub fn patterns(round: &Recover) -> impl Iterator<Item = (u64, Option<u64>)> {
        let pages = (round.address..).step_by(PAGE_SIZE as usize).map(ram::pattern);
        round.blocks[..round.count as usize].iter().copied().zip(pages)
    }

    /// Replays and ends the journal, and returns how many rounds that took. It must have `count`
    /// different blocks, each with the pattern that `expected` gives.
    #[track_caller]
    pub fn replay_with(self, count: u64, expected: impl Fn(u64) -> Option<u64>) -> u64 {
        let mut seen = [false; BLOCKS as usize];
        let (mut blocks, mut rounds) = (0, 0);
        let mut round = self.recover(0, 0).unwrap();
        while round.count > 0 {
            for (block, pattern) in Self::patterns(&round) {
                assert!(pattern.is_some(), "block {block} is torn");
                assert_eq!(pattern, expected(block), "block {block}");
                assert!(!core::mem::replace(&mut seen[block as usize], true), "{block} again");
                blocks += 1;
            }
            rounds += 1;
            round = self.recover(RECOVER_ACKNOWLEDGE, round.round).unwrap();
        }
        assert_eq!(blocks, count);
        self.cleanup(0).unwrap();
        rounds
    }

    /// As [`Self::replay_with`], for a list of blocks and their patterns.
    #[track_caller]
    pub fn replay(self, expected: &[(u64, u64)]) {
        self.replay_with(expected.len() as u64, |block| {
            expected.iter().find(|tuple| tuple.0 == block).map(|tuple| tuple.1)
        });
    }
}
