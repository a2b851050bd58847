//! The moments in which the hypervisor has made a change, and the vCPU has yet to bring it to the log.

use holdfast_log::{Change, Commit, Hint, Journal};

use crate::rig::*;

fn commit(pages: &[(u64, u8)], releases: &[u64]) -> Change {
    let pages = pages.iter().map(|&(block, fill)| (block, page(fill), Hint::None)).collect();
    Change::Committed { fs: FS, commit: Commit { pages, releases: releases.into() } }
}

/// What the blocks are full of after a power cut and recovery.
fn after_cut<const N: usize>(host: &Host, blocks: [u64; N]) -> [u8; N] {
    let after = host.restart();
    after.recover(1);
    blocks.map(|block| block_of(&after.image(1), block)[0])
}

#[test]
fn write_to_a_freed_block_waits_until_the_commit_that_freed_it_is_durable() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.fsync([5, 6], 1, Hint::None);
    guest.begin_call(commit(&[(6, 2)], &[5]));
    guest.write(5, &page(9)).unwrap();
    assert_eq!(after_cut(&host, [5, 6]), [9, 2]);
}

#[test]
fn write_after_a_release_is_not_undone_by_the_write_before_it() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.fsync([5], 1, Hint::None);
    guest.write(5, &page(2)).unwrap();
    guest.begin_call(commit(&[], &[5]));
    guest.write(5, &page(3)).unwrap();
    guest.disk.take_change().and_then(|()| guest.disk.flush()).unwrap();
    assert_eq!((guest.read(5)[0], after_cut(&host, [5])), (3, [3]));
}

#[test]
fn write_to_a_newly_committed_block_is_read_back_and_stays_off_the_disk() {
    for fill in [1, 2] {
        let host = Host::new(1);
        let guest = host.mount(1, settings());
        guest.begin_call(commit(&[(5, 1)], &[]));
        guest.write(5, &page(fill)).unwrap();
        assert_eq!((guest.read(5)[0], block_of(&host.image(1), 5)[0]), (fill, 0));
        guest.disk.take_change().and_then(|()| guest.disk.flush()).unwrap();
        assert_eq!((guest.read(5)[0], after_cut(&host, [5])), (fill, [1]));
    }
}

#[test]
fn write_after_a_drop_lands_on_top_of_every_commit() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.commit([5], 1, Hint::None);
    guest.write(5, &page(2)).unwrap();
    guest.begin_call(Change::Dropped { fs: FS });
    // It may meet the end of the volume, and is then tried again, as every write is.
    guest.write(5, &page(3)).or_else(|_| guest.write(5, &page(3))).unwrap();
    guest.disk.take_change().and_then(|()| guest.disk.flush()).unwrap();
    assert_eq!(after_cut(&host, [5]), [3]);
}

#[test]
fn long_write_is_split_between_the_tuples_and_the_disk() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.commit([10, 265, 266, 600], 1, Hint::None);
    let mut passed = Vec::new();
    let pass = |part: std::ops::Range<u64>| {
        passed.push(part.start / 4096..part.end / 4096);
        Ok(())
    };
    guest.disk.write(10 * 4096..700 * 4096, None, pass).unwrap();
    assert_eq!(passed, [11..265, 267..600, 601..700]);
}

#[test]
fn last_commit_goes_home_when_its_guest_ends_or_hands_over() {
    let endings: [fn(&Guest); 2] =
        [|it| assert_eq!(it.disk.finish(), [FS]), |it| assert!(it.disk.settle(FS).unwrap())];
    for end in endings {
        let host = Host::new(1);
        let guest = host.mount(1, settings());
        guest.begin_call(commit(&[(5, 1)], &[]));
        end(&guest);
        assert!(block_of(&host.image(1), 5) == *page(1) && is_clean(&host.image(1)));
    }
}

#[test]
fn journal_that_opens_as_its_guest_ends_is_left_to_replay() {
    let guest = Host::new(1).mount(1, settings());
    guest.call(Change::Dropped { fs: FS });
    guest.begin_call(Change::Opened(JOURNAL));
    assert_eq!(guest.disk.finish(), []);
}

#[test]
fn commit_does_not_overtake_an_opening_that_the_log_has_failed() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.call(Change::Dropped { fs: FS });
    guest.disk.end_closed().unwrap();
    host.recording.fail_once(LOG, 0);
    guest.begin_call(Change::Opened(Journal { was_clean: false, ..JOURNAL }));
    assert!(guest.disk.take_change().is_err());
    guest.fsync([5], 1, Hint::None);
    assert_eq!(after_cut(&host, [5]), [1]);
}

#[test]
fn disk_has_its_commits_from_the_hypervisor_or_from_its_caller_and_never_both() {
    let host = Host::new(2);
    assert!(host.mount(1, settings()).disk.commit(FS, Commit::default()).is_err());
    assert!(host.mount_reporting(2, settings()).disk.take_change().is_err());
}
