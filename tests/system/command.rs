//! The `holdfast` command, as an operator uses it in dom0.

use holdfast_tests::{Disk, Files, Script};

#[test]
fn an_operator_recovers_from_a_killed_device_model_and_a_failing_disk() {
    let (recovered, discarded) = (Disk::new(64), Disk::new(64));
    let files = Files::default().executable("session", include_str!("command.sh"));
    let lab = Script::lab().disk(&recovered).disk(&discarded).files(&files);
    let run = lab.run("/files/session").succeed();
    assert!(run.text().ends_with("Done\n"), "{}", run.text());

    assert_eq!(recovered.read("/second").unwrap(), b"first\nfirst\n");
    recovered.assert_consistent();
    assert_eq!(discarded.read("/lost"), None);
    assert_eq!(discarded.superblock("Filesystem state"), "not clean");
}
