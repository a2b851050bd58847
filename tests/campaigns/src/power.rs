//! The oracle's work at the levels `deferred` and `logged`, and power cuts in the midst of it.
//!
//! The emulator's disk and log are served from here, so that all their writes and flushes are
//! recorded in one order. Many cuts are then rebuilt from one run.

use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, iter, thread};

use fastrand::Rng;
use holdfast_lab::{Cpu, Crash, GuestRun, HostOptions, Platform, Streams, Target, process};
use holdfast_log::{SMALLEST_LOG, SharedLog, recovery};
use holdfast_power::{Image, Recording, nbd};
use holdfast_tests::verdicts::{FILE_SYSTEM_ERRORS, KERNEL_BUGS};
use holdfast_tests::{Disk, EmulatorSlot, accel, lab};
use holdfast_workload::crew::{CLOCK, Crew, Evidence};
use holdfast_workload::well;

use crate::oracle::{self, CREW_SETUP};
use crate::{Campaign, Counts, Round};

pub const CAMPAIGN: Campaign = Campaign {
    name: "power",
    about: "The oracle's work on a logged disk, and 60 power cuts a round that drop and tear writes",
    rounds: 10,
    prepare: || Box::new(|seed| round(seed, 60)) as Round,
};

const DISK: usize = 0;
const LOG: usize = 1;
const STEPS: u64 = 500;
/// dom0's console, which reaches this process with no copier in between.
const NOTES: &str = r#"channel += ["name=notes,connection=file,path=/dev/ttyS1"]"#;
/// Long enough for a guest that did not wait for a flush to be heard.
const FLUSH_TIME: Duration = Duration::from_millis(5);
/// The guest commits, says `tick` and sleeps. So many of its sleeps make the interval of 1 s.
const TICKS_PER_INTERVAL: usize = 4;

/// Runs the crew. The recording's marks are the length of the notes, which are returned too.
fn record(crew: Crew, level: &str, vcpus: u32, disk: &Disk, logs: &Path) -> (Recording, Vec<u8>) {
    let recording =
        Recording::new(vec![Image::load(disk.path()).unwrap(), Image::blank(SMALLEST_LOG)]);
    let (notes, sockets) = (logs.join("linux.log"), ["disk", "log"].map(|it| logs.join(it)));
    for (index, socket) in sockets.iter().enumerate() {
        let (listener, recording, notes) =
            (UnixListener::bind(socket).unwrap(), recording.clone(), notes.clone());
        thread::spawn(move || {
            nbd::serve(&listener.accept()?.0, &recording.disk(index), || {
                thread::sleep(FLUSH_TIME);
                recording.mark(notes.metadata().map_or(0, |it| it.len()));
            })
        });
    }

    let Crew { seed, workers, disk_may_fill } = crew;
    let host = HostOptions {
        platform: Platform::choose(Some(Cpu::Amd), accel()).unwrap(),
        cpus: vcpus.min(2),
        // The notes share dom0's console, so its kernel's warnings about a busy host must stay off it.
        dom0_cmdline: "loglevel=4".into(),
        disk_servers: sockets.into(),
        logs: Some(logs.into()),
        time_limit: Duration::from_secs(900),
        ..HostOptions::default()
    };
    // A file comes and goes beside the crew, so that blocks are freed and written once. The kernel's
    // complaints join the notes, where the judge takes them for a failure. A remark must not.
    let complaints = [&KERNEL_BUGS[..], &FILE_SYSTEM_ERRORS, &["I/O error"]].concat().join("|");
    let command = format!(
        "exec >/dev/hvc1 2>&1; {CREW_SETUP}; cd /data; echo begin; sync; dmesg -c >/dev/null
        echo 'hrtimer: interrupt took 1 ns' >/dev/kmsg
        (while :; do holdfast-workload stream stream 1 2>/dev/null; sync stream; rm stream; sleep 0.5; done) &
        (while :; do echo >>ticks; sync ticks; echo tick; sleep {}; done) &
        WELL=/dev/vda TRAP= holdfast-workload crew /data {seed} {workers} {} {STEPS} 0; dmesg | grep -E '{complaints}'; echo end",
        1.0 / TICKS_PER_INTERVAL as f64,
        u8::from(disk_may_fill)
    );
    let run = GuestRun {
        host,
        disks: vec![disk.path().into()],
        files: Some(oracle::crew_files()),
        command: command.into(),
        mount_options: if seed & 4 == 0 { "data=vma" } else { "data=vma,discard" }.into(),
        crash: Some(Crash::Panic),
        vcpus,
        memory_mb: 128,
        settings: NOTES.into(),
        durability: Some(format!("durability={level}")),
        ..GuestRun::default()
    };
    let (_slot, streams) =
        (EmulatorSlot::take(), Streams { stdout: &mut io::stderr(), stderr: &mut io::stderr() });
    let outcome = lab().try_guests(&run, streams).unwrap_or_else(|error| panic!("{error:#}"));
    assert_eq!(outcome.totals()["wild_writes"], 0);
    (recording, fs::read(notes).unwrap())
}

/// The crew's lines among `notes`. A sync counts only if it is in the first `heard` bytes.
fn evidence(notes: &[u8], heard: u64) -> String {
    let mut end = 0;
    let lines = notes.split_inclusive(|&byte| byte == b'\n').map(|line| {
        end += line.len() as u64;
        (String::from_utf8_lossy(line).trim_end().to_owned(), end)
    });
    let lines = lines.skip_while(|it| it.0 != "begin").skip(1).take_while(|it| it.0 != "end");
    lines
        .filter(|(line, end)| line != "tick" && (*end <= heard || !line.starts_with("synced")))
        .map(|it| it.0 + "\n")
        .collect()
}

/// How much of the first `heard` bytes of `notes` is an interval older than a commit that has returned.
fn overdue(notes: &[u8], heard: u64) -> u64 {
    let ticks = notes[..heard as usize].windows(4).enumerate().filter(|it| it.1 == b"tick");
    ticks.rev().nth(TICKS_PER_INTERVAL).map_or(0, |it| it.0 as u64)
}

/// What a second cut leaves of a recovery from `images`.
fn cut_recovery_short(images: Vec<Image>, random: &mut Rng) -> Vec<Image> {
    let recording = Recording::new(images);
    let (disk, log) =
        (recording.disk(DISK), SharedLog::open(Box::new(recording.disk(LOG))).unwrap());
    let log = &mut log.session();
    for replay in recovery::find(log, "/dev/lab/0".as_ref(), &disk, |_| None).unwrap().replays {
        replay.run(log, Arc::new(disk.clone()), true).unwrap();
    }
    recording.cut(random.usize(..=recording.now()), random).images
}

/// Odd seeds are `deferred`. The next bit chooses the vCPUs.
pub fn round(seed: u64, cuts: u64) -> Counts {
    let mut random = Rng::with_seed(seed);
    let (level, vcpus) =
        (["logged", "deferred"][seed as usize % 2], if seed & 2 == 0 { 1 } else { 4 });
    let crew = Crew { seed, workers: if vcpus == 1 { 2 } else { 4 }, disk_may_fill: false };
    let disk = Disk::used(32, 32 * 256, &["-N", "512"]);
    well::append_to(disk.path()).unwrap();
    let mut logs = tempfile::TempDir::with_prefix("holdfast-test-").unwrap();
    logs.disable_cleanup(true);
    let (recording, notes) = record(crew, level, vcpus, &disk, logs.path());
    let (holdfast, log) = (
        lab().build("holdfast", Target::Linux).unwrap().join("holdfast"),
        logs.path().join("log.img"),
    );

    // Until the crew has synced there is no clock to judge by, nor at `deferred` for a while after.
    let first_sync =
        notes.windows(6).position(|it| it == b"synced").expect("the crew never synced");
    let start = recording.reached(first_sync as u64 + 1).unwrap();
    let moments: Vec<_> =
        recording.flushes().into_iter().filter(|&it| it > start).skip(4).collect();
    let mut counts = Counts::default();
    for index in 0..cuts {
        // The last is after the guest's crash has been recovered, and must have everything.
        let is_last = index == cuts - 1;
        let draws = iter::repeat_with(|| {
            let moment =
                if is_last { recording.now() } else { moments[random.usize(..moments.len())] };
            (moment, recording.cut(moment, &mut random))
        });
        // Few writes are unflushed at any moment, so by chance a short round could tear none.
        let must_tear = index == 0 && !is_last;
        let mut suitable = draws.take(1000).filter(|(_, cut)| cut.torn > 0 || !must_tear);
        let (moment, mut cut) = suitable.next().expect("no cut tears a write");
        if index % 4 == 0 {
            cut.images = cut_recovery_short(cut.images, &mut random);
            counts.add("cuts during recovery as well", 1);
        }
        cut.images[DISK].save(disk.path()).unwrap();
        cut.images[LOG].save(&log).unwrap();
        let place = format!("moment {moment}, with the logs in {}", logs.path().display());
        let mut recover = Command::new(&holdfast);
        recover.arg("recover").arg("--log").arg(&log).arg("--disk").arg(disk.path());
        process::output(&mut recover).unwrap_or_else(|error| panic!("{place}: {error:#}"));

        disk.assert_consistent();
        let heard = cut.marks.last().copied().unwrap_or(0);
        let heard = match level {
            _ if is_last => u64::MAX,
            "logged" => heard,
            _ => overdue(&notes, heard),
        };
        let clock = disk.read(CLOCK).expect("the clock is lost");
        let evidence = Evidence::read(crew.workers, &evidence(&notes, heard), &clock).unwrap();
        let recovered = crew.judge(&evidence, |top| disk.tree(top));
        let recovered = recovered.unwrap_or_else(|error| panic!("{place}: {error:#}"));
        if is_last {
            counts = counts.merge(oracle::kinds(&recovered));
        }
        counts = counts
            .with(format!("cuts at {level}"), 1)
            .with("writes dropped", cut.dropped)
            .with("writes torn", cut.torn)
            .with("operations recovered", recovered.steps)
            .with(format!("syncs found again at {level}"), evidence.syncs);
    }
    logs.disable_cleanup(false);
    counts
}
