//! A history of calls, in which the journals must agree with the model at every step.
//!
//! The tests draw its choices from a seed, and the fuzzer from its input.

use std::collections::BTreeSet;

use guest_abi::journal::{Query, ROUND_BLOCKS};
use vm_journal::{Block, Error, FsId, GuestFrame, Journals};

use crate::heap::{self, PLENTY, metered};
use crate::machine::{BLOCKS, DISK, Entry, Machine, commit_of, init};
use crate::model::{self, Model};

const FILE_SYSTEMS: u32 = 3;

/// Gives a number below its argument.
pub struct Choices<'a>(pub &'a mut dyn FnMut(u64) -> u64);

impl Choices<'_> {
    fn below(&mut self, end: u64) -> u64 {
        self.0(end)
    }

    fn one_in(&mut self, n: u64) -> bool {
        self.below(n) == n - 1
    }
}

pub struct History<'a> {
    random: Choices<'a>,
    /// How many pages the guest has, and how many blocks of each file system it uses.
    size: u64,
    limit: u64,
    round_blocks: usize,
    journals: Journals,
    machine: Machine,
    model: Model,
    last_value: u64,
    last_round: u64,
    /// The ways in which commits have ended.
    outcomes: BTreeSet<&'static str>,
}

impl<'a> History<'a> {
    pub fn new(mut random: Choices<'a>, size: u64) -> Self {
        let (tight, ample) = (size / 4 + random.below(size), size * u64::from(FILE_SYSTEMS));
        let (limit, pool) =
            [(tight, ample), (ample, tight), (ample, ample)][random.below(3) as usize];
        let machine = Machine::new(size, pool);
        let round_blocks = size.div_ceil(3).min(ROUND_BLOCKS.into()) as usize;
        let mut journals = Journals::with_rounds_of(round_blocks, limit, random.below(1 << 16));
        metered(PLENTY, || journals.add_disk(&DISK)).unwrap();
        let (model, outcomes, last_round) = Default::default();
        let last_value = 1 << 32;
        Self {
            random,
            size,
            limit,
            round_blocks,
            journals,
            machine,
            model,
            last_value,
            last_round,
            outcomes,
        }
    }

    pub fn step(&mut self) {
        let fs = self.random.below(FILE_SYSTEMS.into()) as u32;
        match self.random.below(40) {
            0..4 => self.init(fs),
            4..22 => self.commit(fs),
            22..30 => (0..4).for_each(|_| self.write()),
            30..36 => self.replay(fs),
            36 => self.cleanup(fs),
            37 => self.hand_over(fs),
            38 => self.forget(fs),
            _ => {
                self.journals.request_checkpoint();
                self.model.request_checkpoint();
            }
        }
        self.check();
    }

    fn heap_budget(&mut self) -> usize {
        if self.random.one_in(4) { self.random.below(4) as usize } else { PLENTY }
    }

    fn state_is(&self, fs: u32, held: bool) -> Result<(), Error> {
        let journal = self.model.journals.get(&fs).ok_or(Error::NotFound)?;
        if journal.held == held { Ok(()) } else { Err(Error::BadState) }
    }

    /// Whether the journals can be charged `total`.
    fn affords(&self, total: u64) -> bool {
        total <= self.limit && total <= self.model.charged() + self.machine.unpromised
    }

    fn init(&mut self, fs: u32) {
        let guaranteed = self.random.below(self.size / 2);
        let affordable = self.affords(self.model.charged() + guaranteed);
        let budget = self.heap_budget();
        let result =
            metered(budget, || self.journals.init(&mut self.machine, &init(fs, guaranteed)));
        if self.state_is(fs, false) != Err(Error::NotFound) {
            assert_eq!(result, Err(Error::Exists));
        } else if !affordable || heap::refused() {
            assert_eq!(result, Err(Error::NoMemory));
        } else {
            assert_eq!(result, Ok(()));
            self.model.journals.insert(fs, model::Journal { guaranteed, ..Default::default() });
        }
    }

    /// Runs and repeats of numbers below `size`.
    fn numbers(&mut self, count: u64) -> Vec<u64> {
        let mut last = self.random.below(self.size);
        let mut next = || {
            last = if self.random.one_in(3) { self.random.below(self.size) } else { last + 1 };
            last % self.size
        };
        (0..count).map(|_| next()).collect()
    }

    /// Half of the blocks differ from the others only above bit 31.
    fn blocks(&mut self, most: u64) -> Vec<u64> {
        let count = if self.random.one_in(4) { 0 } else { self.random.below(most) };
        let half = self.size.div_ceil(2);
        self.numbers(count).iter().map(|n| n % half + ((n / half) << 32)).collect()
    }

    fn commit(&mut self, fs: u32) {
        let (blocks, releases) = (self.blocks(self.size), self.blocks(self.size));
        let pairs = self.numbers(blocks.len() as u64).into_iter().zip(blocks);
        let mut protects: Vec<_> =
            pairs.map(|(page, block)| Entry { block, page, copy: self.random.one_in(5) }).collect();
        let spoiled = Entry { block: 0, page: 0, copy: false };
        let flaw = match self.random.below(30) {
            0 => Some((Entry { block: BLOCKS, ..spoiled }, Error::BadBlock)),
            1 => Some((Entry { page: self.size, ..spoiled }, Error::BadAddress)),
            2 => Some((spoiled, Error::NoMemory)),
            _ => None,
        };
        if let Some((entry, _)) = flaw {
            protects.insert(self.random.below(protects.len() as u64 + 1) as usize, entry);
        }
        self.machine.can_split = !matches!(flaw, Some((_, Error::NoMemory)));

        let mut after = self.model.clone();
        let mut expected = self.state_is(fs, false).and(flaw.map_or(Ok(0), |flaw| Err(flaw.1)));
        if expected.is_ok() {
            after.commit(fs, &protects, &releases, &self.machine.content);
            expected = Ok(after.journal(fs).status());
            if !self.affords(after.charged()) {
                expected = Err(Error::NoMemory);
                self.outcomes.insert(if after.charged() > self.limit { "limit" } else { "pool" });
            }
        }

        let (commit, budget) = (commit_of(&protects, &releases), self.heap_budget());
        let (flushes, protected) = (self.machine.flushes, self.machine.protects);
        let result = metered(budget, || self.journals.commit(&mut self.machine, FsId(fs), &commit));
        if expected.is_ok() && result == Err(Error::NoMemory) && heap::refused() {
            let tuples = &self.model.journals[&fs].tuples;
            assert!(protects.iter().any(|entry| !tuples.contains_key(&entry.block)));
            self.outcomes.insert("heap");
            return;
        }
        assert_eq!(result, expected);
        assert_eq!(self.machine.flushes - flushes, u64::from(self.machine.protects > protected));
        if result.is_ok() {
            self.model = after;
            self.outcomes.insert("done");
        }
    }

    fn write(&mut self) {
        let page = self.random.below(self.size);
        let (intent, allow_wild) = (!self.random.one_in(3), self.random.one_in(2));
        self.machine.pages[page as usize].intent = intent;
        let fault = metered(0, || {
            self.journals.write_fault(&mut self.machine, GuestFrame(page), allow_wild)
        });
        assert_eq!(fault, self.model.write_fault(page, intent, allow_wild));
    }

    fn cleanup(&mut self, fs: u32) {
        let result = metered(0, || self.journals.cleanup(&mut self.machine, FsId(fs)));
        assert_eq!(result, self.state_is(fs, false));
        if result.is_ok() {
            self.model.journals.remove(&fs);
        }
    }

    fn hand_over(&mut self, fs: u32) {
        let result = metered(0, || self.journals.hand_over(&mut self.machine, FsId(fs)));
        assert_eq!(result, self.state_is(fs, false));
        if result.is_ok() {
            self.model.journal(fs).hold();
        }
    }

    fn forget(&mut self, fs: u32) {
        let discard = self.random.one_in(2);
        let result = metered(0, || self.journals.forget(&mut self.machine, FsId(fs), discard));
        let expected = self.state_is(fs, true).and_then(|()| {
            let journal = &self.model.journals[&fs];
            let busy = journal.round.is_some() || (journal.len() > 0 && !discard);
            if busy { Err(Error::Busy) } else { Ok(()) }
        });
        assert_eq!(result, expected);
        if result.is_ok() {
            self.model.journals.remove(&fs);
        }
    }

    /// Begins a round and checks its content. Then acknowledges it, pauses it or leaves it out.
    fn replay(&mut self, fs: u32) {
        let result = metered(0, || self.journals.begin_round(FsId(fs)));
        assert_eq!(result.map(drop), self.state_is(fs, true));
        let Ok(round) = result else { return };
        let journal = self.model.journals.get_mut(&fs).unwrap();
        let tuples: Vec<_> = self.journals.round_tuples(FsId(fs)).collect();
        let content = tuples.iter().map(|t| (t.0, self.machine.content[t.1.0 as usize]));
        let lowest = journal.tuples.iter().take(self.round_blocks);
        assert!(content.eq(lowest.map(|(&block, tuple)| (Block(block), tuple.content))));
        assert_eq!(round.len, tuples.len());
        if round.len == 0 {
            return self.forget(fs);
        }
        match journal.round.replace(round) {
            Some(out) => assert_eq!(round, out),
            None => assert!(round.number > std::mem::replace(&mut self.last_round, round.number)),
        }

        let action = self.random.below(4);
        if action == 3 {
            self.journals.pause_round(FsId(fs)).unwrap();
            journal.round = None;
        }
        let number = round.number - u64::from(action == 2);
        let result = metered(0, || {
            self.journals.acknowledge(&mut self.machine, FsId(fs), number, |index, frame| {
                assert_eq!(frame, tuples[index].1);
                tuples[(index + 1) % tuples.len()].1
            })
        });
        assert_eq!(result, if action >= 2 { Err(Error::BadState) } else { Ok(()) });
        if result.is_ok() {
            journal.tuples =
                std::mem::take(&mut journal.tuples).into_iter().skip(round.len).collect();
            journal.round = None;
            self.model.counters.replayed_blocks += round.len as u64;
        }
    }

    /// Compares all that can be seen, and lets the guest overwrite every page that it can.
    fn check(&mut self) {
        let sharers = self.model.sharers();
        for page in 0..self.size {
            self.last_value += 1;
            let shared = sharers.contains_key(&page);
            assert_eq!(self.machine.pages[page as usize].protected, shared, "page {page}");
            assert_eq!(self.machine.write(page, self.last_value), !shared, "TLB, page {page}");
        }
        self.check_accounts();
    }

    fn check_accounts(&self) {
        assert_eq!(self.journals.count(), self.model.journals.len());
        assert_eq!(self.journals.counters(), self.model.counters);
        assert_eq!(self.journals.charged(), self.model.charged());
        assert_eq!(self.machine.charged(), self.model.charged());
        let open = self.model.journals.values().filter(|journal| !journal.held);
        let above = open.map(|journal| journal.len().saturating_sub(journal.guaranteed));
        assert_eq!(self.journals.reclaimable(), above.max().unwrap_or(0));
        for (&fs, journal) in &self.model.journals {
            let mut query = Query { fs, ..Query::default() };
            self.journals.query(&mut query).unwrap();
            let copies = journal.tuples.values().filter(|tuple| tuple.page.is_none()).count();
            assert_eq!((query.tuples, query.copies), (journal.len(), copies as u64));
            assert_eq!(query.status, journal.status());
        }
    }

    /// Crashes the guest and recovers it. Returns the ways in which commits have ended.
    pub fn end(mut self) -> BTreeSet<&'static str> {
        let copies = self.machine.copies;
        metered(0, || self.journals.hold_all(&mut self.machine));
        self.model.journals.values_mut().for_each(model::Journal::hold);
        assert_eq!((self.machine.copies, self.machine.promised), (copies, 0));
        while !self.model.journals.is_empty() {
            (0..FILE_SYSTEMS).for_each(|fs| self.replay(fs));
            self.check_accounts();
        }
        metered(0, || self.journals = Journals::new(0, 0));
        assert_eq!((self.machine.charged(), heap::bytes()), (0, 0), "something leaked");
        self.outcomes
    }
}
