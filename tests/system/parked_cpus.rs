//! Journals are replayed whichever CPUs dom0's Linux leaves unused.

use std::fs;

use holdfast_lab::{Lab, Target};
use holdfast_tests::{Disk, Files, Script};

/// Crashes a guest and replays its journal on each CPU in turn, so that each has read the window.
const REPLAY_ON_EACH_CPU: &str = r#"set -e
    echo "online: $(cat /sys/devices/system/cpu/online)"
    for cpu in $(sed -n "s/^processor.*: //p" /proc/cpuinfo); do
        taskset -c "$cpu" holdfast create /etc/holdfast/example.cfg 'kernel="/files/tiny"' \
            'ramdisk="/etc/group"' memory=64 'disk=["/dev/lab/0,raw,xvda,rw"]' >&2
        holdfast wait example --json | grep -o '"replayed_blocks":[1-9]' >&2
    done"#;

/// Boots Linux again from its own files, and so runs the whole command a second time.
const THEN_KEXEC: &str = r#"
    if [ ! -e /second-boot ]; then
        touch /second-boot && rm /boot/* && mkdir /tmp/next
        mv /files/kernel /tmp/next && cp /proc/cmdline /tmp/next
        (cd / && find . -xdev | cpio -o -H newc) >/tmp/next/initramfs
        /files/workload kexec /tmp/next
    fi"#;

fn replay(host: Script, command: &str) -> String {
    let lab = Lab::open().unwrap();
    let built = |name, target| fs::read(lab.build(name, target).unwrap().join(name)).unwrap();
    let files = Files::default()
        .file("tiny", built("holdfast-tiny", Target::BareMetal))
        .file("kernel", fs::read(lab.kernel().unwrap().bzimage()).unwrap())
        .executable("workload", built("holdfast-workload", Target::Linux));
    let disk = Disk::blank(256);
    let run = host.disk(&disk).files(&files).run(command).succeed();

    // A page's first word has its pattern from bit 16 up.
    for (number, block) in disk.bytes().chunks(4096).enumerate().take(300) {
        assert_eq!(u64::from_le_bytes(*block.first_chunk().unwrap()) >> 16, number as u64);
    }
    run.text()
}

/// Linux starts the second thread of each core, and parks it.
fn nosmt(cpus: &str) -> Script {
    Script::lab().flag("--cpus", cpus).flag("--threads", "2").flag("--dom0-cmdline", "nosmt")
}

#[test]
fn replay_ends_under_nosmt_and_after_kexec() {
    let text = replay(nosmt("4"), &format!("{REPLAY_ON_EACH_CPU}{THEN_KEXEC}"));
    assert_eq!(text, "online: 0,2\nonline: 0\n");
}

#[test]
#[ignore = "slow: Linux on two CPUs in Bochs"]
fn replay_ends_under_nosmt_on_intel() {
    let host = nosmt("2").flag("--cpu", "intel").timeout(3600);
    assert_eq!(replay(host, REPLAY_ON_EACH_CPU), "online: 0\n");
}

#[test]
#[ignore = "slow: the unused CPU spins"]
fn replay_ends_though_maxcpus_leaves_a_cpu_unstarted() {
    let host = Script::lab().flag("--cpus", "2").flag("--dom0-cmdline", "maxcpus=1");
    assert_eq!(replay(host, REPLAY_ON_EACH_CPU), "online: 0\n");
}
