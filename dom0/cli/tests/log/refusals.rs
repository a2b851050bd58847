//! A disk that lacks commits, met without its log or with a damaged one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::samples::{MARKED, Sample, UNMARKED};

const MB: u64 = 1 << 20;

impl Sample {
    /// What `holdfast check` says of the disks and the log of a config, whose kernel is missing.
    fn check(&self, disk: &str, log: &str) -> String {
        let config = format!("name = 'g'\nkernel = 'none'\ndisk = ['{disk}']\nlog = '{log}'");
        fs::write(self.path("g.cfg"), config).unwrap();
        let text = self.holdfast("check g.cfg", 1, "");
        let rows = text.lines().filter(|it| it.starts_with("disks") || it.starts_with("log"));
        rows.map(|it| it.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn blank(&self, name: &str, size: u64) -> File {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(size).map(|()| file).unwrap()
    }
}

#[track_caller]
fn assert_says(text: &str, expected: &[&str]) {
    assert!(expected.iter().all(|it| text.contains(it)), "{text}");
}

#[test]
fn without_its_log_a_disk_is_refused_at_any_level_and_left_as_it_is() {
    let (sample, other) = (Sample::unpack(MARKED), Sample::unpack(UNMARKED));
    let before = sample.read("disk.img");
    sample.blank("blank", 32 * MB);
    other.holdfast("recover --log log.img --disk disk.img", 0, "marked clean");
    fs::rename(other.path("log.img"), sample.path("other")).unwrap();

    for (log, state) in [("none", "not exist"), ("blank", "is blank"), ("other", "not have them")] {
        for disk in ["disk.img,durability=logged", "disk.img", "disk.img,raw,xvda,ro"] {
            let remedies = ["recover --log /dev/lab/1 --disk /", "disk.img --discard`"];
            let text = sample.check(disk, log);
            assert_says(&text, &["disks failed", "may lack commits", state]);
            assert_says(&text, &remedies);
        }
    }
    sample.holdfast("recover --log blank --disk disk.img", 1, "may lack commits");
    sample.holdfast("recover --log other --disk disk.img", 1, "may lack commits");
    assert_says(&sample.check("disk.img,durability=logged", "log.img"), &["disks ok"]);
    assert!(sample.read("disk.img") == before && !sample.path("none").exists());

    sample.holdfast("recover --log log.img --disk disk.img", 0, "; marked clean");
    assert_says(&sample.check("disk.img,durability=logged", "none"), &["disks ok", "will be made"]);
    sample.assert_whole();
}

#[test]
fn a_mark_is_found_in_every_kind_of_partition() {
    let sample = Sample::unpack(MARKED);
    for (table, start) in [
        ("label: dos\n63,16384", 63),
        ("label: gpt\n2048,2048\n4096,16384", 4096),
        ("label: dos\n2048,,E\n4096,1024\n8192,1024\n12288,16384", 12288),
    ] {
        let whole = sample.blank("whole.img", 20 * MB);
        fs::write(sample.path("table"), table).unwrap();
        assert_eq!(sample.run("sh", &["-c", "/sbin/sfdisk -q whole.img <table"]).0, 0);
        whole.write_all_at(&sample.read("disk.img"), start * 512).unwrap();
        assert_says(&sample.check("whole.img", "none"), &["disks failed", "may lack commits"]);
    }
}

#[test]
fn commits_can_be_given_up_without_the_log() {
    let sample = Sample::unpack(MARKED);
    fs::copy(sample.path("disk.img"), sample.path("checked.img")).unwrap();
    sample.holdfast("recover --log none --disk disk.img --discard", 0, "discarded");
    sample.holdfast("recover --log none --disk disk.img --discard", 1, "nothing to discard");
    assert_says(&sample.check("disk.img", "none"), &["disks ok", "disks warning", "needs fsck"]);
    assert_says(&sample.check("disk.img,durability=logged", "none"), &["disks ok", "needs fsck"]);

    sample.run("/sbin/e2fsck", &["-fy", "checked.img"]);
    assert_says(&sample.check("checked.img", "none"), &["disks ok", "are given up"]);
    sample.holdfast("recover --log log.img --disk checked.img", 1, "elsewhere since");
}

#[test]
fn an_unmarked_disk_that_was_in_use_is_refused_only_if_its_log_is_missing() {
    let sample = Sample::unpack(UNMARKED);
    let logged = "disk.img,durability=logged";
    assert_says(&sample.check(logged, "none"), &["disks failed", "never unmounted", "--discard"]);
    assert_says(&sample.check(logged, "log.img"), &["disks ok"]);
    assert_says(&sample.check("disk.img", "none"), &["disks ok", "disks warning", "needs fsck"]);
    sample.holdfast("recover --log none --disk disk.img --discard", 0, "discarded");
    assert_says(&sample.check(logged, "none"), &["disks ok", "needs fsck"]);
}

#[test]
fn no_log_is_made_in_place_of_a_device() {
    let sample = Sample::unpack(UNMARKED);
    sample.blank("new.img", MB);
    std::os::unix::fs::symlink("inactive", sample.path("link")).unwrap();
    for (log, expected) in [
        ("/dev/holdfast-test-vg/log", "no such device"),
        ("link", "leads nowhere"),
        ("link/log", "leads nowhere"),
    ] {
        assert_says(&sample.check("new.img,durability=logged", log), &["log failed", expected]);
    }
    assert_says(&sample.check("new.img,durability=logged", "new/log"), &["log ok", "will be made"]);
}

#[test]
fn a_log_that_is_zeroed_from_the_middle_on_is_not_replayed() {
    let sample = Sample::unpack(MARKED);
    let (before, mut log) = (sample.read("disk.img"), sample.read("log.img"));
    let pages = log.chunks(4096).enumerate().filter(|it| it.1.starts_with(b"HFgroup"));
    let last_but_four = pages.rev().nth(4).unwrap().0 * 4096;
    log.truncate(last_but_four);
    sample.blank("log.img", 128 * MB).write_all_at(&log, 0).unwrap();
    sample.holdfast("recover --log log.img --disk disk.img", 1, "damaged at byte");
    assert!(sample.read("disk.img") == before);
}
