//! Long stress while memory is compacted and reclaimed, which must give no false wild write.

use std::time::Duration;

use holdfast_lab::{Crash, GuestRun, HostOptions};
use holdfast_tests::verdicts::assert_quiet;
use holdfast_tests::{Disk, Standby};
use holdfast_workload::ground::Ground;
use holdfast_workload::history::History;
use holdfast_workload::well;

use crate::{Campaign, Counts, Round};

pub const CAMPAIGN: Campaign = Campaign {
    name: "stress",
    about: "Ten minutes a round of work under compaction and reclaim, with no false wild write",
    rounds: 12,
    prepare: || Box::new(|seed| round(seed, 600)) as Round,
};

const FILE_SYSTEM_MB: u64 = 256;
const DISK_MB: u64 = FILE_SYSTEM_MB + (well::SIZE >> 20);
/// Of each churn.
const STEPS: u64 = 3000;

/// Odd seeds have four vCPUs.
pub fn round(seed: u64, seconds: u64) -> Counts {
    let (vcpus, cpus) = if seed % 2 == 1 { (4, 2) } else { (1, 1) };
    let time_limit = Duration::from_secs(seconds + 900);
    let host = HostOptions { cpus, time_limit, ..HostOptions::default() };
    let guest =
        Standby::new(GuestRun { host, vcpus, memory_mb: 128, ..GuestRun::default() }, DISK_MB);
    let disk = Disk::new(FILE_SYSTEM_MB);
    well::append_to(disk.path()).unwrap();
    let first = u64::from(seed as u32) * 1_000_000;
    let command =
        format!("SEED={first} STEPS={STEPS} DURATION={seconds}\n{}", include_str!("stress.sh"));
    let run = guest.run(command).crash(Crash::Panic).on(&disk);

    assert_eq!(run.total("wild_writes"), 0, "{}", run.log("guest0.log"));
    assert_quiet(&run);
    disk.assert_consistent();
    let mut counts = Counts::default().with("seconds", seconds).with_kinds(&Default::default());
    for (name, count) in run.text().lines().filter_map(|line| line.split_once(' ')) {
        match (name, count.parse().unwrap()) {
            ("churned", seed) => {
                let history = History::on(Ground::USUAL.and(Ground::WELL), seed).after(STEPS);
                counts = counts.with("operations", STEPS).with_kinds(history.done());
            }
            (name, count) => counts.add(name, count),
        }
    }
    assert!(counts.get("pages_migrated") > 0, "{}", run.stderr);
    counts.with_totals(&run, &["commits", "pages_protected", "cow_faults"])
}
