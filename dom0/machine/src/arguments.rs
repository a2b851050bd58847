//! Serves `EXIT_JOURNAL_CHANGED`, for an owner that watches a disk without `WATCH_KEEP_CHANGES`.
//! A supervisor does so only on a hypervisor that cannot read journals out, as from an upgrade until
//! the next boot. Otherwise see [`crate::DiskJournals`].
//!
//! The change is copied from the guest's arguments and pages, while the vCPU waits in its
//! hypercall. A guest that changes them from another vCPU harms only its own disk, and is destroyed
//! if they no longer pass the hypervisor's checks.

use std::sync::Arc;

use guest_abi::PAGE_SIZE;
use guest_abi::journal::*;
use holdfast_log::{BLOCK, Commit, LoggedDisk};
use zerocopy::{FromBytes, IntoBytes};

use crate::Segment;
use crate::board::Board;
use crate::guest::Guest;
use crate::journals::{hint, journal};
use crate::patience::{destroy, persist_or_destroy};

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

fn open(board: &Board, address: u64) -> Option<()> {
    let Init { fs, disk, offset, blocks, flags, .. } = read(&board.guest, address)?;
    let disk = board.logged_disk(disk)?;
    persist_or_destroy(&board.guest, || disk.open(journal(fs, offset, blocks, flags)))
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

    let mut pages: Vec<_> =
        protects.iter().map(|it| (it.block, Arc::new([0; BLOCK]), hint(it))).collect();
    let segments = protects.iter().zip(&mut pages).map(|(entry, (_, page, _))| {
        Segment::read(entry.page / PAGE_SIZE * PAGE_SIZE, Arc::<[u8; BLOCK]>::make_mut(page))
    });
    copy_whole(guest, segments.collect())?;

    disk.commit(sets.fs, Commit { pages, releases }).ok()?;
    persist_or_destroy(guest, || disk.catch_up(sets.fs))
}

fn close(board: &Board, address: u64) -> Option<()> {
    let Cleanup { fs, .. } = read(&board.guest, address)?;
    disk_of(board, fs).inspect(|disk| disk.close(fs));
    Some(())
}

fn disk_of(board: &Board, fs: u32) -> Option<&Arc<LoggedDisk>> {
    board.logged_disks.values().find(|disk| disk.has(fs))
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
