//! The levels `deferred` and `logged`, when the host fails.

use std::fs;
use std::path::Path;
use std::process::Command;

use holdfast_lab::Target;
use holdfast_tests::verdicts::assert_streamed;
use holdfast_tests::{Disk, Files, Script, lab};

const MB: u64 = 1 << 20;

/// Runs `holdfast recover --log` here, with no hypervisor. Returns its status and all that it said.
fn recover(log: &Path, disk: &Disk, more: &[&str]) -> (i32, String) {
    let mut command =
        Command::new(lab().build("holdfast", Target::Linux).unwrap().join("holdfast"));
    command.arg("recover").arg("--log").arg(log).arg("--disk").arg(disk.path()).args(more);
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn logged_fsync_survives_a_power_cut_and_only_its_own_disk_is_recovered() {
    let (disk, directory) = (Disk::misaligned(64), tempfile::tempdir().unwrap());
    let log = directory.path().join("the 'log', new");
    let command = "set -e; cd /data; holdfast-workload stream large 8; sync large
        mkdir own; holdfast-workload in-place own; for _ in 1 2; do holdfast-workload append own/f 3; done
        holdfast-workload append small 20";
    let script = Script::try_().disk(&disk).flag("--durability", "logged").flag("--log", &log);
    let run = script.run(command).crash("power").succeed();
    assert!((1..MB).contains(&run.total("log_write_bytes")), "{}", run.totals());
    assert_eq!(disk.superblock("Filesystem state"), "not clean");

    let copy_of_log = directory.path().join("copy");
    fs::copy(&log, &copy_of_log).unwrap();
    let [copy, mounted] = [(); 2].map(|()| Disk::copy_of(disk.path(), 63 * 512));
    mounted.edit("ssv mnt_count 9");
    for (wrong, cause) in [(&Disk::misaligned(64), "another disk"), (&mounted, "elsewhere since")] {
        let (before, (status, text)) = (wrong.bytes(), recover(&copy_of_log, wrong, &[]));
        assert!(status == 1 && text.contains(cause) && wrong.bytes() == before, "{text}");
    }
    for said in ["marked clean", "nothing to recover"] {
        let (status, text) = recover(&copy_of_log, &copy, &[]);
        assert!(status == 0 && text.contains(said), "{text}");
    }
    fs::copy(&log, &copy_of_log).unwrap();
    assert!(recover(&copy_of_log, &mounted, &["--discard"]).1.contains("discarded"));

    let run = Script::try_().disk(&disk).flag("--log", &log).run("wc -c </data/small").succeed();
    assert!(run.text() == "81920\n" && run.total("replayed_blocks") >= 20, "{}", run.totals());
    for disk in [&disk, &copy] {
        assert_streamed(disk, "/large", 8 * MB);
        assert_streamed(disk, "/own/f", 3 << 12);
        assert_streamed(disk, "/small", 20 << 12);
        disk.assert_consistent();
    }
}

#[test]
fn guests_outlive_the_logs_server_and_their_commits_outlive_dom0() {
    let (disks, log, small) = ([32; 2].map(Disk::new), Disk::blank(32), Disk::new(8));
    let files = Files::default()
        .file("prelude", include_str!("../command/prelude.sh"))
        .executable("session", include_str!("session.sh"));
    let script = disks.iter().chain([&log, &small]).fold(Script::lab(), Script::disk);
    let run = script.files(&files).run("./session").finish();
    assert!(run.stderr.contains("dom0 panicked"), "{}\n{}", run.text(), run.stderr);

    for disk in &disks {
        let (status, text) = recover(log.path(), disk, &[]);
        assert!(status == 0 && text.contains("marked clean"), "{text}");
        assert_eq!(disk.read("/f").unwrap(), b"1\n2\n3\n4\n5\n");
        disk.assert_consistent();
    }
}

#[test]
fn power_cuts_that_drop_and_tear_writes_lose_nothing_acknowledged() {
    for (seed, level) in [(0, "logged"), (1, "deferred")] {
        let counts = holdfast_campaigns::power::round(seed, 12);
        let syncs = counts.get(&format!("syncs found again at {level}"));
        assert!(counts.get("writes torn") > 0 && syncs > 0, "{counts}");
    }
}
