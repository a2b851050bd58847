//! The `holdfast` command, as an operator uses it in dom0.

use std::fs;

use holdfast_lab::{Lab, Target};
use holdfast_tests::{Disk, Files, Script};

#[test]
fn an_operator_recovers_from_a_killed_device_model_and_a_failing_disk() {
    let probe = Lab::open().unwrap().build("holdfast-probe", Target::Linux).unwrap();
    let files = Files::default()
        .executable("session", include_str!("command.sh"))
        .executable("probe", fs::read(probe.join("holdfast-probe")).unwrap())
        .host_program("/usr/bin/script");
    let disks = [32; 5].map(Disk::new);
    let run =
        disks.iter().fold(Script::lab(), Script::disk).files(&files).run("./session").succeed();
    let [recovered, discarded, ..] = &disks;
    assert!(run.text().ends_with("Done\n"), "{}", run.text());

    assert_eq!(recovered.read("/second").unwrap(), b"first\nfirst\n");
    recovered.assert_consistent();
    assert_eq!(discarded.read("/lost"), None);
    assert_eq!(discarded.superblock("Filesystem state"), "not clean");
}
