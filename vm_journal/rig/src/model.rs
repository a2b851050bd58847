//! What journals should do, said as simply as it can be.

use std::collections::BTreeMap;

use guest_abi::journal::{Counters, STATUS_CHECKPOINT, STATUS_HELD};
use vm_journal::{Block, Fault, FsId, Round};

use crate::machine::Entry;

#[derive(Clone, Copy)]
pub struct Tuple {
    pub content: u64,
    /// The guest's page, while the tuple shares it.
    pub page: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Journal {
    pub tuples: BTreeMap<u64, Tuple>,
    pub guaranteed: u64,
    pub held: bool,
    pub round: Option<Round>,
    pub checkpoint_to: Option<u64>,
}

impl Journal {
    pub fn len(&self) -> u64 {
        self.tuples.len() as u64
    }

    pub fn status(&self) -> u32 {
        match (self.held, self.checkpoint_to) {
            (true, _) => STATUS_HELD,
            (false, Some(_)) => STATUS_CHECKPOINT,
            (false, None) => 0,
        }
    }

    pub fn hold(&mut self) {
        (self.held, self.guaranteed) = (true, 0);
        self.tuples.values_mut().for_each(|tuple| tuple.page = None);
    }
}

#[derive(Clone, Default)]
pub struct Model {
    pub journals: BTreeMap<u32, Journal>,
    pub counters: Counters,
}

impl Model {
    pub fn charged(&self) -> u64 {
        self.journals.values().map(|journal| journal.len().max(journal.guaranteed)).sum()
    }

    /// The journal and block of each shared page.
    pub fn sharers(&self) -> BTreeMap<u64, (u32, u64)> {
        let each = self.journals.iter().flat_map(|(&fs, journal)| {
            journal.tuples.iter().filter_map(move |(&block, t)| Some((t.page?, (fs, block))))
        });
        each.collect()
    }

    pub fn journal(&mut self, fs: u32) -> &mut Journal {
        self.journals.get_mut(&fs).unwrap()
    }

    fn unshare(&mut self, page: u64, (fs, block): (u32, u64)) {
        if let Some(tuple) = self.journal(fs).tuples.get_mut(&block) {
            tuple.page.take_if(|shared| *shared == page);
        }
    }

    pub fn commit(&mut self, fs: u32, protects: &[Entry], releases: &[u64], ram: &[u64]) {
        for block in releases {
            let released = self.journal(fs).tuples.remove(block).is_some();
            self.counters.pages_released += u64::from(released);
        }
        let mut sharers = self.sharers();
        for &Entry { block, page, copy } in protects {
            if copy {
                self.counters.pages_copied += 1;
            } else {
                self.counters.pages_protected += 1;
                if let Some(sharer) = sharers.insert(page, (fs, block)) {
                    self.unshare(page, sharer);
                }
            }
            let tuple = Tuple { content: ram[page as usize], page: (!copy).then_some(page) };
            self.journal(fs).tuples.insert(block, tuple);
        }
        self.counters.commits += u64::from(!protects.is_empty());
        let journal = self.journal(fs);
        journal.checkpoint_to = journal.checkpoint_to.filter(|&goal| journal.len() > goal);
    }

    pub fn write_fault(&mut self, page: u64, intent: bool, allow_wild: bool) -> Fault {
        let Some(&(fs, block)) = self.sharers().get(&page) else { return Fault::NotProtected };
        if intent || allow_wild {
            self.unshare(page, (fs, block));
            self.counters.cow_faults += 1;
        }
        self.counters.wild_writes += u64::from(!intent);
        if intent { Fault::Copied } else { Fault::Wild { fs: FsId(fs), block: Block(block) } }
    }

    pub fn request_checkpoint(&mut self) {
        let open = self.journals.values_mut().filter(|journal| !journal.held && journal.len() > 0);
        if let Some(largest) = open.max_by_key(|journal| journal.len()) {
            largest.checkpoint_to.get_or_insert(largest.len() / 2);
        }
    }
}
