//! Debian with its root on `data=vma`, put to ordinary use and then crashed.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use holdfast_lab::{Dom0Run, HostOptions, Logs, Streams, process};
use holdfast_tests::verdicts::{FILE_SYSTEM_ERRORS, KERNEL_BUGS};
use holdfast_tests::{Disk, EmulatorSlot, Files, lab};
use serde_json::Value;

/// The disk has no tools for AppArmor, which Docker would want, and no udev to give a getty its
/// terminal.
const LINUX_OPTIONS: &str = "oops=panic apparmor=0 systemd.unit=work.service \
                             systemd.mask=getty.target systemd.show_status=error";

/// Returns an image of Debian, which is made natively.
fn image() -> PathBuf {
    assert!(rustix::process::geteuid().is_root(), "only root can make the test's disk");
    let entry = lab().cached("debian-root", &[include_bytes!("make-root")], |draft| {
        lab().install(&["mmdebstrap"])?;
        let scratch = lab().scratch()?;
        // What the script mounts and starts ends with it.
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "--pid", "--fork", "--kill-child"]);
        unshare.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/system/debian/make-root"));
        process::output(unshare.arg(scratch.path().join("tree")).arg(draft.join("disk"))).map(drop)
    });
    entry.unwrap().join("disk")
}

/// Boots the disk, and returns the logs and the report of the guest's end.
fn boot(disk: &Disk) -> (Logs, Value) {
    let modules = lab().stock_modules(&lab().kernel().unwrap(), &["overlay"]).unwrap();
    let files = Files::default()
        .executable("dom0", include_str!("dom0"))
        .executable("guest/init", include_str!("init"))
        .executable("guest/work", include_str!("work"))
        .executable("guest/container", include_str!("container"))
        .file("guest/overlay.ko", fs::read(modules.join("overlay.ko")).unwrap());
    let host = HostOptions {
        // The time limits of systemd and Docker then hold on a busy machine too.
        counts_instructions: true,
        dom0_extra_mb: 64,
        time_limit: Duration::from_secs(2 * 3600),
        ..HostOptions::default()
    };
    let run = Dom0Run {
        command: Some(format!("./dom0 '{} {LINUX_OPTIONS}'", host.guest_cmdline()).into()),
        host,
        files: Some(files.path().into()),
        disks: vec![disk.path().into()],
        pool_mb: 1024,
    };
    let mut report = Vec::new();
    let streams = Streams { stdout: &mut report, stderr: &mut io::stderr() };
    let _slot = EmulatorSlot::take();
    let outcome = lab().run_dom0(&run, streams).unwrap_or_else(|error| panic!("{error:#}"));
    assert_eq!(outcome.status, 0);
    (outcome.logs, serde_json::from_slice(&report).unwrap())
}

/// Runs a shell command in a copy of the disk's files, and returns all that it printed.
#[track_caller]
fn inside(tree: &Path, command: &str) -> String {
    let mut chroot = Command::new("/usr/sbin/chroot");
    chroot.arg(tree).args(["/bin/sh", "-ec", &format!("exec 2>&1; {command}")]);
    process::output(chroot.env_clear().env("PATH", "/usr/sbin:/usr/bin")).unwrap()
}

#[test]
#[ignore = "slow: boots Debian, and reinstalls all its packages"]
fn debian_root_survives_docker_dpkg_find_and_a_crash() {
    let disk = Disk::copy_of(&image(), 0);
    let (logs, end) = boot(&disk);
    let console = fs::read_to_string(logs.path().join("debian.console")).unwrap();
    let reports = |name: &str| -> Vec<&str> {
        let label = format!("work: {name}: ");
        console.lines().filter_map(|line| Some(line.split_once(&label)?.1.trim())).collect()
    };

    assert_eq!(end["wild_writes"], 0, "{console}");
    for complaint in KERNEL_BUGS.iter().chain(&FILE_SYSTEM_ERRORS) {
        assert!(!console.contains(complaint), "{console}");
    }
    assert_eq!(reports("steps synced"), ["20"], "{console}");
    assert!(reports("root")[0].contains("data=vma"), "{console}");
    assert_eq!(reports("container's root"), ["overlay"; 2]);
    assert_eq!(reports("failed units"), [""; 2]);
    assert!(end["stop_reason"] == "panic" && end["replayed_blocks"].as_u64() > Some(0), "{end}");
    disk.assert_consistent();

    let copy = lab().scratch().unwrap();
    let tree = copy.path();
    disk.debugfs(&format!("rdump / \"{}\"", tree.display()));
    let count = |command| inside(tree, command).trim().parse::<u64>().unwrap();
    let packages = count("dpkg-query --show | wc -l");
    assert_eq!(count("grep -c ' upgrade ' /var/log/dpkg.log"), packages);
    assert_eq!(inside(tree, "dpkg --audit; dpkg --verify"), "");
    let listed = count("wc -l </var/log/listing");
    assert_eq!(reports("files listed"), [listed.to_string()]);
    assert_eq!(count("head -n 20 /var/lib/docker/overlay2/*/diff/steps | tail -n 1"), 20);
    // The judge can fail.
    let verdict = inside(tree, "echo >>/usr/bin/find; dpkg --verify findutils || :");
    assert!(verdict.contains("/usr/bin/find"), "{verdict}");
    println!("{packages} packages reinstalled, {listed} files listed: {end}");
}
