//! The `holdfast` command, as an operator uses it in dom0.

use std::fs;

use holdfast_lab::{Lab, Target};
use holdfast_tests::{Disk, Files, Run, Script};

/// `1: hlt; jmp 1b`
const HALT: &[u8] = &[0xf4, 0xeb, 0xfd];

#[must_use = "the logs are kept only while this is"]
fn session(script: &str, files: Files, disks: &[Disk]) -> Run {
    session_on(Script::lab(), script, files, disks)
}

#[must_use = "the logs are kept only while this is"]
fn session_on(host: Script, script: &str, files: Files, disks: &[Disk]) -> Run {
    let files = files
        .file("prelude", include_str!("prelude.sh"))
        .executable("session", script)
        .host_program("/usr/bin/script");
    let run = disks
        .iter()
        .fold(host, Script::disk)
        .files(&files)
        .run("./session")
        .timeout(1200)
        .succeed();
    assert!(run.text().ends_with("Done\n"), "{}", run.text());
    run
}

/// A Multiboot kernel that is nothing but this 32-bit code.
fn kernel(code: &[u8]) -> Vec<u8> {
    const MAGIC: u32 = 0x1bad_b002;
    const HAS_ADDRESSES: u32 = 1 << 16;
    const BASE: u32 = 1 << 20;
    let checksum = (MAGIC + HAS_ADDRESSES).wrapping_neg();
    let header = [MAGIC, HAS_ADDRESSES, checksum, BASE, BASE, 0, 0, BASE + 32];
    [header.map(u32::to_le_bytes).as_flattened(), code].concat()
}

#[test]
fn an_operator_recovers_from_a_killed_device_model_and_a_failing_disk() {
    let probe = Lab::open().unwrap().build("holdfast-probe", Target::Linux).unwrap();
    let files =
        Files::default().executable("probe", fs::read(probe.join("holdfast-probe")).unwrap());
    let disks = [32; 5].map(Disk::new);
    let _run = session(include_str!("recovery.sh"), files, &disks);

    let [recovered, discarded, ..] = &disks;
    assert_eq!(recovered.read("/second").unwrap(), b"first\nfirst\n");
    recovered.assert_consistent();
    assert_eq!(discarded.read("/lost"), None);
    assert_eq!(discarded.superblock("Filesystem state"), "not clean");
}

#[test]
fn guests_start_talk_restart_and_are_drained_without_an_operator() {
    let files = Files::default()
        .file("exit-42", kernel(&[0xb0, 42, 0xe6, 0xf4])) // mov al, 42; out 0xf4, al
        .file("fault", kernel(&[0x0f, 0x0b])) // ud2
        .file("halt", kernel(HALT));
    let disks = [32; 2].map(Disk::new);
    let _run = session(include_str!("lifecycle.sh"), files, &disks);

    let sent: String = (1..=100_000).map(|number| format!("{number}\n")).collect();
    assert!(disks[0].read("/received").unwrap() == sent.as_bytes());
    assert_eq!(disks[0].read("/second").unwrap(), b"second\n");
    for disk in &disks {
        assert_eq!(disk.read("/kept").unwrap(), b"unsynced\n");
        disk.assert_consistent();
    }
}

#[test]
fn discards_free_a_thin_volume_and_journals_make_room_for_a_guest() {
    const MODULES: [&str; 5] =
        ["libcrc32c", "dm-bufio", "dm-bio-prison", "dm-persistent-data", "dm-thin-pool"];
    let lab = Lab::open().unwrap();
    let modules = lab.stock_modules(&lab.kernel().unwrap(), &MODULES).unwrap();
    let tiny = lab.build("holdfast-tiny", Target::BareMetal).unwrap().join("holdfast-tiny");
    let files =
        MODULES.iter().map(|name| format!("{name}.ko")).fold(Files::default(), |all, name| {
            all.file(&name, fs::read(modules.join(&name)).unwrap())
        });
    let files = files
        .file("tiny", fs::read(tiny).unwrap())
        .file("halt", kernel(HALT))
        .host_program("/sbin/dmsetup");
    let disks = [Disk::new(128), Disk::blank(32), Disk::blank(256)];
    // One guest takes all that is free, and that has to be zeroed at each start.
    let host = Script::lab().flag("--host-memory", "832").flag("--dom0-memory", "512");
    let _run = session_on(host, include_str!("space.sh"), files, &disks);

    assert_eq!(disks[0].read("/third").unwrap().len(), 24 << 20);
    disks[0].assert_consistent();
}
