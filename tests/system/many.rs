//! Many guests: side by side, and one after another.

use holdfast_lab::{Lab, Target};
use holdfast_tests::verdicts::{NO_PERIODIC_WRITEBACK, assert_streamed};
use holdfast_tests::{Disk, Files, Script};
use serde_json::Value;

#[test]
fn eight_guests_on_two_cpus_all_crash_and_all_disks_are_right() {
    let disks = [(); 8].map(|()| Disk::new(64));
    // Each guest is crashed while its records are still being overwritten.
    let command = format!(
        "{NO_PERIODIC_WRITEBACK}
        mkfifo /tmp/ready
        holdfast-workload records /data/records 32 >/tmp/ready &
        read -r ready </tmp/ready
        holdfast-workload append /data/appended $((10 + GUEST)) >/dev/null
        kill -0 $!
        echo $GUEST"
    );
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
        assert_streamed(disk, "/appended", (10 + index as u64) << 12);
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

/// Starts the example guest again and again, with these settings, in which `$round` counts from 1.
fn assert_rounds_leave_no_memory_behind(rounds: u32, disk: &Disk, files: &Files, settings: &str) {
    let command = format!(
        r#"set -e
        ls | cpio -o -H newc 2>/dev/null | cat /boot/guest.cpio - >/tmp/guest.cpio
        options=$(cut -d' ' -f2- /proc/cmdline)
        holdfast info --json
        for round in $(seq {rounds}); do
            holdfast create /etc/holdfast/example.cfg 'disk=["/dev/lab/0,raw,xvda,rw"]' \
                'on_reboot="destroy"' {settings} >&2
            holdfast wait example --json
            holdfast info --json
        done"#
    );
    let run =
        Script::lab().disk(disk).files(files).run(command).timeout(900 + 30 * rounds).succeed();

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
}

#[test]
fn three_rounds_of_linux_crashing_leave_no_memory_behind() {
    let (disk, files) = (Disk::new(64), Files::default().file("round", ROUND));
    let settings = r#"'ramdisk="/tmp/guest.cpio"' \
        "cmdline='console=ttyS0 pci=noearly $options panic=-1 ENV=/round ROUND=$round'""#;
    assert_rounds_leave_no_memory_behind(3, &disk, &files, settings);
    assert_eq!(disk.read("/rounds").unwrap(), b"1\n2\n3\n");
    disk.assert_consistent();
}

/// Linux would take far longer to boot so often, so this guest is the tiny one.
#[test]
#[ignore = "slow: 200 rounds"]
fn two_hundred_rounds_of_crash_and_recovery_leave_no_memory_behind() {
    let built = Lab::open().unwrap().build("holdfast-tiny", Target::BareMetal).unwrap();
    let files = Files::default().file("tiny", std::fs::read(built.join("holdfast-tiny")).unwrap());
    let disk = Disk::blank(256);
    let settings = r#"'kernel="/files/tiny"' 'ramdisk="/etc/group"' memory=64"#;
    assert_rounds_leave_no_memory_behind(200, &disk, &files, settings);
    // A page's first word has its pattern from bit 16 up.
    for (number, block) in disk.bytes().chunks(4096).enumerate().take(300) {
        assert_eq!(u64::from_le_bytes(*block.first_chunk().unwrap()) >> 16, number as u64);
    }
}
