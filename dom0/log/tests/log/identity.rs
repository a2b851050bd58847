//! Whose commits the log holds.

use fastrand::Rng;
use holdfast_log::recovery::Error;
use holdfast_log::{Hint, Log};
use holdfast_power::Image;

use crate::rig::*;

/// The log and two disks, after a cut. The first disk has a commit in the log.
fn after_a_cut() -> Vec<Image> {
    let host = Host::new(2);
    host.mount(1, settings()).fsync([5], 1, Hint::None);
    host.recording.images()
}

#[test]
fn another_disk_at_the_same_path_is_refused_and_the_commits_wait_for_the_right_one() {
    let host = Host::start(after_a_cut());
    assert!(matches!(host.recover_at(2, "1"), Err(Error::AnotherDisk(_))));
    assert_eq!(host.recover(2), [0; 0]);
    assert_eq!(host.recover_at(1, "renamed").unwrap(), [1]);
    assert_eq!(host.recover(1), [0; 0]);
}

#[test]
fn a_disk_that_was_mounted_elsewhere_or_put_back_is_refused() {
    for mounts in [0, 2] {
        let mut images = after_a_cut();
        images[1].write(0, &*first_block(1, mounts, true));
        let host = Host::start(images);
        assert!(matches!(host.recover_at(1, "1"), Err(Error::ChangedSince(_))));
        assert!(block_of(&host.image(1), 5) == *page(0));
    }
}

#[test]
fn neither_a_copy_nor_a_fresh_clone_takes_the_originals_commits() {
    for is_fresh in [false, true] {
        let mut images = after_a_cut();
        images[2] = if is_fresh { new_disk(1) } else { images[1].clone() };
        let host = Host::start(images);
        assert_eq!((host.recover(2), host.recover(1)), (vec![], vec![1]));
    }
}

#[test]
fn a_renamed_disk_leaves_nothing_in_the_log_wherever_the_power_was_cut() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.fsync([5], 1, Hint::None);
    guest.disk.finish();
    for moment in 0..=host.recording.now() {
        let after = Host::start(host.recording.cut(moment, &mut Rng::with_seed(1)).images);
        after.recover_at(1, "renamed").unwrap();
        assert!(after.log.session().survey().unwrap().streams.is_empty(), "{moment}");
        assert!(is_clean(&after.image(1)), "{moment}");
    }
}

#[test]
fn twins_are_told_apart_by_their_marks_or_paths_or_refused() {
    for (host, is_marking) in [(Host::new(2), true), (Host::unmarking(2), false)] {
        let mut images = host.recording.images();
        images[2] = images[1].clone();
        let host = Host::start(images);
        let twins = [1, 2].map(|it| host.mount(it, settings()));
        twins[0].fsync([5], 1, Hint::None);
        twins[1].fsync([5, 6], 2, Hint::None);
        let after = host.restart();
        assert_eq!((after.recover(2), after.recover(1)), (vec![2], vec![1]));

        let mut images = host.recording.images();
        images.push(images[2].clone());
        (images[1], images[2]) = (new_disk(8), new_disk(9));
        match Host::start(images).recover_at(3, "3") {
            Ok(blocks) => assert!(is_marking && blocks == [2]),
            Err(error) => assert!(!is_marking && matches!(error, Error::Ambiguous(_))),
        }
    }
}
