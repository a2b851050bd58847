//! The pool of frames: promises, owners and large pages.

use super::fake_ram::{FakeRam, MIB};
use crate::frames::{LARGE_FRAMES, Owner, Pool};
use crate::ranges::RangeSet;
use crate::{DomainId, MachineFrame};
use guest_abi::{Error, PAGE_SIZE};
use std::collections::BTreeSet;
use std::thread;

const GUEST: Owner = Owner::Guest(DomainId(1));

/// Two ranges with a hole between. They hold three large pages, and the window spoils a fourth.
fn pool(ram: &FakeRam) -> &'static Pool {
    let ranges = RangeSet::from_iter([3 * MIB..6 * MIB + PAGE_SIZE, 10 * MIB..16 * MIB]);
    ram.pool(&ranges, 15 * MIB..16 * MIB)
}

#[test]
fn every_free_frame_is_handed_out_once_and_no_other() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    let mut frames: Vec<_> = core::iter::from_fn(|| pool.allocate().ok()).map(|it| it.0).collect();
    frames.sort_unstable();
    assert!(frames.iter().copied().eq((768..=1536).chain(2560..3840)));
    assert_eq!(pool.total_frames(), frames.len() as u64);
}

#[test]
fn promises_leave_frames_for_tables_and_tables_leave_promises_whole() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    let available = pool.available_frames();
    assert_eq!([available + 1, u64::MAX].map(|n| pool.promise(n)), [Err(Error::NoMemory); 2]);
    assert_eq!([available, 0, 1].map(|n| pool.promise(n)), [Ok(()), Ok(()), Err(Error::NoMemory)]);

    let tables = core::iter::from_fn(|| pool.allocate().ok()).count();
    assert!(tables as u64 > pool.total_frames() / 100);
    assert_eq!(pool.frames_owned_by(Owner::Free) as u64, available);
}

#[test]
fn large_pages_are_aligned_whole_and_spared_by_single_frames() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    pool.promise(3 * LARGE_FRAMES + 256).unwrap();
    (0..256).for_each(|_| _ = pool.take(GUEST));
    let large: Vec<_> = core::iter::from_fn(|| pool.take_large(GUEST)).map(|it| it.0).collect();
    assert_eq!(large, [1024, 2560, 3072]);

    // All but the last frame are no large page, and a failed claim loses none of them.
    (2560..3071).for_each(|frame| pool.give_back(MachineFrame(frame), GUEST));
    assert_eq!(pool.take_large(GUEST), None);
    pool.give_back(MachineFrame(3071), GUEST);
    assert_eq!(pool.take_large(GUEST), Some(MachineFrame(2560)));
}

#[test]
fn run_is_found_only_where_all_its_frames_are_free() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    while pool.allocate().is_ok() {}
    // SAFETY: they were allocated above, and never used.
    [770, 772, 773, 775, 776, 777]
        .into_iter()
        .for_each(|n| unsafe { pool.deallocate(MachineFrame(n)) });
    let runs = [0, 65, 4, 3, 3, 2, 1, 1].map(|count| pool.allocate_run(count).map(|first| first.0));
    assert_eq!(runs, [None, None, None, Some(775), None, Some(772), Some(770), None]);
}

#[test]
fn frames_for_the_hypervisor_are_zeroed() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    pool.promise(1).unwrap();
    let frame = pool.take(GUEST);
    pool.content(frame, GUEST).write(&[0xff; 4096]);
    pool.give_back(frame, GUEST);
    assert_eq!(pool.allocate(), Ok(frame));

    let mut content = [1; 4096];
    pool.transfer(frame, Owner::Hypervisor, GUEST);
    pool.content(frame, GUEST).read(&mut content);
    assert_eq!(content, [0; 4096]);
}

#[test]
#[should_panic(expected = "does not belong to Journal")]
fn frame_is_given_back_only_by_its_owner() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    pool.promise(1).unwrap();
    pool.give_back(pool.take(GUEST), Owner::Journal(DomainId(1)));
}

#[test]
#[should_panic(expected = "does not belong to Guest")]
fn frame_is_read_only_for_its_owner() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    pool.promise(1).unwrap();
    pool.content(pool.take(GUEST), Owner::Guest(DomainId(2)));
}

/// Each change of owner is checked, so a frame that is handed out twice is a panic.
#[test]
fn cpus_that_compete_for_frames_share_none_and_lose_none() {
    let ram = FakeRam::new();
    let pool = pool(&ram);
    let available = pool.available_frames();
    let compete = |id: u32| {
        let (owner, mut random) = (Owner::Guest(DomainId(id)), fastrand::Rng::with_seed(id.into()));
        for _ in 0..300 {
            let count = if random.bool() { LARGE_FRAMES } else { random.u64(1..200) };
            if pool.promise(count).is_err() {
                continue;
            }
            let frames: Vec<_> = match (count == LARGE_FRAMES).then(|| pool.take_large(owner)) {
                Some(Some(first)) => (first.0..first.0 + count).map(MachineFrame).collect(),
                _ => (0..count).map(|_| pool.take(owner)).collect(),
            };
            frames.into_iter().for_each(|frame| pool.give_back(frame, owner));
            pool.withdraw(count);
        }
    };
    thread::scope(|threads| (1..=4).for_each(|id| _ = threads.spawn(move || compete(id))));

    assert_eq!(pool.available_frames(), available);
    let frames: BTreeSet<_> = core::iter::from_fn(|| pool.allocate().ok()).collect();
    assert_eq!(frames.len() as u64, pool.total_frames());
}
