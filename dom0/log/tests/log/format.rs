//! The log's bytes: as the manual has them, torn, and damaged.

use std::ops::Range;

use holdfast_log::{Commit, Hint, Log, OpenError, SMALLEST_LOG};
use holdfast_power::{Image, Recording};
use xxhash_rust::xxh64::xxh64;

use crate::rig::*;

fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|it| it.to_le_bytes()).collect()
}

/// A log with one group that wraps, put together by `docs/log-format.md` alone.
fn by_the_manual(version: u64) -> Image {
    let (id, capacity) = (77, SMALLEST_LOG - 8192);
    let tail = 3 * capacity - 4096;
    let record = |number: u64, kind: u64, payload: &[u8]| {
        [&words(&[42, number, kind | (payload.len() as u64) << 32]), payload].concat()
    };
    let label = [&words(&[0, BLOCKS, 1]), &first_block(1, 0, true)[1024..2048], b"1"].concat();
    let whole = [&words(&[5])[..], &[1, 0x80, 0, 0, 0, 0x10], &[3; 4096]].concat();
    let delta = [&words(&[5])[..], &[1, 0, 2, 0, 3, 0], b"new"].concat();
    let payload = [record(6, 1, &label), record(6, 2, &whole), record(7, 2, &delta)].concat();
    let checked = [words(&[tail, payload.len() as u64]), payload].concat();
    let group = [&b"HFgroup\0"[..], &words(&[xxh64(&checked, id)]), &checked].concat();
    let header =
        [&b"Holdfast's log\n\0"[..], &words(&[version, id, capacity, tail, tail + 8192])].concat();
    let header = [&header[..], &words(&[xxh64(&header, 0)])].concat();

    let mut log = Image::blank(SMALLEST_LOG);
    [0, 4096].iter().for_each(|&at| log.write(at, &header));
    log.write(SMALLEST_LOG - 4096, &group[..4096]);
    log.write(8192, &group[4096..]);
    log
}

#[test]
fn format_1_is_read_as_the_manual_gives_it() {
    let host = Host::start(vec![by_the_manual(1), new_disk(1)]);
    assert_eq!(host.recover(1), [1]);
    assert_eq!(block_of(&host.image(1), 5)[..7], *b"\x03\x03new\x03\x03");
}

#[test]
fn what_is_no_log_of_ours_is_refused_and_left_alone() {
    let mut ext4 = Image::blank(SMALLEST_LOG);
    ext4.write(0, &*first_block(1, 0, true));
    let mut shrunk = by_the_manual(1);
    shrunk.size -= 1;
    for (image, cause) in [
        (ext4, "not a Holdfast log"),
        (Image::blank(1 << 20), "at least 32 MiB"),
        (by_the_manual(2), "format 2"),
        (shrunk, "has shrunk"),
    ] {
        let recording = Recording::new(vec![image]);
        let error = holdfast_log::SharedLog::open(Box::new(recording.disk(LOG))).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(recording.flushes().len(), recording.now());
    }
}

/// A log with so many commits of one page each, and the pages at which its groups start.
fn with_commits(commits: u8) -> (Vec<Image>, Vec<u64>) {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    for fill in 1..=commits {
        let mut content = [0; 4096];
        content[0] = fill;
        let pages = vec![(5, content.into(), Hint::None)];
        guest.make_commit(Commit { pages, releases: Vec::new() });
        guest.disk.sync().unwrap();
    }
    (host.recording.images(), groups(&host.image(LOG)))
}

fn is_damaged(images: &[Image], bytes: Range<u64>, fill: u8) -> bool {
    let mut images = images.to_vec();
    images[LOG].write(bytes.start, &vec![fill; (bytes.end - bytes.start) as usize]);
    matches!(Host::try_start(images), Err(OpenError::Damaged(_)))
}

#[test]
fn a_log_that_is_overwritten_from_any_group_to_its_end_is_damaged() {
    let (images, groups) = with_commits(40);
    for page in [groups[0], groups[20], groups[groups.len() - 2], groups[groups.len() - 1]] {
        for (skip, fill) in [(0, 0), (40, 0), (0, 0xff)] {
            assert!(is_damaged(&images, page * 4096 + skip..SMALLEST_LOG, fill), "{page}");
        }
    }
}

#[test]
fn the_same_holds_all_round_the_ring() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    for fill in 1..=24 {
        guest.fsync(1..500, fill, Hint::None);
        let images = host.recording.images();
        let position = |page: &u64| {
            u64::from_le_bytes(block_of(&images[LOG], *page)[16..24].try_into().unwrap())
        };
        let last = groups(&images[LOG]).into_iter().max_by_key(position).unwrap();
        // Of a group that wraps, that takes only the start, as a torn write can.
        let wraps = (last + 502) * 4096 > SMALLEST_LOG;
        assert!(wraps || is_damaged(&images, last * 4096..SMALLEST_LOG, 0), "{fill}");
    }
}

#[test]
fn a_hole_passes_for_a_torn_tail_only_within_the_last_32_groups() {
    for commits in 60..=92 {
        let (images, groups) = with_commits(commits);
        let hole = groups[groups.len() - 33] * 4096..(groups[groups.len() - 1] + 1) * 4096;
        assert!(is_damaged(&images, hole, 0), "{commits}");
    }
}

#[test]
fn a_log_that_was_closed_in_order_has_no_torn_tail() {
    let (images, groups) = with_commits(3);
    let host = Host::start(images);
    host.log.rest().unwrap();
    let last = groups[groups.len() - 1] * 4096;
    assert!(is_damaged(&host.recording.images(), last..last + 4096, 0));
}

#[test]
fn no_power_cut_passes_for_damage() {
    let (host, mut random) = (Host::new(1), fastrand::Rng::with_seed(1));
    let guest = host.mount(1, settings());
    let start = host.recording.now();
    (1..=70).for_each(|fill| guest.fsync([5], fill, Hint::None));
    (1..=3).for_each(|fill| guest.fsync(1..900, fill, Hint::None));
    for moment in host.recording.flushes().into_iter().filter(|&it| it > start) {
        (0..4).for_each(|_| drop(Host::start(host.recording.cut(moment, &mut random).images)));
    }
}

#[test]
fn a_commit_costs_one_flush() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    let before = host.recording.flushes().len();
    (1..=100).for_each(|fill| guest.fsync([5], fill, Hint::None));
    assert_eq!(host.recording.flushes().len() - before, 100);
}

#[test]
fn a_bad_last_group_is_a_torn_tail_and_any_earlier_one_is_damage() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    (1..4).for_each(|block| guest.fsync([block], 0, Hint::None));
    let spoilt = |pages: &[u64]| {
        let mut images = host.recording.images();
        pages.iter().for_each(|page| images[LOG].write(page * 4096 + 40, b"bad"));
        images
    };
    let last = (2..).take_while(|&it| block_of(&host.image(LOG), it) != [0; 4096]).last().unwrap();
    assert_eq!(Host::start(spoilt(&[last])).recover(1), [2]);
    for copy in [0, 1] {
        assert_eq!(Host::start(spoilt(&[copy])).recover(1), [3]);
    }
    for (pages, at) in
        [(&[last - 1][..], last - 1), (&[last - 2, last - 1], last - 2), (&[0, 1], 0)]
    {
        let error = Host::try_start(spoilt(pages)).err().unwrap();
        assert!(matches!(error, OpenError::Damaged(byte) if byte == at * 4096), "{error}");

        let recording = Recording::new(spoilt(pages));
        holdfast_log::wipe(Box::new(recording.disk(LOG))).unwrap();
        assert!(Host::start(recording.images()).log.session().survey().unwrap().streams.is_empty());
    }
}
