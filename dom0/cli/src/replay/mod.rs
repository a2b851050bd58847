//! Writes one held journal home.
//!
//! A tuple is dropped only when its round is on the disk and flushed, and the journal only when
//! the file system is marked clean. So replay may fail or be killed at any step, and run again.

#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use guest_abi::PAGE_SIZE;
use guest_abi::journal::{Query, STATUS_WAS_CLEAN};
use holdfast_driver::Error as CallError;
use holdfast_log::superblock;
use nix::errno::Errno;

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

/// The disk's side of a replay.
pub trait Disk {
    /// Its size in bytes.
    fn size(&mut self) -> io::Result<u64>;
    /// Fills `bytes`.
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// Writes all the pieces, end to end.
    fn write(&mut self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()>;
    /// Makes every write so far durable.
    fn flush(&mut self) -> io::Result<()>;
}

/// The file must not be open for direct I/O: the window's pages cannot be used for DMA.
impl Disk for File {
    fn size(&mut self) -> io::Result<u64> {
        crate::disk::size_of(self)
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(bytes, offset)
    }

    fn write(&mut self, mut offset: u64, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        while !pieces.is_empty() {
            match nix::sys::uio::pwritev(&*self, pieces, offset as i64) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut pieces, written);
                    offset += written as u64;
                }
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        holdfast_log::Medium::flush(self)
    }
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
pub fn replay(
    journal: &mut impl Journal,
    query: &Query,
    disk: &mut impl Disk,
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
    disk: &mut impl Disk,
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

/// Writes a round in the order of its blocks, with one write for each run of neighbours.
fn write_round(round: &Round<'_>, query: &Query, disk: &mut impl Disk) -> Result<(), Error> {
    if let Some(&block) = round.blocks.iter().find(|&&block| block >= query.blocks) {
        return Err(Error::OutsideFileSystem(block));
    }
    let pages = round.pages.chunks_exact(PAGE_SIZE as usize);
    let mut tuples: Vec<_> = round.blocks.iter().copied().zip(pages).collect();
    tuples.sort_unstable_by_key(|&(block, _)| block);
    for run in tuples.chunk_by(|left, right| left.0 + 1 == right.0) {
        let mut pieces: Vec<_> = run.iter().map(|(_, page)| IoSlice::new(page)).collect();
        disk.write(query.offset + run[0].0 * PAGE_SIZE, &mut pieces).map_err(Error::Write)?;
    }
    Ok(())
}

/// Returns whether there was a sound ext4 superblock to mark.
fn mark_clean(query: &Query, disk: &mut impl Disk) -> Result<bool, Error> {
    let offset = query.offset + superblock::OFFSET;
    let mut bytes = [0; superblock::SIZE];
    disk.read(offset, &mut bytes).map_err(Error::Read)?;
    let Some(clean) = superblock::marked_clean(bytes) else { return Ok(false) };
    // Even if nothing changed: an earlier try may have written this, and failed to flush it.
    disk.write(offset, &mut [IoSlice::new(&clean)]).map_err(Error::Write)?;
    disk.flush().map_err(Error::Flush)?;
    Ok(true)
}
