//! A disk says that it lacks commits, and how far it has got.

use std::sync::Arc;

use fastrand::Rng;
use holdfast_log::recovery::{self, Error, Refusal};
use holdfast_log::{BLOCK, Change, Commit, FileSystem, Hint, LoggedDisk};
use holdfast_power::{Image, Recording};

use crate::rig::*;

fn without_log(disk: &Image) -> Result<(), Error> {
    recovery::check_complete(&Recording::new(vec![disk.clone()]).disk(0), &[], &[])
}

fn has_mark(disk: &Image) -> bool {
    block_of(disk, 0)[2048..].windows(4).any(|it| it == b"mark")
}

/// A write of a block that is in the log forces a checkpoint, and leaves the superblock alone.
fn checkpoint(guest: &Guest, block: u64, fill: u8) {
    guest.fsync([block], fill, Hint::None);
    guest.release([block]);
    guest.write(block, &page(fill)).unwrap();
}

#[test]
fn at_every_cut_a_disk_that_lacks_a_commit_says_so_and_recovery_leaves_no_mark() {
    let (host, mut random) = (Host::new(1), Rng::with_seed(1));
    let start = host.recording.now();
    let guest = host.mount(1, settings());
    for fill in 1..=4 {
        guest.fsync([5], fill, Hint::None);
        host.recording.mark(fill.into());
        match fill {
            1 => checkpoint(&guest, 9, 9),
            2 => [true, false].map(|it| guest.write(0, &first_block(1, 1, it)).unwrap())[0],
            _ => guest.fsync(100..120, fill, Hint::New),
        }
    }
    guest.disk.finish();

    let mut refused = 0;
    for moment in (start..=host.recording.now()).flat_map(|it| [it; 4]) {
        let cut = host.recording.cut(moment, &mut random);
        let synced = cut.marks.last().copied().unwrap_or(0);
        let is_whole = |disk: &Image| u64::from(block_of(disk, 5)[0]) >= synced;
        let mut after = Host::start(cut.images);
        for _ in 0..3 {
            match without_log(&after.image(1)).as_ref().map_err(Error::refusal) {
                Err(Some(Refusal::Elsewhere(log))) if log.as_os_str() == "the log" => refused += 1,
                outcome => assert!(outcome.is_ok() && is_whole(&after.image(1)), "{moment}"),
            }
            after.recover(1);
            let disk = after.image(1);
            assert!(is_whole(&disk) && is_clean(&disk) && !has_mark(&disk), "{moment}");
            let moment = random.usize(..=after.recording.now());
            after = Host::start(after.recording.cut(moment, &mut random).images);
        }
    }
    assert!(refused > 100, "{refused}");
}

#[test]
fn the_guest_never_sees_the_mark_and_a_frozen_or_unmounted_disk_has_none() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    assert!(has_mark(&host.image(1)) && guest.read(0) == *first_block(1, 1, false));
    let mut sector = [1; 512];
    guest.disk.read(3584, &mut sector).unwrap();
    assert_eq!(sector, [0; 512]);

    guest.write(0, &first_block(1, 1, true)).unwrap();
    assert!(!has_mark(&host.image(1)));
    guest.write(0, &first_block(1, 1, false)).unwrap();
    assert!(has_mark(&host.image(1)));
    guest.call(Change::Dropped { fs: FS });
    guest.read(0);
    assert!(block_of(&host.image(1), 0) == *first_block(1, 1, false));
}

#[test]
fn a_snapshot_that_lacks_what_the_log_lacks_is_refused() {
    let changes: [fn(&Guest); 5] = [
        |guest| checkpoint(guest, 9, 2),
        |guest| guest.fsync(100..120, 2, Hint::New),
        |guest| guest.fsync([9], 2, Hint::InPlace),
        |guest| guest.write(9, &page(2)).unwrap(),
        |guest| [true, false].map(|it| guest.write(0, &first_block(1, 1, it)).unwrap())[0],
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let host = Host::new(1);
        let guest = host.mount(1, settings());
        guest.fsync([5], 1, Hint::None);
        let snapshot = host.image(1);
        change(&guest);
        guest.fsync([6], 1, Hint::None);

        let after = Host::start(vec![host.image(LOG), snapshot, host.image(1)]);
        let before = after.recording.now();
        for path in ["1", "elsewhere"] {
            let error = after.recover_at(1, path).unwrap_err();
            assert!(matches!(error.refusal(), Some(Refusal::OlderDisk(_))), "{index}");
        }
        assert_eq!(after.recording.now(), before);
        assert_eq!(after.recover_at(2, "1").unwrap().len(), 1);
    }
}

#[test]
fn a_snapshot_is_refused_even_if_it_was_frozen_or_no_commit_waits() {
    for is_frozen in [false, true] {
        let host = Host::new(1);
        let guest = host.mount(1, settings());
        guest.write(0, &first_block(1, 1, is_frozen)).unwrap();
        let snapshot = host.image(1);
        guest.write(0, &first_block(1, 1, false)).unwrap();
        checkpoint(&guest, 9, 2);

        let after = Host::start(vec![host.image(LOG), snapshot, host.image(1)]);
        assert!(after.recover_at(1, "1").is_err());
        assert_eq!(after.recover_at(2, "1").unwrap(), [0]);
        assert!(is_clean(&after.image(2)));
    }
}

#[test]
fn an_older_copy_of_the_log_is_refused() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.fsync([5], 1, Hint::None);
    let copy = host.image(LOG);
    checkpoint(&guest, 5, 2);
    let after = Host::start(vec![copy, host.image(1)]);
    let error = after.recover_at(1, "1").unwrap_err();
    assert!(matches!(error.refusal(), Some(Refusal::OlderLog(_))));
    // Callers may match every variant, so one more would keep them from compiling.
    match error {
        Error::Io(error) => assert!(error.to_string().starts_with("the log is an older copy")),
        Error::AnotherDisk(_) | Error::ChangedSince(_) | Error::Ambiguous(_) | Error::InUse(_) => {
            panic!("{error}")
        }
    }
}

#[test]
fn a_disk_whose_uuid_changes_while_it_is_mounted_is_recovered_at_every_cut() {
    for (host, is_marking) in [(Host::new(1), true), (Host::unmarking(1), false)] {
        let (guest, mut random) = (host.mount(1, settings()), Rng::with_seed(1));
        let pages = vec![(0, first_block(7, 1, false), Hint::None), (5, page(1), Hint::None)];
        guest.make_commit(Commit { pages, releases: Vec::new() });
        guest.disk.sync().unwrap();
        assert_eq!(has_mark(&host.image(1)), is_marking);
        let start = host.recording.now();
        guest.disk.finish();
        for moment in (start..=host.recording.now()).flat_map(|it| [it; 4]) {
            let after = Host::start(host.recording.cut(moment, &mut random).images);
            after.recover_at(1, if random.bool() { "1" } else { "moved" }).unwrap();
            let disk = after.image(1);
            assert!(is_clean(&disk) && block_of(&disk, 5) == *page(1), "{moment}");
            assert_eq!(block_of(&disk, 0)[1024 + 0x68], 7);
        }
    }
}

#[test]
fn a_disk_that_was_checked_while_no_commit_waited_loses_only_its_mark() {
    let host = Host::new(1);
    let _guest = host.mount(1, settings());
    let mut images = host.recording.images();
    images[1].write(0, &first_block(1, 9, true)[..2048]);
    assert!(has_mark(&images[1]));
    let after = Host::start(images);
    assert_eq!((after.recover(1), after.recover(1)), (vec![0], vec![]));
    assert!(block_of(&after.image(1), 0) == *first_block(1, 9, true));
}

#[test]
fn any_partition_table_is_read_to_its_end() {
    let mut random = Rng::with_seed(1);
    for _ in 0..300 {
        let mut disk = Image::blank(16 * BLOCK as u64);
        for sector in 0..16 {
            let mut bytes = [0; 512];
            bytes.fill_with(|| [0, 0, 0, 0, 0, 1, 5, 0xff][random.usize(..8)]);
            bytes[..8].copy_from_slice(b"EFI PART");
            bytes[510..].copy_from_slice(&[0x55, 0xaa]);
            disk.write(sector * 512, &bytes);
        }
        assert!(FileSystem::all_on(&Recording::new(vec![disk]).disk(0)).unwrap().is_empty());
    }
}

#[test]
fn giving_up_removes_the_mark_and_nothing_else() {
    let host = Host::new(1);
    let _guest = host.mount(1, settings());
    assert!(has_mark(&host.image(1)));
    let recording = Recording::new(vec![host.image(1)]);
    let disk = recording.disk(0);
    FileSystem::all_on(&disk).unwrap()[0].unmark(Arc::new(disk)).unwrap();
    assert!(block_of(&recording.images()[0], 0) == *first_block(1, 1, false));
}

/// A file system that is not clean, and has blocks of 1 or 2 KiB. They hold what looks like a mark.
fn with_small_blocks(log_block_size: u8) -> Image {
    let host = Host::new(1);
    let _guest = host.mount(1, settings());
    let mut image = host.image(1);
    assert!(has_mark(&image));
    image.write(LOG_BLOCK_SIZE as u64, &[log_block_size]);
    image
}

#[test]
fn a_file_system_with_small_blocks_is_found_but_no_mark_is_read_or_written_there() {
    for image in [0, 1].map(with_small_blocks) {
        let recording = Recording::new(vec![image]);
        let (disk, before) = (Arc::new(recording.disk(0)), recording.now());
        let found = FileSystem::all_on(&*disk).unwrap().remove(0);
        assert!(!found.is_clean() && !found.has_mark());
        assert!(found.give_up(disk.clone()).is_err() && found.unmark(disk).is_err());
        assert_eq!(recording.now(), before);
    }
}

#[test]
fn a_journal_on_a_file_system_with_small_blocks_leaves_no_mark() {
    let mut image = new_disk(1);
    image.write(LOG_BLOCK_SIZE as u64, &[0]);
    image.write(2048, &[7; 2048]);
    let host = Host::start(vec![Host::new(0).image(LOG), image.clone()]);
    let (log, home) = (host.log.clone(), host.recording.disk(1));
    let disk = LoggedDisk::new(
        settings(),
        Arc::new(home.clone()),
        move || Box::new(log.session()),
        |_| {},
    );
    let guest = Guest::open(disk, home);
    guest.fsync([5], 1, Hint::None);
    assert!(block_of(&host.image(1), 0) == block_of(&image, 0));
    assert!(guest.read(0) == block_of(&image, 0));
}
