//! What is written where, with each saving on and off.

use std::sync::Arc;
use std::time::Duration;

use holdfast_log::{BLOCK, Change, Commit, Hint, Journal, Settings};

use crate::rig::*;

/// The blocks that `work` writes to the log, and home.
fn cost(settings: Settings, work: impl Fn(&Guest)) -> (u64, u64) {
    let guest = Host::new(1).mount(1, settings);
    let before = guest.disk.traffic();
    work(&guest);
    let after = guest.disk.traffic();
    ((after.log_bytes - before.log_bytes) / 4096, (after.home_bytes - before.home_bytes) / 4096)
}

#[test]
fn small_changes_to_many_blocks_are_packed_into_one_page() {
    let work = |guest: &Guest| {
        guest.fsync(1..21, 1, Hint::None);
        let mut changed = [1; BLOCK];
        changed[500..628].fill(2);
        let pages = (1..21).map(|block| (block, Arc::new(changed), Hint::None)).collect();
        guest.make_commit(Commit { pages, releases: Vec::new() });
        guest.disk.sync().unwrap();
    };
    assert_eq!(cost(settings(), work), (21 + 1, 0));
    assert_eq!(cost(Settings { deltas: false, ..settings() }, work), (21 + 21, 0));
}

#[test]
fn new_blocks_skip_the_log_only_along_with_a_long_run() {
    assert_eq!(cost(settings(), |guest| guest.fsync(300..315, 1, Hint::New)), (16, 0));
    let work = |guest: &Guest| guest.fsync((100..200).chain(300..315), 1, Hint::New);
    assert_eq!(cost(settings(), work), (0, 115));
    assert_eq!(cost(Settings { write_once: false, ..settings() }, work), (116, 0));
}

#[test]
fn a_file_in_place_skips_the_log_unless_replay_would_undo_that() {
    assert_eq!(cost(settings(), |guest| guest.fsync([5, 9], 1, Hint::InPlace)), (0, 2));

    let host = Host::new(1);
    let guest = host.mount(1, settings());
    for (fill, hint) in [(1, Hint::InPlace), (2, Hint::None), (3, Hint::InPlace)] {
        guest.fsync([5], fill, hint);
        let after = host.restart();
        after.recover(1);
        assert!(block_of(&after.image(1), 5) == *page(fill));
    }
}

#[test]
fn write_back_costs_nothing_and_a_differing_write_counts_from_its_release() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.fsync([5, 6], 1, Hint::None);
    let before = guest.disk.traffic();
    guest.write(5, &page(1)).unwrap();
    guest.disk.write(6 * 4096 + 512..6 * 4096 + 1024, None, |_| panic!("it has a tuple")).unwrap();
    guest.disk.sync().unwrap();
    assert_eq!(guest.disk.traffic(), before);

    guest.release([5, 6]);
    guest.call(Change::Dropped { fs: FS });
    let content = guest.read(6);
    assert!(content[511..513] == [1, 0] && content[1023..1025] == [0, 1]);
    assert!(block_of(&host.image(1), 6) == content && block_of(&host.image(1), 5) == *page(1));
    assert_eq!(host.restart().recover(1), [0; 0]);
}

#[test]
fn a_commit_is_logged_unasked_and_the_next_waits_if_it_is_late() {
    let host = Host::new(1);
    let interval = Duration::from_millis(10);
    let guest = host.mount(1, Settings { is_logged: false, interval, ..settings() });
    let before = guest.disk.traffic();
    guest.commit([5], 1, Hint::None);
    while guest.disk.traffic() == before {
        std::thread::sleep(interval);
    }
    assert_eq!(host.restart().recover(1), [1]);

    // The failure makes the logger pause for a second.
    host.recording.fail_once(LOG, 0);
    guest.commit([6], 1, Hint::None);
    std::thread::sleep(2 * interval);
    guest.disk.catch_up(FS).or_else(|_| guest.disk.catch_up(FS)).unwrap();
    assert!(host.restart().recover(1)[0] > 0);
    let after = host.restart();
    after.recover(1);
    assert!(block_of(&after.image(1), 6) == *page(1));
}

#[test]
fn a_guest_that_does_not_flush_waits_in_each_commit() {
    for flushes in [true, false] {
        let guest = Host::new(1).mount(1, settings());
        guest.call(Change::Dropped { fs: FS });
        guest.call(Change::Opened(Journal { blocks: 9, was_clean: false, flushes, ..JOURNAL }));
        let before = guest.disk.traffic();
        guest.commit([5], 1, Hint::None);
        guest.disk.catch_up(FS).unwrap();
        assert_eq!(guest.disk.traffic() == before, flushes);
    }
}

#[test]
fn what_the_hypervisor_would_refuse_is_refused() {
    let guest = Host::new(1).mount_reporting(1, Settings { largest_commit: 3, ..settings() });
    for blocks in [BLOCKS..BLOCKS + 1, 1..5] {
        let pages = blocks.map(|block| (block, page(1), Hint::None)).collect();
        assert!(guest.disk.commit(FS, Commit { pages, releases: Vec::new() }).is_err());
    }
    for (offset, blocks) in [(512, 1), (BLOCKS * 4096, 1), (BLOCKS * 4096, 0), (u64::MAX, 1 << 60)]
    {
        let journal = Journal { fs: FS + 1, offset, blocks, was_clean: true, flushes: true };
        assert_eq!(guest.disk.open(journal).unwrap_err().kind(), std::io::ErrorKind::InvalidInput);
    }
}
