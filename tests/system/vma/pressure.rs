//! Too little memory, in the guest or in the hypervisor.

use holdfast_tests::{Disk, Files, Script};

use holdfast_tests::verdicts::{
    assert_churned, assert_quiet, assert_streamed, last_number, log_blocks,
};

#[test]
fn writers_outgrow_their_cgroup_and_their_guest() {
    let disk = Disk::new(640);
    let log = log_blocks(&disk);
    // The cgroup is far smaller than the journal may grow, so reclaim must get its pages released.
    let command = "set -e
        mount -t cgroup2 none /mnt
        echo +memory > /mnt/cgroup.subtree_control
        mkdir /mnt/small; echo 12M > /mnt/small/memory.max; echo $$ > /mnt/small/cgroup.procs
        for n in 1 2 3 4 5 6 7 8; do holdfast-workload stream /data/small$n 3; sync; done
        echo $$ > /mnt/cgroup.procs
        holdfast-workload stream /data/large 512";
    let run = Script::try_().disk(&disk).flag("--memory", "128").run(command).succeed();
    assert_quiet(&run);
    (1..=8).for_each(|n| assert_streamed(&disk, &format!("/small{n}"), 3 << 20));
    assert_streamed(&disk, "/large", 512 << 20);
    disk.assert_consistent();
    assert!(log_blocks(&disk) == log);
}

/// Runs `guest` in the example guest, with these settings, and `dom0` once it has ended. In the
/// guest nothing is written back in the background, so only checkpoints empty its journals.
fn script_with_guest(settings: &str, guest: &str, dom0: &str) -> (Script, Files) {
    let init = format!(
        "#!/bin/sh
        . /etc/early
        load virtio_blk crc32c_generic crc16 mbcache holdfast_guest jbd2 ext4
        cd /proc/sys/vm
        echo 0 > dirty_writeback_centisecs; echo 80 > dirty_ratio; echo 70 > dirty_background_ratio
        {guest}
        echo finished; exec sleep 1000"
    );
    let command = format!(
        "set -e
        (cat /boot/guest.cpio; echo init | cpio -o -H newc) > /tmp/guest.cpio
        holdfast create /etc/holdfast/example.cfg 'ramdisk=\"/tmp/guest.cpio\"' {settings}
        console=/var/log/holdfast/example.console
        until grep -q -e finished -e panic $console; do sleep 0.5; done
        grep -q finished $console || cat $console >&2
        {dom0}"
    );
    let files = Files::default().executable("init", init);
    (Script::lab().files(&files).run(command), files)
}

#[test]
fn idle_guest_checkpoints_when_the_hypervisor_runs_short() {
    let disk = Disk::new(64);
    let guest = "mount -t ext4 -o data=vma /dev/vda /data
        holdfast-workload stream /data/f 12; sync /data/f";
    let dom0 = r#"
        pages() { holdfast journal --json | grep -o '"pages": *[0-9]*' | tr -dc '0-9\n'; }
        pages
        # The hypervisor runs short when it is asked for a guest that fits only after a checkpoint.
        free=$(holdfast info --json | grep -o '"free_memory_mb": *[0-9]*' | tr -dc 0-9)
        holdfast create -p /etc/holdfast/example.cfg 'name="large"' memory=$((free + 1)) >&2
        for attempt in $(seq 120); do [ $(pages) != 0 ] || break; sleep 0.5; done
        pages
        holdfast destroy large >&2; holdfast destroy example >&2"#;
    let (script, _files) = script_with_guest(r#"'disk=["/dev/lab/0,raw,xvda,rw"]'"#, guest, dom0);
    let run = script.disk(&disk).succeed();
    let pages: Vec<u64> = run.text().lines().map(|line| line.parse().unwrap()).collect();
    assert!(matches!(pages[..], [before, 0] if before > 12 * 256), "{pages:?}");
    assert_streamed(&disk, "/f", 12 << 20);
    disk.assert_consistent();
}

/// The two fill the guest's limit between them, so the hypervisor refuses commits.
#[test]
fn file_systems_that_share_little_journal_memory_lose_nothing() {
    let (first, second) = (Disk::new(64), Disk::new(64));
    // One that needed a check before the mount still needs it after the replay.
    second.edit("ssv state 0");
    let guest = "mount -t ext4 -o data=vma /dev/vda /data
        mount -t ext4 -o data=vma /dev/vdb /mnt
        (holdfast-workload stream /mnt/f 24; sync /mnt/f) &
        holdfast-workload stream /data/f 8
        echo synced $(holdfast-workload churn /data/churn 4 400 | tail -n 1); wait";
    let dom0 = "holdfast destroy example >&2; grep synced $console | tr -dc '0-9\\n'";
    let settings =
        r#"journal_memory=4 'disk=["/dev/lab/0,raw,xvda,rw", "/dev/lab/1,raw,xvdb,rw"]'"#;
    let (script, _files) = script_with_guest(settings, guest, dom0);
    let run = script.disk(&first).disk(&second).succeed();
    assert_streamed(&first, "/f", 8 << 20);
    assert_churned(&first, "churn", 4, last_number(&run.text()));
    assert_streamed(&second, "/f", 24 << 20);
    first.assert_consistent();
    assert_eq!(second.superblock("Filesystem state"), "not clean");
    assert_eq!(second.e2fsck(&["-fn"]).0, 0);
}
