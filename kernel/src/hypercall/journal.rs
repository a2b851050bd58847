//! `VM_journal`: copies each operation's arguments in, and hands them to `vm_journal`.

use super::{Call, CallerMemory, KeptFor, Reply, check};
use crate::domain::Domain;
use crate::guest::frames::GuestFrames;
use crate::hypervisor::Hypervisor;
use core::sync::atomic::Ordering::SeqCst;
use guest_abi::journal::{CLEANUP_DISCARD, CLEANUP_HAND_OVER, MAX_COMMIT_ENTRIES};
use guest_abi::journal::{Cleanup, Init, Mprotect, Protect, Query, Recover};
use guest_abi::{Error, PAGE_SIZE};
use vm_journal::{Block, Commit, FsId, Journals, Kept};
use zerocopy::{FromBytes, IntoBytes};

/// A running guest's journals and memory, locked.
pub struct Caller<'a> {
    journals: &'a mut Journals,
    frames: GuestFrames<'a>,
    commit: &'a mut Commit,
}

type Operation = fn(&mut Caller<'_>, Call) -> Result<Reply, Error>;

pub fn serve_guest(
    hypervisor: &Hypervisor,
    domain: &Domain,
    call: Call,
    operation: Operation,
) -> Result<Reply, Error> {
    act_for_guest(hypervisor, domain, |caller| operation(caller, call))
}

fn act_for_guest<T>(
    hypervisor: &Hypervisor,
    domain: &Domain,
    action: impl FnOnce(&mut Caller<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let (result, ran_short) = {
        let memory = &mut *domain.lock_journals();
        memory.check_running()?;
        let frames = GuestFrames::new(&mut memory.ram, &domain.signals);
        let mut caller =
            Caller { journals: &mut memory.journals, frames, commit: &mut memory.commit };
        let result = action(&mut caller);
        caller.commit.clear();
        domain.reclaimable.store(caller.journals.reclaimable(), SeqCst);
        (result, caller.frames.ran_short)
    };
    if ran_short {
        hypervisor.domains.relieve_pressure();
    }
    result
}

pub fn init(caller: &mut Caller<'_>, call: Call) -> Result<Reply, Error> {
    let init: Init = call.argument(caller.frames.ram())?;
    let (journals, fs) = (&mut *caller.journals, FsId(init.fs));
    match journals.init(&mut caller.frames, &init) {
        Err(Error::Again) => Ok(wait_for(init.disk, fs)),
        opened => opened.map(|()| announce(journals, fs)),
    }
}

/// The reply to a call that changes a journal, which says how dom0 hears of it.
fn announce(journals: &Journals, fs: FsId) -> Reply {
    let kept = journals.keeper(fs).map(|disk| KeptFor { disk, fs: fs.0 });
    Reply { is_watched: journals.is_watched(fs), kept, ..Reply::default() }
}

/// The reply to a call that must wait until dom0 has taken the change that `disk` keeps.
fn wait_for(disk: u32, fs: FsId) -> Reply {
    Reply { kept: Some(KeptFor { disk, fs: fs.0 }), must_repeat: true, ..Reply::default() }
}

/// A disk whose kept change a commit with sets of `entries` must wait for: its own, or one whose
/// sets take the room that the pool keeps back for this commit's.
fn obstacle(journals: &Journals, frames: &GuestFrames, fs: FsId, entries: u32) -> Option<u32> {
    let own = journals.keeper(fs).and_then(|disk| journals.kept(disk));
    let size = |kept: &Kept| kept.change().protect_count.max(kept.change().release_count);
    let crowding = || {
        let largest = journals.all_kept().max_by_key(|kept| size(kept))?;
        let together = entries + journals.all_kept().map(size).sum::<u32>();
        (!frames.has_room_for_sets(together.into(), journals.charged())).then_some(largest)
    };
    own.or_else(crowding).map(Kept::disk)
}

pub fn commit(caller: &mut Caller<'_>, call: Call) -> Result<Reply, Error> {
    let Caller { journals, frames, commit } = caller;
    let ram = frames.ram();
    let sets: Mprotect = call.argument(ram)?;
    check(sets.reserved == 0)?;
    let entries = sets.protect_count.max(sets.release_count);
    if entries > MAX_COMMIT_ENTRIES {
        return Err(Error::TooMany);
    }
    let fs = FsId(sets.fs);
    if let Some(disk) = obstacle(journals, frames, fs, entries) {
        return Ok(wait_for(disk, fs));
    }
    if !frames.has_room_for_sets(entries.into(), journals.charged()) {
        return Err(Error::NoMemory);
    }
    read_set(ram, sets.protect_directory, sets.protect_count, |entry: Protect| {
        commit.push_protect(entry)
    })?;
    read_set(ram, sets.release_directory, sets.release_count, |block: u64| {
        commit.push_release(Block(block))
    })?;
    let status = journals.commit_and_keep(frames, fs, commit)?;
    Ok(Reply { value: status.into(), ..announce(journals, fs) })
}

/// Reads `count` entries from the pages that `directory` lists.
fn read_set<T: FromBytes + IntoBytes + Copy>(
    ram: &impl CallerMemory,
    directory: u64,
    count: u32,
    mut push: impl FnMut(T) -> Result<(), Error>,
) -> Result<(), Error> {
    const BATCH: usize = 64;
    let bytes = u64::from(count) * size_of::<T>() as u64;
    let mut batch = [T::new_zeroed(); BATCH];
    let mut page = 0;
    for offset in (0..bytes).step_by(size_of_val(&batch)) {
        let add = |base: u64, offset: u64| base.checked_add(offset).ok_or(Error::BadAddress);
        if offset.is_multiple_of(PAGE_SIZE) {
            page = ram.read_value(add(directory, offset / PAGE_SIZE * 8)?)?;
        }
        let entries = &mut batch[..BATCH.min((bytes - offset) as usize / size_of::<T>())];
        ram.read(add(page, offset % PAGE_SIZE)?, entries.as_mut_bytes())?;
        entries.iter().try_for_each(|&entry| push(entry))?;
    }
    Ok(())
}

pub fn cleanup_own(caller: &mut Caller<'_>, call: Call) -> Result<Reply, Error> {
    let cleanup: Cleanup = call.argument(caller.frames.ram())?;
    check_own(cleanup.domain)?;
    check(cleanup.flags & !CLEANUP_HAND_OVER == 0 && cleanup.reserved == 0)?;
    let (journals, fs) = (&mut *caller.journals, FsId(cleanup.fs));
    if cleanup.flags == CLEANUP_HAND_OVER {
        journals.hand_over(&mut caller.frames, fs)?;
        return Ok(Reply { handed_over: true, ..Reply::default() });
    }
    let reply = announce(journals, fs);
    match journals.cleanup(&mut caller.frames, fs) {
        Err(Error::Again) => Ok(Reply { must_repeat: true, ..reply }),
        dropped => dropped.map(|()| reply),
    }
}

pub fn query_own(caller: &mut Caller<'_>, call: Call) -> Result<Reply, Error> {
    call.update(caller.frames.ram(), |query: &mut Query| {
        check_own(query.domain)?;
        caller.journals.query(query)
    })?;
    Ok(Reply::default())
}

fn check_own(domain: u32) -> Result<(), Error> {
    if domain == 0 { Ok(()) } else { Err(Error::Denied) }
}

pub fn cleanup_any(hypervisor: &Hypervisor, call: Call) -> Result<u64, Error> {
    let cleanup: Cleanup = call.argument(&hypervisor.dom0)?;
    check(matches!(cleanup.flags, 0 | CLEANUP_HAND_OVER | CLEANUP_DISCARD))?;
    check(cleanup.reserved == 0)?;
    let domain = hypervisor.domains.get(cleanup.domain)?;
    if cleanup.flags == CLEANUP_HAND_OVER {
        return act_for_guest(hypervisor, &domain, |guest| {
            guest.journals.hand_over(&mut guest.frames, FsId(cleanup.fs)).map(|()| 0)
        });
    }
    let memory = &mut *domain.memory.lock();
    hypervisor.dom0.check_paused_rounds_are_unmapped()?;
    let mut frames = GuestFrames::new(&mut memory.ram, &domain.signals);
    memory.journals.forget(&mut frames, FsId(cleanup.fs), cleanup.flags == CLEANUP_DISCARD)?;
    Ok(0)
}

pub fn query_any(hypervisor: &Hypervisor, call: Call) -> Result<u64, Error> {
    call.update(&hypervisor.dom0, |query: &mut Query| {
        hypervisor.domains.get(query.domain)?.lock_journals().journals.query(query)
    })
}

pub fn recover(hypervisor: &Hypervisor, call: Call) -> Result<u64, Error> {
    call.update(&hypervisor.dom0, |recover: &mut Recover| {
        hypervisor.dom0.recover(&*hypervisor.domains.get(recover.domain)?, recover)
    })
}
