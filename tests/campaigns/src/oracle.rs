//! Random operations, a crash at a chosen point in the kernel, and an exact judge of what is left.

use std::path::PathBuf;
use std::sync::OnceLock;

use holdfast_lab::{Crash, GuestRun, HostOptions};
use holdfast_tests::verdicts::{assert_quiet, log_blocks};
use holdfast_tests::{Disk, Standby, lab};
use holdfast_workload::crew::{CLOCK, Crew, Evidence, Recovered};
use holdfast_workload::errands::{self, ERRANDS};
use holdfast_workload::well;

use crate::{Campaign, Counts, Round};

pub const CAMPAIGN: Campaign = Campaign {
    name: "oracle",
    about: "Random operations, crashed inside a commit, a release, a checkpoint or anywhere",
    rounds: 1000,
    prepare,
};

const FILE_SYSTEM_MB: u64 = 32;
/// With a MiB for the file system to grow into, and the well.
const DISK_MB: u64 = FILE_SYSTEM_MB + 1 + (well::SIZE >> 20);
/// The steps before the trap is set, between all workers.
const STEPS: std::ops::Range<u64> = 50..500;
/// If the trap has not sprung after so many more, the guest panics.
const PATIENCE: u64 = 600;

/// Makes a panic end in a reset. pvpanic would stop the guest before Linux has flushed its console,
/// which is the only time that a panic in a double fault or a kprobe is printed.
const TELL_OF_PANICS: &str = "set -e; rmmod pvpanic_pci; echo -1 >/proc/sys/kernel/panic";

/// For a guest that has [`crew_files`]. An oops would leave the crew waiting for its dead worker.
pub(crate) const CREW_SETUP: &str =
    "insmod /files/overlay.ko; echo 1 >/proc/sys/kernel/panic_on_oops";

/// Leaves the guest's page cache a few MiB.
const SQUEEZE: &str = r#"
    mkdir /ballast; mount -t tmpfs -o size=100% ballast /ballast
    free=$(awk '/^MemFree/ { print $2 }' /proc/meminfo)
    fallocate -l $(((free - 14000) * 1024)) /ballast/weight"#;

/// Where a guest is crashed: a phase, a function that runs in it, and the most calls to let pass.
const TRAPS: [(&str, &str, u64); 10] = [
    ("a commit", "holdfast_protect", 100),
    ("a commit", "holdfast_commit", 4),
    ("a commit", "jbd2_vma_schedule_checkpoint", 4),
    ("a commit", "ext4_journal_commit_callback", 4),
    ("a release", "jbd2_vma_release", 2),
    ("a release", "holdfast_release", 200),
    ("a checkpoint", "jbd2_vma_next_buffer", 200),
    ("a checkpoint", "jbd2_vma_collect", 2),
    ("a checkpoint", "blkdev_issue_flush", 2),
    ("writeback", "ext4_bio_write_folio", 50),
];

/// The seed's two lowest bits choose the guest, which is booted when it is first needed.
pub fn prepare() -> Round {
    let guests: [OnceLock<Standby>; 4] = Default::default();
    Box::new(move |seed| {
        let (vcpus, is_tight) = (if seed & 1 == 0 { 1 } else { 4 }, seed & 2 != 0);
        let guest = guests[seed as usize % 4].get_or_init(|| boot(vcpus, is_tight));
        let counts = round(guest, seed, vcpus).with(format!("crashes on {vcpus} vCPUs"), 1);
        counts.with("crashes with tight memory", is_tight.into())
    })
}

pub(crate) fn crew_files() -> PathBuf {
    lab().stock_modules(&lab().kernel().unwrap(), &["overlay"]).unwrap()
}

/// Counts a crew's operations by kind.
pub(crate) fn kinds(recovered: &Recovered) -> Counts {
    let counts = Counts::default().with_kinds(&recovered.kinds);
    counts.with_kind("any, in an overlay", recovered.steps_in_overlay)
}

fn boot(vcpus: u32, is_tight: bool) -> Standby {
    let host = HostOptions { cpus: vcpus.min(2), ..HostOptions::default() };
    let mut run = GuestRun { host, vcpus, memory_mb: 128, ..GuestRun::default() };
    run.files = Some(crew_files());
    let squeeze = if is_tight { SQUEEZE } else { "" };
    run.command = [TELL_OF_PANICS, CREW_SETUP, squeeze].join("\n").into();
    if is_tight {
        run.settings = "journal_memory = 4".into();
    }
    Standby::new(run, DISK_MB)
}

/// Returns what to write to `holdfast_fault`'s trap, and where the guest then crashes.
fn trap(random: &mut fastrand::Rng) -> (String, &'static str) {
    let (phase, function, calls) = TRAPS[random.usize(..TRAPS.len())];
    let count = random.u64(1..=calls);
    // A delay from microseconds to tens of milliseconds: just after that point, or far from it.
    let delay = if random.u32(..5) < 2 { 1 + (random.u64(..50_000) >> random.u32(..8)) } else { 0 };
    (format!("{function} {count} {delay}"), if delay == 0 { phase } else { "a timer interrupt" })
}

/// The errands take turns, but overlayfs refuses a file system that can fold case.
fn errand_for(crew: &Crew) -> usize {
    let turn = crew.seed as usize / 4 % ERRANDS.len();
    let clashes = crew.has_overlay() && ERRANDS[turn].format.contains(&"casefold");
    (turn + usize::from(clashes)) % ERRANDS.len()
}

fn judge_errand(disk: &Disk, number: usize) -> Counts {
    let errand = &ERRANDS[number];
    assert!(
        disk.read(errands::FILE) == Some(errands::content()),
        "{} harmed its file",
        errand.name
    );
    if let Some((request, trace)) = errand.trace {
        let answer = disk.debugfs(request);
        assert!(answer.contains(trace), "{} is lost:\n{answer}", errand.name);
    }
    ERRANDS
        .iter()
        .map(|it| Counts::default().with_kind(it.name, (it.name == errand.name).into()))
        .sum()
}

fn round(guest: &Standby, seed: u64, vcpus: u32) -> Counts {
    let mut random = fastrand::Rng::with_seed(seed);
    let workers = if vcpus == 1 { random.usize(1..=2) } else { 4 };
    let crew = Crew { seed, workers, disk_may_fill: random.u32(..3) == 0 };
    // The journal has 1,024 blocks, and ext4 keeps some more to itself.
    let blocks = if crew.disk_may_fill { 2048 } else { FILE_SYSTEM_MB * 256 };
    let features = ["has_journal", "orphan_file", "^metadata_csum", "^flex_bg"][random.usize(..4)];
    let errand = errand_for(&crew);
    let format = [&["-N", "512", "-O", features], ERRANDS[errand].format].concat();
    let disk = Disk::used(FILE_SYSTEM_MB + 1, blocks, &format);
    well::append_to(disk.path()).unwrap();
    if crew.disk_may_fill {
        disk.edit("write /dev/null filler");
        disk.edit(&format!("fallocate filler 0 {}", random.u32(500..750)));
        disk.edit("set_inode_field filler size 4194304");
    }
    let log = log_blocks(&disk);

    let ((trap, phase), steps) = (trap(&mut random), random.u64(STEPS));
    let arguments = format!("{seed} {workers} {} {steps} {PATIENCE}", u8::from(crew.disk_may_fill));
    let command = format!(
        "exec >/dev/hvc2 2>&1; export WELL=/dev/vda TRAP='{trap}'
        holdfast-workload errand /data {errand} && holdfast-workload crew /data {arguments} || echo status $?"
    );
    let options = if random.bool() { "data=vma" } else { "data=vma,discard" };
    let ordered = guest.run(command).mount_options(options);
    let run = ordered.crash(Crash::Panic).may_crash_itself().on(&disk);

    assert_quiet(&run);
    assert_eq!(run.total("wild_writes"), 0, "{}", run.log("guest0.log"));
    let has_sprung = run.totals()["guests"][0]["stop_reason"] == "triple_fault";
    assert!(has_sprung || run.log("guest0.console").contains("sysrq triggered crash"));
    assert!(log_blocks(&disk) == log, "the journal on the disk was written");
    disk.assert_consistent();
    let notes = run.log("guest0.notes");
    let clock = disk.read(CLOCK).unwrap_or_else(|| panic!("there is no clock:\n{notes}"));
    let evidence = Evidence::read(workers, &notes, &clock).unwrap();
    let recovered = crew.judge(&evidence, |top| disk.tree(top));
    let recovered = recovered.unwrap_or_else(|error| panic!("{error:#}"));

    let counts = kinds(&recovered)
        .merge(judge_errand(&disk, errand))
        .with(format!("crashes in {}", if has_sprung { phase } else { "a panic at the end" }), 1)
        .with("crashes on a disk that had filled", u64::from(evidence.refusals() > 0))
        .with("operations recovered", recovered.steps)
        .with("operations refused by a full disk", evidence.refusals())
        .with("syncs acknowledged", evidence.syncs);
    counts.with_totals(&run, &["commits", "cow_faults", "replayed_blocks"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_crews_without_an_overlay_get_a_disk_that_folds_case() {
        let crews = (0..1000).map(|seed| Crew { seed, workers: 2, disk_may_fill: false });
        let folding = crews.filter(|crew| ERRANDS[errand_for(crew)].format.contains(&"casefold"));
        let overlays: Vec<bool> = folding.map(|crew| crew.has_overlay()).collect();
        assert!(!overlays.is_empty() && !overlays.contains(&true));
    }
}
