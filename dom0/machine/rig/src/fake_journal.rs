//! One journal and its disk's kept change, as `CONTROL_READ_JOURNAL` shows them.

use std::collections::BTreeMap;

use guest_abi::PAGE_SIZE;
use guest_abi::journal::Protect;
use guest_abi::readout::*;
use holdfast_machine::JournalRead;
use zerocopy::IntoBytes;

#[derive(Default)]
pub struct FakeJournal {
    pub tuples: BTreeMap<u64, Vec<u8>>,
    pub kept: Change,
    pub protects: Vec<Protect>,
    pub releases: Vec<u64>,
    /// How many readouts there have been.
    pub calls: usize,
}

impl FakeJournal {
    pub fn read(&mut self, readout: &mut Readout, reads: &mut [JournalRead<'_>]) {
        self.calls += 1;
        for read in reads.iter_mut() {
            let (block, offset) = (read.offset / PAGE_SIZE, read.offset as usize);
            let source = match read.source {
                READ_PROTECTS => Some(&self.protects.as_bytes()[offset..]),
                READ_RELEASES => Some(&self.releases.as_bytes()[offset..]),
                _ => self.tuples.get(&block).map(|page| &page[offset % PAGE_SIZE as usize..]),
            };
            read.is_missing = source.is_none();
            let mut source = source.unwrap_or_default().iter();
            read.bytes.fill_with(|| source.next().copied().unwrap_or(0));
        }
        readout.change = self.kept;
        if readout.take != 0 && !reads.iter().any(|read| read.is_missing) {
            assert_eq!((readout.take, readout.fs), (self.kept.number, self.kept.fs));
            (self.kept, self.protects, self.releases) = Default::default();
        }
    }
}
