//! Finds out whether a disk already has all that the replay of a held journal would give it.
//!
//! A device model says so once its log has taken a journal home, and is not trusted.

use guest_abi::PAGE_SIZE;
use guest_abi::journal::{Query, STATUS_WAS_CLEAN};
use holdfast_driver::Error as CallError;
use holdfast_log::{BLOCK, Medium, superblock, write_home};

use super::rounds::Error;

/// The most blocks that are read at once.
const LONGEST_RUN: usize = 256;
/// So many runs are asked for ahead of their turn, so that the disk can overlap and order them.
const RUNS_AHEAD: usize = 32;

/// The hypervisor's side of a comparison. It leaves the journal as it is.
pub trait Tuples {
    /// All the journal's blocks, in any order.
    fn blocks(&self) -> Result<Vec<u64>, CallError>;
    /// Fills `pages` with the content of the blocks from `first` on, which all have a tuple.
    fn read(&self, first: u64, pages: &mut [u8]) -> Result<(), CallError>;
}

/// What a comparison found.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A replay would change nothing.
    Home,
    /// This is the first block whose committed content the disk lacks.
    Differs(u64),
    /// Every block is home, but a replay would also mark the file system clean.
    NotClean,
}

/// Compares `journal`, which `query` describes, with `disk`. The caller has flushed the disk and
/// dropped its cache, so that what is read is durable.
pub fn compare(journal: &impl Tuples, query: &Query, disk: &dyn Medium) -> Result<Verdict, Error> {
    let may_be_clean = query.status & STATUS_WAS_CLEAN != 0;
    let mut blocks = journal.blocks()?;
    blocks.sort_unstable();
    let runs = blocks.chunk_by(|left, right| left + 1 == *right);
    let [mut committed, mut found] = [(); 2].map(|()| vec![[0; BLOCK]; LONGEST_RUN]);
    let runs: Vec<_> = runs.flat_map(|run| run.chunks(LONGEST_RUN)).collect();
    let mut ahead = runs.iter();
    let mut read_ahead = |count| {
        for run in ahead.by_ref().take(count) {
            disk.read_ahead(query.offset + run[0] * PAGE_SIZE, run.len() as u64 * PAGE_SIZE);
        }
    };
    read_ahead(RUNS_AHEAD);
    for run in &runs {
        read_ahead(1);
        journal.read(run[0], committed[..run.len()].as_flattened_mut())?;
        let offset = query.offset + run[0] * PAGE_SIZE;
        disk.read(offset, found[..run.len()].as_flattened_mut()).map_err(Error::Read)?;
        for ((&block, committed), found) in run.iter().zip(&committed).zip(&found) {
            let is_home = match block {
                0 => is_first_block_home(committed, found, may_be_clean),
                _ => committed == found,
            };
            if !is_home {
                return Ok(Verdict::Differs(block));
            }
        }
    }
    let mut newest = [0; superblock::SIZE];
    disk.read(query.offset + superblock::OFFSET, &mut newest).map_err(Error::Read)?;
    let awaits_marking =
        may_be_clean && superblock::marked_clean(newest).is_some_and(|it| it != newest);
    Ok(if awaits_marking { Verdict::NotClean } else { Verdict::Home })
}

/// Block 0 may have been marked clean since, and the end of it is the log's.
fn is_first_block_home(committed: &[u8; BLOCK], found: &[u8; BLOCK], may_be_clean: bool) -> bool {
    let mut clean = *committed;
    if let Some(own) =
        clean[superblock::OFFSET as usize..].first_chunk_mut().filter(|_| may_be_clean)
    {
        *own = superblock::marked_clean(*own).unwrap_or(*own);
    }
    [committed, &clean].map(write_home::without_mark).contains(&write_home::without_mark(found))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::fs::File;

    use super::*;

    /// Where the file system starts: a partition that is not aligned to a page.
    const START: u64 = 63 * 512;
    const STATE: usize = 1024 + 0x3a;
    const LOG_BLOCK_SIZE: usize = 1024 + 0x18;

    type FakeJournal = BTreeMap<u64, [u8; BLOCK]>;

    impl Tuples for FakeJournal {
        fn blocks(&self) -> Result<Vec<u64>, CallError> {
            Ok(self.keys().rev().copied().collect())
        }

        fn read(&self, first: u64, pages: &mut [u8]) -> Result<(), CallError> {
            (first..).zip(pages.as_chunks_mut().0).for_each(|(block, page)| *page = self[&block]);
            Ok(())
        }
    }

    /// Block 0 of a mounted ext4.
    fn first_block() -> [u8; BLOCK] {
        let mut block = [0; BLOCK];
        block[LOG_BLOCK_SIZE] = 2;
        block[1024 + 0x38..][..2].copy_from_slice(&0xef53_u16.to_le_bytes());
        block
    }

    /// The verdict on a disk that has all of `journal`, and then these bytes on top.
    fn verdict(journal: &FakeJournal, status: u32, changes: &[(usize, u8)]) -> Verdict {
        let disk: File = tempfile::tempfile().unwrap();
        disk.write(START, &first_block()).unwrap();
        journal
            .iter()
            .for_each(|(block, page)| disk.write(START + block * PAGE_SIZE, page).unwrap());
        changes.iter().for_each(|&(at, byte)| disk.write(START + at as u64, &[byte]).unwrap());
        compare(journal, &Query { offset: START, blocks: 1000, status, ..Query::default() }, &disk)
            .unwrap()
    }

    #[test]
    fn one_wrong_byte_in_any_tuple_is_found_and_none_elsewhere() {
        let journal =
            (5..600).chain([700]).map(|block| (block, [block as u8 | 1; BLOCK])).collect();
        assert_eq!(verdict(&journal, 0, &[(4 * BLOCK, 9), (600 * BLOCK, 9)]), Verdict::Home);
        for block in [5, 260, 261, 599, 700] {
            let last_byte = (block + 1) * BLOCK - 1;
            assert_eq!(verdict(&journal, 0, &[(last_byte, 0)]), Verdict::Differs(block as u64));
        }
    }

    #[test]
    fn file_system_must_be_marked_clean_exactly_if_a_replay_would_mark_it() {
        let with_first = FakeJournal::from([(0, first_block())]);
        assert_eq!(verdict(&with_first, 0, &[]), Verdict::Home);
        assert_eq!(verdict(&with_first, 0, &[(STATE, 1)]), Verdict::Differs(0));
        for journal in [with_first, FakeJournal::new()] {
            assert_eq!(verdict(&journal, STATUS_WAS_CLEAN, &[(STATE, 1)]), Verdict::Home);
            assert_eq!(verdict(&journal, STATUS_WAS_CLEAN, &[]), Verdict::NotClean);
        }
    }

    #[test]
    fn only_the_room_for_a_mark_is_left_out_and_only_where_there_is_such_room() {
        let mut first = first_block();
        assert_eq!(verdict(&[(0, first)].into(), 0, &[(3072, 9)]), Verdict::Home);
        assert_eq!(verdict(&[(0, first)].into(), 0, &[(3071, 9)]), Verdict::Differs(0));
        first[LOG_BLOCK_SIZE] = 0;
        assert_eq!(verdict(&[(0, first)].into(), 0, &[(3072, 9)]), Verdict::Differs(0));
    }
}
