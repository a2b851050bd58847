//! Reads a logged disk's changes and tuples from the hypervisor, for dom0's log.
//!
//! Nothing here looks at the guest's RAM, so the log gets exactly what the hypervisor validated. A
//! commit costs two calls: one for its sets, and one for its pages. Long sets take a third.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use guest_abi::PAGE_SIZE;
use guest_abi::journal::*;
use guest_abi::readout::{self, READ_CONTENT, READ_PROTECTS, READ_RELEASES, Readout};
use holdfast_log::{BLOCK, Change, Commit, Hint, Journal, Journals, Lookup};
use zerocopy::IntoBytes;

use crate::buffer::page_aligned;
use crate::{Domain, JournalRead, disk_number};

/// So much of each set is read before its length is known. The driver pins no page for this little.
const FIRST_BYTES: usize = 256;

/// One disk's journals, for [`holdfast_log::LoggedDisk::following`]. The hypervisor must watch the
/// disk with `WATCH_KEEP_CHANGES`.
pub struct DiskJournals {
    domain: Arc<dyn Domain>,
    disk: u32,
    /// Holds the content that the last lookup found.
    buffer: Vec<u8>,
}

impl DiskJournals {
    /// For the disk with this index in [`crate::Spec::disks`].
    pub fn new(domain: Arc<dyn Domain>, index: usize) -> Self {
        Self { domain, disk: disk_number(index), buffer: Vec::new() }
    }

    fn read_sets(
        &self,
        protects: &mut [Protect],
        releases: &mut [u64],
    ) -> io::Result<readout::Change> {
        let reads = &mut [
            JournalRead::new(READ_PROTECTS, 0, protects.as_mut_bytes()),
            JournalRead::new(READ_RELEASES, 0, releases.as_mut_bytes()),
        ];
        read(&*self.domain, Readout { disk: self.disk, ..Readout::default() }, reads)
    }

    /// Carries out `reads`, and then has the hypervisor drop the change.
    fn take(&self, change: readout::Change, reads: &mut [JournalRead<'_>]) -> io::Result<()> {
        let (disk, fs, take) = (self.disk, change.fs, change.number);
        read(&*self.domain, Readout { disk, fs, take, ..Readout::default() }, reads)?;
        match reads.iter().any(|it| it.is_missing) {
            true => Err(io::Error::other("a commit was replayed before it could be logged")),
            false => Ok(()),
        }
    }

    fn take_commit(
        &self,
        change: readout::Change,
        protects: &[Protect],
        releases: Vec<u64>,
    ) -> io::Result<Commit> {
        let mut pages: Vec<_> =
            protects.iter().map(|it| (it.block, Arc::new([0; BLOCK]), hint(it))).collect();
        let reads = pages.iter_mut().map(|(block, page, _)| {
            JournalRead::new(READ_CONTENT, *block * PAGE_SIZE, Arc::<[u8; BLOCK]>::make_mut(page))
        });
        self.take(change, &mut reads.collect::<Vec<_>>())?;
        Ok(Commit { pages, releases })
    }
}

impl Journals for DiskJournals {
    fn take_change(&mut self) -> io::Result<Option<Change>> {
        let mut protects = vec![Protect::default(); FIRST_BYTES / size_of::<Protect>()];
        let mut releases = vec![0; FIRST_BYTES / size_of::<u64>()];
        let change = self.read_sets(&mut protects, &mut releases)?;
        let readout::Change { fs, offset, blocks, flags, .. } = change;
        let counts = (change.protect_count as usize, change.release_count as usize);
        let is_cut_short = counts.0 > protects.len() || counts.1 > releases.len();
        protects.resize(counts.0, Protect::default());
        releases.resize(counts.1, 0);
        if is_cut_short {
            self.read_sets(&mut protects, &mut releases)?;
        }
        let taken = match change.operation.into() {
            LOG_OP_MPROTECT => {
                let commit = self.take_commit(change, &protects, releases)?;
                return Ok(Some(Change::Committed { fs, commit }));
            }
            LOG_OP_INIT => Change::Opened(journal(fs, offset, blocks, flags)),
            LOG_OP_CLEANUP => Change::Dropped { fs },
            _ => return Ok(None),
        };
        self.take(change, &mut []).map(|()| Some(taken))
    }

    fn look_up(&mut self, fs: u32, blocks: Range<u64>) -> io::Result<Lookup<'_>> {
        let bytes = page_aligned(&mut self.buffer, (blocks.end - blocks.start) as usize * BLOCK);
        let pages = bytes.as_chunks_mut::<BLOCK>().0;
        let mut reads: Vec<_> = (blocks.zip(&mut *pages))
            .map(|(block, page)| JournalRead::new(READ_CONTENT, block * PAGE_SIZE, page))
            .collect();
        let readout = Readout { disk: self.disk, fs, ..Readout::default() };
        if read(&*self.domain, readout, &mut reads)?.number != 0 {
            return Ok(Lookup::ChangeKept);
        }
        let has_tuple: Vec<_> = reads.into_iter().map(|it| !it.is_missing).collect();
        Ok(Lookup::Found(
            pages.iter().zip(has_tuple).map(|(page, has)| has.then_some(page)).collect(),
        ))
    }
}

/// Returns the disk's kept change.
fn read(
    domain: &dyn Domain,
    mut readout: Readout,
    reads: &mut [JournalRead<'_>],
) -> io::Result<readout::Change> {
    match domain.read_journal(&mut readout, reads) {
        Ok(()) => Ok(readout.change),
        Err(error) => {
            Err(io::Error::other(format!("cannot read the hypervisor's journal: {error}")))
        }
    }
}

/// `flags` are `INIT_*`.
pub fn journal(fs: u32, offset: u64, blocks: u64, flags: u32) -> Journal {
    let (was_clean, flushes) = (flags & INIT_WAS_CLEAN != 0, flags & INIT_FLUSHES != 0);
    Journal { fs, offset, blocks, was_clean, flushes }
}

pub fn hint(entry: &Protect) -> Hint {
    match entry.page {
        flags if flags & PROTECT_IN_PLACE != 0 => Hint::InPlace,
        flags if flags & PROTECT_NEW != 0 => Hint::New,
        _ => Hint::None,
    }
}
