//! Many guests: side by side, and one after another.

use holdfast_tests::{Disk, Files, Script};
use holdfast_workload::stream;
use serde_json::Value;

#[test]
fn eight_guests_on_two_cpus_all_crash_and_all_disks_are_right() {
    let disks = [(); 8].map(|()| Disk::new(64));
    // Each guest is crashed while its records are still being overwritten.
    let command = "set -e
        echo 0 >/proc/sys/vm/dirty_writeback_centisecs
        mkfifo /tmp/ready
        holdfast-workload records /data/records 32 >/tmp/ready &
        read -r ready </tmp/ready
        holdfast-workload append /data/appended $((10 + GUEST)) >/dev/null
        kill -0 $!
        echo $GUEST";
    let script = disks.iter().fold(Script::try_(), Script::disk).timeout(3600);
    let script = script.flag("--cpus", "2").flag("--memory", "128");
    let run = script.run(command).crash("panic").succeed();

    assert!(run.log("hypervisor.log").contains("2 CPU(s)"));
    let mut finished: Vec<usize> = run.text().lines().map(|it| it.parse().unwrap()).collect();
    finished.sort();
    assert_eq!(finished, Vec::from_iter(0..disks.len()));
    for (index, disk) in disks.iter().enumerate() {
        let report = &run.totals()["guests"][index];
        assert!(report["crashed"] == true && report["replayed_blocks"].as_u64() > Some(0));
        disk.assert_consistent();
        let (appended, bytes) = (disk.read("/appended").unwrap(), (10 + index as u64) << 12);
        assert_eq!((appended.len() as u64, stream::intact_bytes(&appended[..])), (bytes, bytes));
        let records = disk.read("/records").unwrap();
        assert_eq!(records.len(), 32 * holdfast_workload::records::RECORD_SIZE);
        assert!(holdfast_workload::records::torn(&records) <= 1);
    }
}

/// The example guest's shell reads this as it starts. The rounds take turns among three crashes.
const ROUND: &str = r#"
    echo 0 >/proc/sys/vm/dirty_writeback_centisecs
    echo "$ROUND" >>/data/rounds
    holdfast-workload stream "/data/stream$ROUND" 1 && mv "/data/stream$ROUND" /data/stream
    sync /data/rounds /data
    echo rewritten >>/data/stream
    case $((ROUND % 3)) in
    0) echo c >/proc/sysrq-trigger ;;
    1) echo triple-fault >/sys/kernel/holdfast_fault/crash ;;
    2) poweroff -nf ;;
    esac"#;

fn rounds_leave_no_memory_behind(rounds: u32) {
    let disk = Disk::new(64);
    let files = Files::default().file("round", ROUND);
    let command = format!(
        r#"set -e
        echo round | cpio -o -H newc 2>/dev/null | cat /boot/guest.cpio - >/tmp/guest.cpio
        options=$(cut -d' ' -f2- /proc/cmdline)
        holdfast info --json
        for round in $(seq {rounds}); do
            holdfast create /etc/holdfast/example.cfg 'disk=["/dev/lab/0,raw,xvda,rw"]' \
                'ramdisk="/tmp/guest.cpio"' 'on_reboot="destroy"' \
                "cmdline=\"console=ttyS0 pci=noearly $options ENV=/round ROUND=$round\"" >&2
            holdfast wait example --json
            holdfast info --json
        done"#
    );
    let run = Script::lab().disk(&disk).files(&files).run(command).timeout(900 + 120 * rounds);
    let run = run.succeed();

    let printed = serde_json::Deserializer::from_slice(&run.stdout).into_iter::<Value>();
    let printed: Vec<Value> = printed.map(Result::unwrap).collect();
    let memory = |info: &Value| ["free_pages", "heap_bytes"].map(|key| info[key].as_u64().unwrap());
    assert_eq!(printed.len(), 1 + 2 * rounds as usize);
    for round in printed[1..].chunks(2) {
        let (report, info) = (&round[0], &round[1]);
        assert!(
            report["crashed"] == true && report["replayed_blocks"].as_u64() > Some(256),
            "{report}"
        );
        assert_eq!(memory(info), memory(&printed[0]), "after {report}");
    }
    let expected: String = (1..=rounds).map(|round| format!("{round}\n")).collect();
    assert_eq!(disk.read("/rounds").unwrap(), expected.as_bytes());
    disk.assert_consistent();
}

#[test]
fn three_rounds_of_crash_and_recovery_leave_no_memory_behind() {
    rounds_leave_no_memory_behind(3);
}

#[test]
#[ignore = "slow: boots Linux 200 times"]
fn two_hundred_rounds_of_crash_and_recovery_leave_no_memory_behind() {
    rounds_leave_no_memory_behind(200);
}
