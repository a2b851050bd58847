//! The pool of frames: who gets them, what they hold, and what happens when they run short.

use guest_abi::Error;
use guest_abi::control::Create;
use guest_abi::journal::{Init, STATUS_CHECKPOINT};

use crate::cpu::traps::{GENERAL_PROTECTION, try_read};
use crate::dom0::{Guest, description, host_info};
use crate::guest::fs::{Fs, rewrite};
use crate::guest::pause;
use crate::ram::{self, IMAGE, page};

/// Sets all free frames but `spare` aside, for a guest that never runs. Its tables take a few more.
fn drain_the_pool(spare: u64) {
    let memory_frames = host_info().free_frames - spare;
    Guest::create(Create { memory_frames, ..description(0) }).unwrap();
}

fn empty_the_pool() {
    drain_the_pool(1);
    assert_eq!(host_info().free_frames, 0);
}

pub fn new_guest_sees_only_zeroes() {
    const SOIL: u64 = 0x5011;
    fn check_and_soil() {
        let scratch = (8..IMAGE.start).step_by(248).chain((page(0)..page(Guest::PAGES)).step_by(8));
        for address in scratch {
            assert_eq!(ram::read(address), 0, "at {address:#x}");
            ram::write(address, SOIL);
        }
    }
    for _ in 0..3 {
        let mut guest = Guest::start(|| {
            check_and_soil();
            Fs::open(0).write_and_commit(0..200).unwrap();
            (0..100).for_each(|n| rewrite(n, 1));
        });
        guest.finish_and_crash();
        guest.journal(0).replay_with(200, Some);
        guest.destroy().unwrap();
    }
}

pub fn guests_leave_no_frames_and_no_heap_behind() {
    let live = || {
        let mut guest = Guest::start(|| {
            let fs = Fs::init(Init { guaranteed: 50, ..Fs(0).init_arguments() }).unwrap();
            fs.write_and_commit(0..400).unwrap();
            (0..100).for_each(|n| rewrite(n, 1));
            fs.commit([], 300..400).unwrap();
        });
        guest.finish_and_crash();
        guest.journal(0).replay_with(300, Some);
        guest.destroy().unwrap();
    };
    live();
    let before = host_info();
    (0..4).for_each(|_| live());
    assert_eq!(host_info(), before);
}

pub fn dom0_cannot_read_the_pool() {
    // The runner on the host gives dom0 less RAM than this, and the machine more.
    assert_eq!(try_read(200 * ram::MIB), Err(GENERAL_PROTECTION));
    assert_eq!(Guest::start(|| ()).copy_in(page(0), 200 * ram::MIB, 8), Err(Error::BadAddress));
}

pub fn journals_stop_at_the_domains_limit() {
    Guest::start_as(Create { journal_limit: 10, ..description(Guest::PAGES) }, || {
        let guaranteeing = |guaranteed| Fs::init(Init { guaranteed, ..Fs(1).init_arguments() });
        let fs = Fs::open(0);
        assert_eq!(guaranteeing(11).err(), Some(Error::NoMemory));
        let other = guaranteeing(4).unwrap();
        assert_eq!(fs.write_and_commit(0..7), Err(Error::NoMemory));
        fs.write_and_commit(0..6).unwrap();
        other.write_and_commit(6..10).unwrap();
        assert_eq!(other.write_and_commit(10..11), Err(Error::NoMemory));
        fs.commit([], [0]).unwrap();
        other.write_and_commit(10..11).unwrap();
        assert_eq!(fs.query().unwrap().limit, 10);
    })
    .finish();
}

pub fn short_pool_asks_the_largest_journal_to_checkpoint() {
    let mut large = Guest::start(|| {
        let fs = Fs::open(0);
        assert_eq!(fs.write_and_commit(0..400), Ok(0));
        pause();
        assert_eq!(fs.commit([], 0..100), Ok(STATUS_CHECKPOINT));
        fs.commit([], 100..400).unwrap();
    });
    let mut small = Guest::start(|| {
        let fs = Fs::open(0);
        assert_eq!(fs.write_and_commit(0..20), Ok(0));
        pause();
        assert_eq!(fs.write_and_commit(20..320), Err(Error::NoMemory));
        assert_eq!(fs.query().unwrap().status, 0);
        pause();
        fs.write_and_commit(20..320).unwrap();
    });
    large.run_to_pause();
    small.run_to_pause();
    drain_the_pool(100);
    assert_eq!(large.journal(0).query().unwrap().status, 0);
    small.run_to_pause();
    large.finish();
    assert_eq!(large.journal(0).query().unwrap().status, 0);
    small.finish();
}

pub fn empty_pool_fails_no_guaranteed_commit_no_copy_and_no_replay() {
    let mut guest = Guest::start(|| {
        let fs = Fs::init(Init { guaranteed: 500, ..Fs(0).init_arguments() }).unwrap();
        pause();
        fs.write_and_commit(0..500).unwrap();
        (0..500).for_each(|n| rewrite(n, 999));
    });
    guest.run_to_pause();
    empty_the_pool();
    guest.finish_and_crash();
    empty_the_pool();
    guest.journal(0).replay_with(500, Some);
}
