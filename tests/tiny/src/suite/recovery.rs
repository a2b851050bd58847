//! What outlives a guest, and how dom0 gets it.

use guest_abi::control::*;
use guest_abi::journal::*;
use guest_abi::vcpu::{EXIT_JOURNAL_HELD, EXIT_STOPPED};
use guest_abi::{Error, PAGE_SIZE};

use crate::cpu::traps::{self, GENERAL_PROTECTION, try_write};
use crate::dom0::{Guest, Journal, description, host_info};
use crate::guest::fs::{Fs, by_copy, in_place, rewrite};
use crate::ram::{self, page};

const ROUND: u64 = ROUND_BLOCKS as u64;

/// A dead guest whose journal 0 has pattern `n` in each block `n` below `N`.
pub fn crashed_with<const N: u64>() -> Guest {
    let mut guest = Guest::start_as(description(N.next_multiple_of(Guest::PAGES)), || {
        Fs::open(0).write_and_commit(0..N).unwrap();
    });
    guest.finish_and_crash();
    guest
}

pub fn journal_outlives_a_triple_fault() {
    let mut guest = Guest::start(|| {
        let fs = Fs::init(Init { flags: INIT_WAS_CLEAN, ..Fs(0).init_arguments() }).unwrap();
        fs.write_and_commit(0..2).unwrap();
        rewrite(1, 99);
        traps::triple_fault();
    });
    assert_eq!(guest.expect(EXIT_STOPPED).data, STOP_TRIPLE_FAULT.into());
    guest.stop(STOP_DESTROYED);
    assert_eq!((guest.info().state, guest.info().stop_reason), (STATE_STOPPED, STOP_TRIPLE_FAULT));
    assert_eq!(guest.journal(0).query().unwrap().status, STATUS_HELD | STATUS_WAS_CLEAN);
    guest.journal(0).replay(&[(0, 0), (1, 1)]);
}

pub fn journal_outlives_a_destroy_and_the_reuse_of_the_guests_memory() {
    let free = host_info().free_frames;
    let mut guest = crashed_with::<100>();
    assert_eq!(guest.run_once(0).exit, EXIT_STOPPED);
    assert_eq!(guest.info().journal_frames, 100);
    assert!(free - host_info().free_frames < 200, "the guest's other frames are not free");
    assert_eq!(guest.destroy(), Err(Error::Busy));
    assert_eq!(guest.journal(0).cleanup(0), Err(Error::Busy));

    Guest::start(|| (0..Guest::PAGES).for_each(|n| ram::fill(page(n), 999))).finish();
    guest.journal(0).replay_with(100, Some);
    assert_eq!(guest.info().counters.replayed_blocks, 100);
    assert_eq!(guest.destroy(), Ok(()));
}

pub fn commit_of_many_pages_is_replayed_in_several_rounds() {
    const PAGES: u64 = 8 * ROUND + 300;
    let guest = crashed_with::<PAGES>();
    let expected = Counters { commits: 1, pages_protected: PAGES, ..Counters::default() };
    assert_eq!(guest.info().counters, expected);
    assert_eq!(guest.journal(0).replay_with(PAGES, Some), 9);
}

pub fn round_repeats_until_it_is_acknowledged() {
    let journal = crashed_with::<{ ROUND + 5 }>().journal(0);
    let first = journal.recover(0, 0).unwrap();
    assert!(journal.recover(0, 0).unwrap() == first);
    assert_eq!(journal.recover(RECOVER_ACKNOWLEDGE, first.round + 1).err(), Some(Error::BadState));
    assert_eq!(journal.cleanup(CLEANUP_DISCARD), Err(Error::Busy));
    assert_eq!(journal.query().unwrap().tuples, ROUND + 5);
    assert!(Journal::patterns(&first).all(|(block, pattern)| pattern == Some(block)));

    let second = journal.recover(RECOVER_ACKNOWLEDGE, first.round).unwrap();
    assert_eq!((first.count, second.count), (ROUND_BLOCKS, 5));
    assert_eq!(journal.recover(RECOVER_ACKNOWLEDGE, first.round).err(), Some(Error::BadState));
    journal.replay_with(5, |block| (!first.blocks.contains(&block)).then_some(block));
}

pub fn paused_round_keeps_its_tuples_and_leaves_the_window() {
    // The window's own frames hold the patterns of earlier tests, but never this one.
    const PATTERN: u64 = 0x9a05ed;
    let mut guest = Guest::start(|| {
        ram::fill(page(0), PATTERN);
        Fs::open(0).commit([in_place(6, 0)], []).unwrap();
    });
    guest.finish_and_crash();
    let journal = guest.journal(0);
    let round = journal.recover(0, 0).unwrap();
    assert_eq!(ram::pattern(round.address), Some(PATTERN));
    assert_eq!(journal.recover(RECOVER_PAUSE, 0).unwrap().count, 0);
    assert_ne!(ram::pattern(round.address), Some(PATTERN));
    assert_eq!(journal.recover(RECOVER_ACKNOWLEDGE, round.round).err(), Some(Error::BadState));

    crashed_with::<7>().journal(0).replay_with(7, Some);
    journal.replay(&[(6, PATTERN)]);
}

pub fn round_can_be_acknowledged_without_starting_the_next() {
    let journal = crashed_with::<{ ROUND + 5 }>().journal(0);
    let first = journal.recover(0, 0).unwrap();
    let paused = journal.recover(RECOVER_ACKNOWLEDGE | RECOVER_PAUSE, first.round).unwrap();
    assert_eq!((paused.count, journal.query().unwrap().tuples), (0, 5));
    journal.replay_with(5, Some);
}

pub fn window_is_read_only() {
    let guest = crashed_with::<1>();
    let address = guest.journal(0).recover(0, 0).unwrap().address;
    let HostInfo { window_address, window_frames, .. } = host_info();
    assert!((window_address..window_address + window_frames * PAGE_SIZE).contains(&address));
    assert_eq!(try_write(address, 0), Err(GENERAL_PROTECTION));

    // Nor does the hypervisor write there on dom0's behalf.
    let other = Guest::start(|| ());
    assert_eq!(other.copy_out(page(0), address, 8), Err(Error::BadAddress));
    // SAFETY: the window is outside the image.
    let result = unsafe {
        let size = size_of::<HostInfo>();
        crate::hypercall::raw(guest_abi::CALL_CONTROL, CONTROL_HOST_INFO, address, size)
    };
    assert_eq!(result, Err(Error::BadAddress));
    guest.journal(0).replay(&[(0, 0)]);
}

pub fn open_journal_is_out_of_dom0s_reach() {
    let mut guest = Guest::start(|| _ = Fs::open(0).write_and_commit(0..1).unwrap());
    guest.finish();
    let journal = guest.journal(0);
    assert_eq!(journal.recover(0, 0).err(), Some(Error::BadState));
    assert_eq!(journal.cleanup(CLEANUP_DISCARD), Err(Error::BadState));
    assert_eq!(journal.query().map(|query| (query.status, query.tuples)), Ok((0, 1)));
}

pub fn handed_over_journal_is_replayed_while_its_guest_lives() {
    let mut guest = Guest::start(|| {
        let fs = Fs::open(0);
        fs.write_and_commit(0..3).unwrap();
        fs.cleanup(CLEANUP_HAND_OVER).unwrap();
        (0..3).for_each(|n| ram::fill(page(n), 99));
        assert_eq!(fs.query().unwrap().status, STATUS_HELD);
        assert_eq!(fs.commit([], [0]), Err(Error::BadState));
        assert_eq!(fs.cleanup(0), Err(Error::BadState));
        crate::guest::pause();
        assert_eq!(fs.query(), Err(Error::NotFound));
        assert_eq!(ram::pattern(page(2)), Some(99));
        Fs::open(0).write_and_commit(7..8).unwrap();
    });
    guest.expect(EXIT_JOURNAL_HELD);
    guest.run_to_pause();
    guest.journal(0).replay_with(3, Some);
    guest.finish_and_crash();
    guest.journal(0).replay(&[(7, 7)]);
}

pub fn journals_of_one_guest_are_kept_apart() {
    let mut guest = Guest::start(|| {
        let (a, b, c) = (Fs::open(1), Fs::open(5), Fs::open(9));
        (0..3).for_each(|n| ram::fill(page(n), 10 + n));
        a.commit([in_place(7, 0), in_place(8, 1)], []).unwrap();
        b.commit([in_place(7, 1), by_copy(8, 2)], []).unwrap();
        c.commit([], [7, 8]).unwrap();
        rewrite(1, 99);
    });
    guest.finish_and_crash();
    let mut query = Query { domain: guest.id, fs: 2, flags: QUERY_NEXT, ..Query::default() };
    crate::hypercall::log_op(LOG_OP_QUERY, &mut query).unwrap();
    assert_eq!((query.fs, query.offset), (5, Fs(5).init_arguments().offset));
    guest.journal(5).replay(&[(7, 11), (8, 12)]);
    guest.journal(1).replay(&[(7, 10), (8, 11)]);
    guest.journal(9).replay(&[]);
}

pub fn rounds_share_the_window_until_it_is_full() {
    let pools = host_info().window_frames / ROUND;
    let mut guest = Guest::start(|| {
        for id in 0..MAX_JOURNALS {
            Fs::open(id).write_and_commit(id.into()..u64::from(id) + 1).unwrap();
        }
    });
    guest.finish_and_crash();
    (0..pools).for_each(|id| _ = guest.journal(id as u32).recover(0, 0).unwrap());
    let waiting = crashed_with::<4>().journal(0);
    assert_eq!(waiting.recover(0, 0).err(), Some(Error::Busy));
    guest.journal(0).recover(RECOVER_PAUSE, 0).unwrap();
    waiting.replay_with(4, Some);
    (0..MAX_JOURNALS).for_each(|id| guest.journal(id).replay(&[(id.into(), id.into())]));
}
