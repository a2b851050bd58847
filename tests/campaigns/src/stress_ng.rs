//! Debian's `stress-ng`, whose stressors try what the project's own workloads do not.
//!
//! Each stressor gets a disk of its own. It runs once to its end, checking what it reads, and then
//! again until the guest crashes. The guest has no network card.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use holdfast_lab::{Crash, GuestRun, process};
use holdfast_tests::verdicts::assert_quiet;
use holdfast_tests::{Disk, Standby, lab};

use crate::{Campaign, Counts, Round};

pub const CAMPAIGN: Campaign = Campaign {
    name: "stress-ng",
    about: "stress-ng's file system stressors, each verified and then crashed",
    rounds: 2 * SHARES,
    prepare: || {
        let stress_ng = StressNg::prepare();
        Box::new(move |seed| stress_ng.round(seed)) as Round
    },
};

/// The stressors are those that `stress-ng` itself lists in these classes.
const CLASSES: [&str; 2] = ["filesystem", "io"];
/// These map files or send them, but are in other classes.
const ADDED: [&str; 5] = ["fault", "mmap", "msync", "msyncmany", "sendfile"];
const LEFT_OUT: [(&str, &str); 5] = [
    ("bind-mount", "stress-ng refuses it as one that may hang any machine"),
    ("binderfs", "it tests another file system"),
    ("eventfd", "it uses no file on the disk"),
    ("handle", "it uses no file on the disk"),
    ("procfs", "it tests another file system"),
];
/// Most defaults are larger than the disk, or take longer to set up than the stressor runs.
const STRESSOR_OPTIONS: &str = "--chdir-dirs 64 --dentries 256 --dir-dirs 256 --fallocate-bytes 8M \
    --fiemap-bytes 2M --fstat-dir /data --hdd-bytes 2M --iomix-bytes 8M --mmap-bytes 2M --mmap-file \
    --msync-bytes 2M --readahead-bytes 2M --revio-bytes 2M --seek-punch --sync-file-bytes 8M";

/// A round runs one share of the stressors.
const SHARES: u64 = 6;
const DISK_MB: u64 = 256;
/// In the emulator this is 200 million instructions.
const RUN_MS: u64 = 200;
const LATEST_CRASH_MS: u64 = 60;
/// The first stops the guest at any instruction, and so inside a commit too.
const CRASHES: [Crash; 2] = [Crash::Destroy, Crash::Panic];

/// What all rounds share.
pub struct StressNg {
    files: PathBuf,
    stressors: BTreeSet<String>,
    /// With one vCPU, and with two.
    guests: [OnceLock<Standby>; 2],
}

impl StressNg {
    pub fn prepare() -> Self {
        let files = lab().debian_programs(&["stress-ng"], &["usr/bin/stress-ng"]).unwrap();
        let mut stressors = BTreeSet::from(ADDED.map(String::from));
        for class in CLASSES {
            let mut ask = Command::new(files.join("stress-ng"));
            let answer = process::output(ask.args(["--class", &format!("{class}?")])).unwrap();
            let (_, names) = answer.split_once("stressors:").unwrap_or_else(|| panic!("{answer}"));
            stressors.extend(names.split_whitespace().map(String::from));
        }
        Self { files, stressors, guests: Default::default() }
    }

    fn round(&self, seed: u64) -> Counts {
        let share = self.stressors.iter().skip((seed % SHARES) as usize);
        share.step_by(SHARES as usize).map(|stressor| self.run(stressor, seed)).sum()
    }

    /// Runs one stressor. The first pass through the shares has one vCPU, and commits each change of
    /// a directory at once. The second has two vCPUs, and a worker for each.
    pub fn run(&self, stressor: &str, seed: u64) -> Counts {
        assert!(self.stressors.contains(stressor), "{stressor} is not in {:?}", self.stressors);
        if let Some((_, reason)) = LEFT_OUT.iter().find(|(name, _)| *name == stressor) {
            return Counts::default().with(format!("left out: {stressor}: {reason}"), 1);
        }
        eprintln!("seed {seed}: {stressor}");
        let (vcpus, mount_options) =
            if seed / SHARES % 2 == 1 { (2, "data=vma") } else { (1, "data=vma,dirsync") };
        let name_as_number = stressor.bytes().map(u64::from).sum::<u64>();
        let mut random = fastrand::Rng::with_seed(seed.rotate_left(32) ^ name_as_number);
        // In stress-ng 0.15 this one unlinks its file, and then fails because the name is gone.
        let keep = if stressor == "io-uring" { "--keep-files" } else { "" };
        let command = format!(
            "OPTIONS='--{stressor} {vcpus} --seed {} {STRESSOR_OPTIONS} {keep}' \
             RUN_MS={RUN_MS} CRASH_MS={}\n{}",
            random.u32(..),
            random.u64(..LATEST_CRASH_MS),
            include_str!("stress_ng.sh")
        );
        let disk = Disk::with_options(DISK_MB, &["-b", "4096", "-O", "verity"]);
        let ordered = self.guest(vcpus).run(command).mount_options(mount_options);
        let run = ordered.crash(random.choice(CRASHES).unwrap()).on(&disk);

        assert_eq!(run.total("wild_writes"), 0, "{stressor}: {}", run.log("guest0.log"));
        assert_quiet(&run);
        disk.assert_consistent();
        let said = run.text();
        let counts = match Verdict::read(stressor, &said) {
            Verdict::Passed { operations } => Counts::default()
                .with("runs verified", 1)
                .with(format!("operations: {stressor}"), operations),
            Verdict::Skipped { reason } => Counts::default().with(format!("skipped: {reason}"), 1),
            Verdict::Failed => panic!("{stressor} has failed:\n{said}{}", run.stderr),
        };
        let totals = ["commits", "pages_protected", "cow_faults", "replayed_blocks"];
        counts.with("crashes", 1).with_totals(&run, &totals)
    }

    fn guest(&self, vcpus: u32) -> &Standby {
        self.guests[vcpus as usize - 1].get_or_init(|| {
            let host = crate::steady_host(vcpus);
            let files = Some(self.files.clone());
            Standby::new(GuestRun { host, files, vcpus, ..GuestRun::default() }, DISK_MB)
        })
    }
}

/// What `stress-ng` made of a stressor.
#[derive(Debug, PartialEq)]
enum Verdict<'a> {
    Passed { operations: u64 },
    Skipped { reason: &'a str },
    Failed,
}

impl<'a> Verdict<'a> {
    /// Its status alone will not do: it is 0 after a worker has died of `SIGBUS`, for one.
    fn read(stressor: &str, said: &'a str) -> Self {
        if [" fail: ", " error: ", "unexpected signal"].iter().any(|it| said.contains(it)) {
            return Self::Failed;
        }
        // Its lines read `stress-ng: LEVEL: [PID] MESSAGE`.
        let mut messages = said.lines().filter_map(|line| Some(line.split_once("] ")?.1));
        let is_skip = |message: &&str| message.starts_with(stressor) && message.contains("skip");
        if let Some(reason) = messages.clone().find(is_skip) {
            return Self::Skipped { reason };
        }
        let operations = messages.find_map(|message| {
            message.strip_prefix(stressor)?.split_whitespace().next()?.parse().ok()
        });
        match operations {
            Some(operations) if said.contains("\nstatus 0\n") => Self::Passed { operations },
            _ => Self::Failed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSED: &str = "stress-ng: info:  [9] dispatching hogs: 1 dir\n\
                          stress-ng: metrc: [9] dir  512  0.25  0.01  0.20  2048.00  2438.10\n\
                          status 0\n";

    #[test]
    fn pass_needs_a_count_the_status_0_and_no_complaint() {
        assert_eq!(Verdict::read("dir", PASSED), Verdict::Passed { operations: 512 });
        assert_eq!(Verdict::read("hdd", PASSED), Verdict::Failed);
        assert_eq!(Verdict::read("dir", &PASSED.replace("status 0", "status 2")), Verdict::Failed);
        for complaint in ["fail:  [9] dir: no", "info:  [9] ended with unexpected signal 7"] {
            let said = format!("{PASSED}stress-ng: {complaint}\n");
            assert_eq!(Verdict::read("dir", &said), Verdict::Failed);
        }
    }

    #[test]
    fn skip_has_its_reason() {
        let reason = "dir: out of inodes, skipping stressor";
        let said = format!("stress-ng: info:  [9] {reason}\n{PASSED}");
        assert_eq!(Verdict::read("dir", &said), Verdict::Skipped { reason });
    }
}
