//! Copies what a guest has just told the hypervisor of a journal, for dom0's log.
//!
//! The vCPU has not yet returned from its hypercall, so the arguments and the pages are as the
//! hypervisor found them. A guest that changes them from another vCPU harms only its own disk, and
//! is destroyed if they no longer pass the hypervisor's checks.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use guest_abi::PAGE_SIZE;
use guest_abi::journal::*;
use holdfast_log::{BLOCK, Commit, Hint, Journal, LoggedDisk, is_permanent};
use zerocopy::{FromBytes, IntoBytes};

use crate::board::Board;
use crate::guest::Guest;
use crate::{Segment, StopReason, disk_number, patience};

/// Handles `EXIT_JOURNAL_CHANGED`.
pub fn pass_to_log(board: &Board, operation: u64, address: u64) {
    let passed = match operation {
        LOG_OP_INIT => open(board, address),
        LOG_OP_MPROTECT => commit(board, address),
        LOG_OP_CLEANUP => close(board, address),
        _ => None,
    };
    if passed.is_none() {
        destroy(&board.guest, "it changed a LOG_OP's arguments during the call");
    }
}

/// If the guest has just been stopped, that reason stands.
fn destroy(guest: &Guest, cause: &str) {
    if !guest.has_ended() && guest.copy(&mut [Segment::read(0, &mut [0])]).is_ok() {
        guest.warn(format!("{cause}, so it is destroyed"));
        guest.end(StopReason::Destroyed);
    }
}

fn open(board: &Board, address: u64) -> Option<()> {
    let Init { fs, disk, offset, blocks, flags, .. } = read(&board.guest, address)?;
    let (_, disk) = board.logged_disks.iter().find(|(index, _)| disk_number(**index) == disk)?;
    let (was_clean, flushes) = (flags & INIT_WAS_CLEAN != 0, flags & INIT_FLUSHES != 0);
    persist(&board.guest, || disk.open(Journal { fs, offset, blocks, was_clean, flushes }))
}

fn commit(board: &Board, address: u64) -> Option<()> {
    let guest = &*board.guest;
    let sets: Mprotect = read(guest, address)?;
    // dom0 may have taken the journal meanwhile.
    let Some(disk) = disk_of(board, sets.fs) else { return Some(()) };
    if sets.protect_count as usize > disk.settings().largest_commit
        || sets.release_count > MAX_COMMIT_ENTRIES
    {
        return None;
    }
    let protects: Vec<Protect> = read_set(guest, sets.protect_directory, sets.protect_count)?;
    let releases = read_set(guest, sets.release_directory, sets.release_count)?;

    let hint = |flags: u64| match flags {
        _ if flags & PROTECT_IN_PLACE != 0 => Hint::InPlace,
        _ if flags & PROTECT_NEW != 0 => Hint::New,
        _ => Hint::None,
    };
    let mut pages: Vec<_> =
        protects.iter().map(|it| (it.block, Arc::new([0; BLOCK]), hint(it.page))).collect();
    let segments = protects.iter().zip(&mut pages).map(|(entry, (_, page, _))| {
        Segment::read(entry.page / PAGE_SIZE * PAGE_SIZE, Arc::<[u8; BLOCK]>::make_mut(page))
    });
    copy_whole(guest, segments.collect())?;

    disk.commit(sets.fs, Commit { pages, releases }).ok()?;
    persist(guest, || disk.catch_up(sets.fs))
}

fn close(board: &Board, address: u64) -> Option<()> {
    let Cleanup { fs, .. } = read(&board.guest, address)?;
    disk_of(board, fs).inspect(|disk| disk.close(fs));
    Some(())
}

fn disk_of(board: &Board, fs: u32) -> Option<&Arc<LoggedDisk>> {
    board.logged_disks.values().find(|disk| disk.has(fs))
}

/// The hypercall has succeeded, so the guest cannot be told of an error. It waits instead, or
/// is destroyed if no wait can help.
fn persist(guest: &Guest, action: impl Fn() -> io::Result<()>) -> Option<()> {
    let is_final =
        |error: &io::Error| error.kind() == ErrorKind::InvalidInput || is_permanent(error);
    patience::persist(guest, is_final, action)
        .inspect_err(|error| destroy(guest, &format!("its journal cannot be logged ({error})")))
        .ok()
}

fn copy_whole(guest: &Guest, mut segments: Vec<Segment<'_>>) -> Option<()> {
    guest.copy(&mut segments).ok()?;
    segments.iter().all(|it| it.error.is_none()).then_some(())
}

fn read<T: FromBytes + IntoBytes>(guest: &Guest, address: u64) -> Option<T> {
    let mut value = T::new_zeroed();
    guest.copy_one(Segment::read(address, value.as_mut_bytes())).then_some(value)
}

/// Reads `count` entries from the pages that `directory` lists.
fn read_set<T: FromBytes + IntoBytes>(guest: &Guest, directory: u64, count: u32) -> Option<Vec<T>> {
    let mut entries: Vec<_> = (0..count).map(|_| T::new_zeroed()).collect();
    let pages = entries.as_mut_bytes().chunks_mut(PAGE_SIZE as usize);
    let mut addresses = vec![0_u64; pages.len()];
    if count > 0 {
        copy_whole(guest, vec![Segment::read(directory, addresses.as_mut_bytes())])?;
        copy_whole(
            guest,
            addresses.into_iter().zip(pages).map(|(at, it)| Segment::read(at, it)).collect(),
        )?;
    }
    Some(entries)
}
