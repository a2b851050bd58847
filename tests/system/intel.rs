//! The whole system on VT-x with EPT. Bochs is slow, so this is one run.

use holdfast_tests::verdicts::NO_PERIODIC_WRITEBACK;
use holdfast_tests::{Disk, Script};

#[test]
fn fsynced_file_survives_a_wild_write_and_a_panic() {
    let disk = Disk::new(64);
    let command = format!(
        "{NO_PERIODIC_WRITEBACK}
        grep -m1 -o GenuineIntel /proc/cpuinfo
        echo committed content >/data/f
        sync /data/f
        fault=/sys/kernel/holdfast_fault/wild_write
        echo 0 /data/f >$fault || echo denied
        cat $fault"
    );
    let script = Script::try_().flag("--cpu", "intel").timeout(3600);
    let run = script.disk(&disk).run(command).crash("panic").succeed();

    let text = run.text();
    let ["GenuineIntel", "denied", address] = text.lines().collect::<Vec<_>>()[..] else {
        panic!("{text}");
    };
    assert!(run.log("hypervisor.log").contains("VT-x"));
    assert_eq!(run.total("wild_writes"), 1);
    assert!(run.log("guest0.log").contains(address), "{}", run.log("guest0.log"));
    assert!(run.total("replayed_blocks") > 0);
    assert_eq!(disk.read("/f").unwrap(), b"committed content\n");
    disk.assert_consistent();
}
