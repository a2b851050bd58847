//! A disk that lacks commits, met without its log or with a damaged one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use holdfast_log::{Commit, Hint, Journal, LoggedDisk, Settings, SharedLog};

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

    /// Leaves one commit for `own.img` in `own.log`. A disk that is not ext4 gets no mark.
    fn log_a_commit(&self, is_marked: bool) {
        self.blank("own.log", 32 * MB);
        assert_eq!(self.run("/sbin/mkfs.ext4", &["-q", "-b", "4096", "own.img", "8M"]).0, 0);
        let open = |name| File::options().read(true).write(true).open(self.path(name)).unwrap();
        let (home, log) = (Arc::new(open("own.img")), SharedLog::open(Box::new(open("own.log"))));
        if !is_marked {
            home.write_all_at(&[0; 2], 1024 + 0x38).unwrap();
        }
        let settings = Settings { path: self.path("own.img"), ..holdfast_power::settings() };
        let log = log.unwrap();
        let disk = LoggedDisk::new(settings, home, move || Box::new(log.session()), |_| ());
        disk.open(Journal { fs: 1, offset: 0, blocks: 2048, was_clean: true, flushes: true })
            .unwrap();
        let pages = vec![(2000, Arc::new([7; 4096]), Hint::None)];
        disk.commit(1, Commit { pages, releases: Vec::new() }).and_then(|()| disk.sync()).unwrap();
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
fn giving_up_a_copy_leaves_the_originals_commits() {
    for (is_marked, status, said) in [(true, 0, "discarded"), (false, 1, "nothing to discard")] {
        let sample = Sample::unpack(UNMARKED);
        sample.log_a_commit(is_marked);
        fs::copy(sample.path("own.img"), sample.path("copy.img")).unwrap();
        sample.holdfast("recover --log own.log --disk copy.img --discard", status, said);
        sample.holdfast("recover --log own.log", 0, "own.img");
        assert!(sample.read("own.img")[2000 * 4096..][..4096] == [7; 4096]);
    }
}

#[test]
fn a_disk_that_has_moved_can_be_given_up() {
    for sample in [UNMARKED, MARKED].map(Sample::unpack) {
        sample.holdfast("recover --log log.img --disk disk.img --discard", 0, "discarded");
        assert!(!sample.holdfast("log log.img", 0, "").contains("needs_recovery"));
    }
}

#[test]
fn a_file_system_with_small_blocks_is_warned_of_and_never_written() {
    let sample = Sample::unpack(UNMARKED);
    for (size, name) in [("1024", "1.img"), ("2048", "2.img")] {
        assert_eq!(sample.run("/sbin/mkfs.ext4", &["-q", "-b", size, name, "8M"]).0, 0);
        fs::write(sample.path("orders"), "feature needs_recovery\ndirty\n").unwrap();
        assert_eq!(sample.run("/sbin/debugfs", &["-w", "-f", "orders", name]).0, 0);
        let (before, discard) =
            (sample.read(name), format!("recover --log none --disk {name} --discard"));
        sample.holdfast(&discard, 1, "nothing to discard");
        assert!(sample.read(name) == before);
        let text = sample.check(&format!("{name},durability=logged"), "none");
        assert_says(&text, &["disks ok", "disks warning", "needs fsck"]);
    }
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
