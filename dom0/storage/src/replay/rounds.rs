//! Writes one held journal home, a round at a time.
//!
//! A tuple is dropped only when its round is on the disk and flushed, and the journal only when
//! the file system is marked clean. So replay may fail or be killed at any step, and run again.

use std::io;

use guest_abi::PAGE_SIZE;
use guest_abi::journal::{Query, STATUS_WAS_CLEAN};
use holdfast_driver::Error as CallError;
use holdfast_log::{Medium, superblock, write_home};

/// One round of replay.
pub struct Round<'a> {
    pub number: u64,
    /// In no special order. Empty once the journal is.
    pub blocks: &'a [u64],
    /// One page for each block.
    pub pages: &'a [u8],
}

/// The hypervisor's side of a replay.
pub trait Journal {
    /// Drops the round that is acknowledged, if any, and returns the one that is now due.
    /// `Busy` means that no pool is free.
    fn round(&mut self, acknowledge: Option<u64>) -> Result<Round<'_>, CallError>;
    /// Returns when it is worth asking for a round again.
    fn wait_for_pool(&mut self);
    /// Gives back the pool, and keeps the tuples of a round that is not acknowledged.
    fn pause(&mut self) -> Result<(), CallError>;
    /// Ends the journal, which is empty.
    fn clean_up(&mut self) -> Result<(), CallError>;
}

/// Why a replay stopped short.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the hypervisor failed")]
    Journal(#[from] CallError),
    #[error("cannot read the disk")]
    Read(#[source] io::Error),
    #[error("cannot write the disk")]
    Write(#[source] io::Error),
    #[error("cannot flush the disk")]
    Flush(#[source] io::Error),
    #[error("the disk has shrunk to {0} bytes, and the file system no longer fits")]
    Shrunk(u64),
    #[error("block {0} lies outside the file system")]
    OutsideFileSystem(u64),
}

/// What a complete replay did.
#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub blocks: u64,
    pub marked_clean: bool,
}

/// Replays `journal`, which `query` describes, to `disk`, and ends it.
///
/// A file must not be open for direct I/O: the pages of a round cannot be used for DMA.
pub fn replay(
    journal: &mut impl Journal,
    query: &Query,
    disk: &dyn Medium,
) -> Result<Outcome, Error> {
    let blocks = write_rounds(journal, query, disk).inspect_err(|_| {
        // The first error is the one to report.
        let _ = journal.pause();
    })?;
    if blocks == 0 {
        // The guest's own last writes, too, must be durable before the disk is called clean.
        disk.flush().map_err(Error::Flush)?;
    }
    let may_mark = query.status & STATUS_WAS_CLEAN != 0 && query.blocks > 0;
    let marked_clean = may_mark && mark_clean(query, disk)?;
    journal.clean_up()?;
    Ok(Outcome { blocks, marked_clean })
}

fn write_rounds(
    journal: &mut impl Journal,
    query: &Query,
    disk: &dyn Medium,
) -> Result<u64, Error> {
    let size = disk.size().map_err(Error::Read)?;
    if size.checked_sub(query.offset).is_none_or(|room| query.blocks > room / PAGE_SIZE) {
        return Err(Error::Shrunk(size));
    }
    let mut written = 0;
    let mut on_disk = None;
    loop {
        // After `Busy` the acknowledgement is not repeated. Had it been lost, the round would
        // only come again.
        match journal.round(on_disk.take()) {
            Ok(round) if round.blocks.is_empty() => return Ok(written),
            Ok(round) => {
                write_round(&round, query, disk)?;
                disk.flush().map_err(Error::Flush)?;
                written += round.blocks.len() as u64;
                on_disk = Some(round.number);
            }
            Err(error) if error.is(guest_abi::Error::Busy) => journal.wait_for_pool(),
            Err(error) => return Err(error.into()),
        }
    }
}

fn write_round(round: &Round<'_>, query: &Query, disk: &dyn Medium) -> Result<(), Error> {
    if let Some(&block) = round.blocks.iter().find(|&&block| block >= query.blocks) {
        return Err(Error::OutsideFileSystem(block));
    }
    let pages = round.pages.chunks_exact(PAGE_SIZE as usize);
    let mut tuples: Vec<_> = round.blocks.iter().copied().zip(pages).collect();
    tuples.sort_unstable_by_key(|&(block, _)| block);
    write_home::write_blocks(disk, query.offset, tuples).map_err(Error::Write)
}

/// Returns whether there was a sound ext4 superblock to mark.
fn mark_clean(query: &Query, disk: &dyn Medium) -> Result<bool, Error> {
    let mut newest = [0; superblock::SIZE];
    disk.read(query.offset + superblock::OFFSET, &mut newest).map_err(Error::Read)?;
    match write_home::mark_clean(disk, query.offset, &newest).map_err(Error::Write)? {
        Some(_) => disk.flush().map(|()| true).map_err(Error::Flush),
        None => Ok(false),
    }
}
