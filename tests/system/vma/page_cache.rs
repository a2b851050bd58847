//! Committed pages that are reached other than by `write`: as links, by pins, by a disk and by tools.

use std::fs;

use holdfast_lab::Target;
use holdfast_tests::verdicts::{NO_PERIODIC_WRITEBACK, assert_quiet};
use holdfast_tests::{Disk, Files, Script, lab};

/// Runs `command` in a guest of `memory` MB, which has `./probe` and `./tune2fs`, and crashes it.
fn crash_after(disk: &Disk, memory: &str, command: &str) {
    let probe = lab().build("holdfast-probe", Target::Linux).unwrap().join("holdfast-probe");
    let files = Files::default().executable("probe", fs::read(probe).unwrap());
    let files = files.host_program("/sbin/tune2fs");
    let command = format!("{NO_PERIODIC_WRITEBACK}; {command}; echo finished");
    let script = Script::try_().disk(disk).files(&files).flag("--memory", memory).run(command);
    let run = script.crash("panic").timeout(400).succeed();
    assert!(run.text().ends_with("finished\n"), "{}\n{}", run.text(), run.stderr);
    assert_eq!(run.total("wild_writes"), 0);
    assert_quiet(&run);
    disk.assert_consistent();
}

#[test]
fn links_shifts_pins_and_direct_reads_lose_nothing() {
    let disk = Disk::used(128, 20_000, &[]);
    let command = r#"
        for length in 1 59 60 61 4095; do
            target=$(printf %0${length}d 0)
            ln -s $target /data/link$length; sync /data
            [ $(readlink /data/link$length) = $target ]
        done
        ./probe shift /data
        ./probe store-late /data
        ./probe read-direct /data/direct /dev/vda
        ./probe write-pinned /data/pinned 16"#;
    // In a smaller guest, writeback would journal the pinned pages again before the sync.
    crash_after(&disk, "256", command);

    assert!(disk.bytes().ends_with(&disk.read("/direct").unwrap()));
    for path in ["/mapped", "/unmapped"] {
        assert!(disk.read(path).unwrap().starts_with(b"WILDWILDA"), "{path} lost its late store");
    }
    let pinned = disk.read("/pinned").unwrap();
    assert_eq!(pinned.iter().filter(|&&byte| byte == b'B').count(), 16 << 20);
}

#[test]
fn writes_around_the_journal_meet_no_commit() {
    // With two block groups, the superblock has a backup.
    let disk = Disk::new(200);
    let command = r#"
        head -c 32768 /dev/zero | tr '\0' A > /data/zeroed
        fsfreeze --freeze /data; fsfreeze --unfreeze /data
        ./tune2fs -L label /dev/vda; sync /data
        timeout -s KILL 20 ./tune2fs -c 50 /dev/vda
        echo 32 > /sys/fs/ext4/vda/extent_max_zeroout_kb
        ./probe zero-and-write /data/zeroed"#;
    crash_after(&disk, "128", command);

    assert_eq!(disk.superblock("Filesystem volume name"), "label");
    let mut bytes = disk.read("/zeroed").unwrap();
    bytes.dedup();
    assert!(matches!(&bytes[..], b"A" | b"\0" | b"\0B\0"), "the file never held {bytes:?}");
}

#[test]
fn direct_reads_into_a_mapping_beside_streams_do_not_deadlock() {
    let disk = Disk::new(512);
    crash_after(&disk, "128", "./probe read-direct-beside-streams /data /dev/vda 200");
    assert_eq!(disk.read("/second").unwrap().len(), 200 << 20);
}
