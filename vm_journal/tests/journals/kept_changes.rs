//! A disk that keeps each change until dom0 has taken it.

use guest_abi::control::{WATCH_KEEP_CHANGES, Watch};
use vm_journal::{Block, Error, FsId, Journals, Place};

use crate::machine::{DISK, Entry, Machine, commit_of, init};

const FS: FsId = FsId(0);

/// Its journal is open, and dom0 has yet to hear of that.
fn opened() -> (Journals, Machine) {
    let (mut journals, mut machine) = (Journals::new(100, 1), Machine::new(10, 100));
    journals.add_disk(&DISK).unwrap();
    let watch = Watch { domain: 0, disk: DISK.disk, flags: WATCH_KEEP_CHANGES, largest_commit: 9 };
    journals.watch_disk(&watch).unwrap();
    journals.init(&mut machine, &init(0, 0)).unwrap();
    (journals, machine)
}

fn take(journals: &mut Journals) {
    let number = journals.kept(DISK.disk).unwrap().change().number;
    journals.take_change(DISK.disk, number).unwrap();
    assert_eq!(journals.take_change(DISK.disk, number), Err(Error::BadState));
}

#[test]
fn nothing_changes_while_a_change_is_kept() {
    let (mut journals, mut machine) = opened();
    let mut commit = commit_of(&[Entry { block: 3, page: 1, copy: false }], &[]);
    assert_eq!(journals.commit_and_keep(&mut machine, FS, &mut commit), Err(Error::Again));
    assert_eq!(journals.init(&mut machine, &init(1, 5)), Err(Error::Again));
    assert_eq!(journals.cleanup(&mut machine, FS), Err(Error::Again));
    assert_eq!((journals.count(), journals.charged()), (1, 0));

    take(&mut journals);
    journals.commit_and_keep(&mut machine, FS, &mut commit).unwrap();
    assert_eq!(journals.kept(DISK.disk).unwrap().protect(0).map(|entry| entry.block), Some(3));
    assert!(matches!(journals.view(FS).unwrap().find(Block(3)), Some(Place::Guest(_))));
}

#[test]
fn failed_commit_is_not_kept_and_is_no_revision() {
    let (mut journals, mut machine) = opened();
    take(&mut journals);
    let revision = journals.view(FS).unwrap().revision();
    let mut commit = commit_of(&[Entry { block: u64::MAX, page: 1, copy: false }], &[]);
    assert_eq!(journals.commit_and_keep(&mut machine, FS, &mut commit), Err(Error::BadBlock));
    assert!(journals.kept(DISK.disk).is_none());
    assert_eq!(journals.view(FS).unwrap().revision(), revision);
}

#[test]
fn acknowledged_round_is_a_revision() {
    let (mut journals, mut machine) = opened();
    take(&mut journals);
    let mut commit = commit_of(&[Entry { block: 3, page: 1, copy: true }], &[]);
    journals.commit_and_keep(&mut machine, FS, &mut commit).unwrap();
    journals.hand_over(&mut machine, FS).unwrap();
    let revision = journals.view(FS).unwrap().revision();
    let round = journals.begin_round(FS).unwrap();
    journals.acknowledge(&mut machine, FS, round.number, |_, frame| frame).unwrap();
    let view = journals.view(FS).unwrap();
    assert!(view.revision() > revision && view.find(Block(3)).is_none());
}
