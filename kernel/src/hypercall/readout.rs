//! `CONTROL_READ_JOURNAL`: copies a journal's tuples and a disk's kept change out to dom0.

use super::copy::for_each_segment;
use crate::domain::Memory;
use crate::frames::Owner;
use crate::hypervisor::Hypervisor;
use crate::ram::Span;
use guest_abi::control::CopyBatch;
use guest_abi::readout::{READ_BLOCKS, READ_CONTENT, READ_PROTECTS, READ_RELEASES, Readout};
use guest_abi::{Error, PAGE_SIZE};
use vm_journal::{Block, FsId, Kept, Place};
use zerocopy::{FromZeros, Immutable, IntoBytes};

/// Returns how many segments failed. It works in every state of the domain, since dom0 takes a
/// guest's last commit after the guest has stopped.
pub fn read(hypervisor: &Hypervisor, readout: &mut Readout) -> Result<u64, Error> {
    let (dom0, pool) = (&hypervisor.dom0, hypervisor.machine.pool);
    let domain = hypervisor.domains.get(readout.domain)?;
    let Memory { journals, .. } = &mut *domain.memory.lock();
    let (journal, kept) = (journals.view(FsId(readout.fs)), journals.kept(readout.disk));
    let content = |block| {
        Some(match journal?.find(block)? {
            Place::Guest(frame) => pool.content(frame, Owner::Guest(domain.id)),
            Place::Journal(frame) => pool.content(frame, Owner::Journal(domain.id)),
        })
    };

    let Readout { domain, count, segments, .. } = *readout;
    let sources = [READ_CONTENT, READ_BLOCKS, READ_PROTECTS, READ_RELEASES];
    let failed =
        for_each_segment(dom0, &CopyBatch { domain, count, segments }, &sources, |segment| {
            let (from, into) =
                (segment.guest_address, dom0.span(segment.dom0_address, segment.len as usize)?);
            from.checked_add(segment.len.into()).ok_or(Error::BadAddress)?;
            match segment.flags {
                READ_BLOCKS => read_list(from, into, |index| Some(journal?.block(index)?.0)),
                READ_PROTECTS => read_list(from, into, |index| kept?.protect(index)),
                READ_RELEASES => read_list(from, into, |index| Some(kept?.release(index)?.0)),
                _ => read_content(from, into, content)?,
            }
            Ok(())
        })?;

    (readout.revision, readout.tuples) = journal.map_or((0, 0), |it| (it.revision(), it.tuples()));
    readout.change = kept.map(Kept::change).unwrap_or_default();
    if readout.take != 0 && failed == 0 {
        journals.take_change(readout.disk, readout.take)?;
    }
    Ok(failed)
}

/// Cuts the bytes from `from` on, which `into` is to get, where a unit of `unit` bytes ends. Gives
/// each piece's unit, its offset in that unit, and its share of `into`.
fn pieces(from: u64, into: Span<'_>, unit: usize) -> impl Iterator<Item = (u64, usize, Span<'_>)> {
    let mut done = 0;
    core::iter::from_fn(move || {
        let at = from + done as u64;
        let offset = (at % unit as u64) as usize;
        let share = into.part(done, (unit - offset).min(into.size() - done));
        done += share.size();
        (share.size() > 0).then_some((at / unit as u64, offset, share))
    })
}

fn read_content<'a>(
    from: u64,
    into: Span<'_>,
    content: impl Fn(Block) -> Option<Span<'a>>,
) -> Result<(), Error> {
    for (block, offset, share) in pieces(from, into, PAGE_SIZE as usize) {
        share.copy_from(content(Block(block)).ok_or(Error::NotFound)?.part(offset, share.size()));
    }
    Ok(())
}

/// Zeros follow the list's end, so that dom0 can read its start before it knows its length.
fn read_list<T: FromZeros + IntoBytes + Immutable>(
    from: u64,
    into: Span<'_>,
    entry: impl Fn(usize) -> Option<T>,
) {
    const BATCH: usize = 16;
    for (batch, offset, share) in pieces(from, into, size_of::<[T; BATCH]>()) {
        let first = batch as usize * BATCH;
        let entries: [T; BATCH] =
            core::array::from_fn(|index| entry(first + index).unwrap_or_else(T::new_zeroed));
        share.write(&entries.as_bytes()[offset..][..share.size()]);
    }
}
