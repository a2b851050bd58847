//! The rest of ext4's life. A round plays one scene, crashes the guest, and judges the disk
//! by e2fsck and by what the scene has noted.

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::OnceLock;
use std::time::Duration;

use holdfast_lab::{Crash, GuestRun, HostOptions, Work};
use holdfast_tests::verdicts::{self, assert_churned, assert_streamed, log_blocks};
use holdfast_tests::{Disk, Files, Run, Standby, lab};
use serde_json::json;

use crate::{Campaign, Counts, Round};

pub const CAMPAIGN: Campaign = Campaign {
    name: "life",
    about: "Remounts, freezes, resizes, quotas, swap, aborts and kexec, each followed by a crash",
    rounds: 2 * SCENES.len() as u64,
    prepare: || {
        let stage = Stage::default();
        Box::new(move |seed| stage.round(seed)) as Round
    },
};

const DISK_MB: u64 = 256;
const FILE_SYSTEM_MB: u64 = 48;
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// The guest's `life.sh`.
const SCRIPT: &str = concat!(
    include_str!("prelude.sh"),
    include_str!("remount.sh"),
    include_str!("freeze.sh"),
    include_str!("resize.sh"),
    include_str!("suspend.sh"),
    include_str!("inline_data.sh"),
    include_str!("quota.sh"),
    include_str!("swap.sh"),
    include_str!("collapse.sh"),
    include_str!("errors.sh"),
    include_str!("shutdown.sh"),
    include_str!("new_driver.sh"),
    include_str!("kexec.sh"),
);

struct Scene {
    /// Its function in [`SCRIPT`].
    name: &'static str,
    /// The options of `mkfs.ext4`, of which the seed takes one set.
    formats: &'static [&'static str],
    mount_options: &'static str,
    trouble: Trouble,
    /// The size in MiB of `/kept`, a stream that the scene has committed.
    kept_mb: Option<u64>,
    /// Whether it goes on in another kernel.
    boots: bool,
    check: fn(&Ending),
}

/// What a scene does to the file system on purpose.
#[derive(PartialEq)]
enum Trouble {
    None,
    /// The kernel complains, and the disk ends up clean.
    Abort,
    /// The disk may record an error.
    Error,
}

struct Ending<'a> {
    guest: &'a Standby,
    seed: u64,
    disk: &'a Disk,
    run: &'a Run,
}

const PLAIN: Scene = Scene {
    name: "",
    formats: &["-O orphan_file", "-O ^orphan_file"],
    mount_options: "data=vma",
    trouble: Trouble::None,
    kept_mb: None,
    boots: false,
    check: |_| {},
};
const ABORT: Scene = Scene { trouble: Trouble::Abort, ..PLAIN };
const ERROR: Scene = Scene { trouble: Trouble::Error, ..PLAIN };
const KEXEC: Scene = Scene { kept_mb: Some(3), boots: true, ..ABORT };
const QUOTA_FILE: &str = "data=vma,usrjquota=aquota.user,jqfmt=vfsv1";

const SCENES: &[Scene] = &[
    Scene { name: "remount", ..PLAIN },
    Scene { name: "freeze", ..PLAIN },
    Scene { name: "frozen", check: |it| assert_eq!(it.run.total("replayed_blocks"), 0), ..PLAIN },
    Scene { name: "resize", ..PLAIN },
    // Small groups need a new block of descriptors soon: a reserved one, or else `meta_bg`.
    Scene {
        name: "resize",
        formats: &["-g 512 -E resize=65536", "-g 512 -O ^resize_inode"],
        ..PLAIN
    },
    Scene { name: "refusals", formats: &["-E resize=4000000000"], ..PLAIN },
    Scene { name: "suspend", kept_mb: Some(2), ..PLAIN },
    Scene {
        name: "inline_data",
        formats: &["-O inline_data"],
        mount_options: "data=journal",
        kept_mb: Some(1),
        ..PLAIN
    },
    Scene {
        name: "quota",
        formats: &["-O quota,project"],
        mount_options: "data=vma,usrquota",
        check: |it| {
            let entry = it.disk.debugfs("get_quota user 7");
            assert!(entry.split_whitespace().any(|limit| limit == "1024"), "{entry}");
        },
        ..PLAIN
    },
    Scene {
        name: "quota_file",
        mount_options: QUOTA_FILE,
        check: |it| {
            let sequel = it.guest.run(command("quota_file_after_crash", it.seed));
            sequel.mount_options(QUOTA_FILE).on(it.disk);
        },
        ..PLAIN
    },
    Scene {
        name: "swap",
        kept_mb: Some(3),
        check: |it| assert!(it.run.total("replayed_blocks") < 100, "the swap file was replayed"),
        ..PLAIN
    },
    Scene {
        name: "collapse",
        kept_mb: Some(1),
        check: |it| {
            let is_written = it.disk.bytes().chunks(4096).any(|it| it.starts_with(b"dropped page"));
            assert!(is_written, "a committed page was dropped, and not written first");
        },
        ..PLAIN
    },
    Scene {
        name: "io_error",
        kept_mb: Some(2),
        check: |it| assert!(it.run.total("replayed_blocks") >= 512),
        ..ERROR
    },
    Scene { name: "io_error_and_mount", kept_mb: Some(2), ..ERROR },
    Scene {
        name: "recorded_error",
        mount_options: "data=vma,commit=600,errors=remount-ro",
        check: |it| {
            assert!(it.disk.superblock("Filesystem state").contains("with errors"));
            assert_eq!(it.disk.superblock("FS Error count"), "1");
        },
        ..ERROR
    },
    Scene { name: "hourly_update", mount_options: "data=vma,commit=600", ..ABORT },
    Scene { name: "shutdown", kept_mb: Some(3), ..ABORT },
    Scene { name: "new_driver", ..ABORT },
    Scene { name: "kexec", ..KEXEC },
    Scene {
        name: "kdump",
        check: |it| assert!(it.run.log("guest0.log").contains("its driver has restarted")),
        ..KEXEC
    },
];

/// The seeds below this play every scene but `kdump`, which takes two more boots.
pub const QUICK_SEEDS: u64 = SCENES.len() as u64 - 1;

/// The guests that rounds share: with one vCPU, and with two.
#[derive(Default)]
pub struct Stage([OnceLock<Standby>; 2]);

impl Stage {
    /// Consecutive seeds go through the scenes, and every other pass has two vCPUs.
    pub fn round(&self, seed: u64) -> Counts {
        let (pass, scene) = (seed / SCENES.len() as u64, &SCENES[seed as usize % SCENES.len()]);
        let more_vcpus = pass as usize % 2;
        let guest = self.0[more_vcpus].get_or_init(|| boot(1 + more_vcpus as u32));
        let disk = scene.disk(pass.div_ceil(2));
        let log = log_blocks(&disk);
        let crashes = [Crash::Panic, Crash::TripleFault, Crash::Destroy];
        let crash = if scene.boots { Crash::Panic } else { crashes[seed as usize % crashes.len()] };
        let orders = guest.run(command(scene.name, seed)).mount_options(scene.mount_options);
        let run = orders.crash(crash).on(&disk);

        let counts = scene.judge(seed, &disk, &run);
        if scene.mount_options.contains("data=vma") {
            assert!(log_blocks(&disk) == log, "the log on the disk was written");
        }
        (scene.check)(&Ending { guest, seed, disk: &disk, run: &run });
        counts.with(format!("scene {}", scene.name), 1)
    }
}

/// The seed of a round's work, which must fit the shell's arithmetic.
fn work_seed(seed: u64) -> u32 {
    seed as u32
}

fn command(function: &str, seed: u64) -> String {
    format!("SEED={} DEVICE=/dev/vda; . ./life.sh; {function}; note end", work_seed(seed))
}

fn boot(vcpus: u32) -> Standby {
    let (mount_options, crash) = ("data=vma".into(), Some(Crash::Panic));
    let next_kernel = Work { start_sectors: vec![0], mount_options, crash, after: None };
    let quotas = Disk::with_options(8, &["-O", "quota"]).read("<3>").unwrap();
    let files = Files::default()
        .file("life.sh", SCRIPT)
        .file("plan", json!({ "Work": next_kernel }).to_string())
        .file("aquota.user", quotas);
    let programs = ["/sbin/resize2fs", "/usr/bin/addpart", "/usr/bin/resizepart"];
    let files = programs.into_iter().fold(files, Files::host_program);
    let run = GuestRun {
        host: HostOptions { cpus: vcpus, time_limit: TIME_LIMIT, ..HostOptions::default() },
        files: Some(files.path().into()),
        vcpus,
        // Room for a crash kernel, with transactions no larger than the smallest guest's.
        memory_mb: 384,
        settings: "journal_memory = 16".into(),
        ..GuestRun::default()
    };
    Standby::new(run, DISK_MB)
}

impl Scene {
    /// A file system with room to grow.
    fn disk(&self, variant: u64) -> Disk {
        let format = self.formats[variant as usize % self.formats.len()].split_whitespace();
        let options: Vec<_> = ["-b", "4096"].into_iter().chain(format).collect();
        let disk = Disk::with_options(FILE_SYSTEM_MB, &options);
        File::options().write(true).open(disk.path()).unwrap().set_len(DISK_MB << 20).unwrap();
        if self.boots {
            let kernel = lab().kernel().unwrap().bzimage();
            disk.edit(&format!("write \"{}\" vmlinuz", kernel.display()));
        }
        disk
    }

    fn judge(&self, seed: u64, disk: &Disk, run: &Run) -> Counts {
        let notes = run.log("guest0.notes");
        assert!(notes.lines().any(|it| it == "end"), "{} failed:\n{}", self.name, run.stderr);
        assert_eq!(run.total("wild_writes"), 0, "{}", run.log("guest0.log"));
        match self.trouble {
            Trouble::None => verdicts::assert_quiet(run),
            _ => verdicts::assert_no_kernel_bug(run),
        }
        match self.trouble {
            Trouble::Error => assert_undamaged(disk),
            _ => disk.assert_consistent(),
        }
        self.kept_mb.inspect(|size| assert_streamed(disk, "/kept", size << 20));

        let (mut counts, mut synced) = (Counts::default(), BTreeMap::new());
        let blocks: u64 = disk.superblock("Block count").parse().unwrap();
        // A crash can cut the last note short.
        for line in notes.rsplit_once('\n').unwrap().0.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["synced", name, step] => _ = synced.insert(name, step.parse().unwrap()),
                ["blocks", least] => assert!(blocks >= least.parse().unwrap(), "a resize is lost"),
                ["count", name] => counts.add(name, 1),
                ["end"] => {}
                _ => panic!("{}: {line}", self.name),
            }
        }
        assert!(!synced.is_empty() || self.kept_mb.is_some(), "there is nothing to judge");
        for (name, step) in synced {
            assert_churned(disk, name, work_seed(seed).into(), step);
            counts.add("trees compared", 1);
        }
        counts.with("blocks replayed", run.total("replayed_blocks"))
    }
}

/// As [`Disk::assert_consistent`], for a file system that may be marked as having had an error.
fn assert_undamaged(disk: &Disk) {
    let copy = Disk::copy_of(disk.path(), 0);
    let stats = copy.debugfs("stats -h");
    let orphan = stats.lines().find_map(|line| line.strip_prefix("First orphan inode:"));
    // This moves the journal's mark to the superblock. With either, e2fsck drops the orphan list.
    copy.e2fsck(&["-y", "-E", "journal_only"]);
    if copy.superblock("Filesystem state") == "clean with errors" {
        copy.edit("set_super_value state 1");
        copy.edit(&format!("set_super_value last_orphan {}", orphan.unwrap_or("0")));
    }
    copy.assert_consistent();
}
