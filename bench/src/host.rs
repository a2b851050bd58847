//! Boots an emulated host, has its conductor carry trials out, and collects the samples.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_conductor::{Hypervisor, MOST_GUESTS, PLAN_FILE, Plan, Sample};
use holdfast_lab::{Dom0Run, HostOptions, Lab, Streams, Target, process, progress};

use crate::peers;
use crate::suite::Boot;

const PARTITION_MB: u64 = 1000;
const LOG_MB: u64 = 128;
const DATA_DISK_BYTES: u64 = 8 << 30;
/// A guest's 128 MB, and room for its journal and its tables.
const POOL_MB_PER_GUEST: u64 = 224;
/// No trial at the full size takes this long for each of its guests.
const TIME_PER_GUEST: Duration = Duration::from_secs(900);
/// Only the peers have a `start-host`.
const COMMAND: &str = "set -e; insmod holdfast_disk.ko; [ ! -e start-host ] || ./start-host >&2; \
                       ./holdfast-conductor";

/// What all boots share.
pub struct Hosts<'a> {
    pub lab: &'a Lab,
    pub programs: PathBuf,
    pub native_seconds: f64,
}

/// The least CPU time that the `cpu` workload takes on this machine.
pub fn native_seconds(lab: &Lab) -> Result<f64> {
    const RUNS: u32 = 5;
    // `times` counts in hundredths of a second, and prints the children's on its second line.
    let script = format!(r#". "$0" && for _ in $(seq {RUNS}); do work >/dev/null; done && times"#);
    let seconds = |time: &str| {
        let (minutes, seconds) = time.strip_suffix('s')?.split_once('m')?;
        Some(60.0 * minutes.parse::<f64>().ok()? + seconds.parse::<f64>().ok()?)
    };
    let time = || {
        let mut shell = Command::new("/bin/busybox");
        shell.args(["sh", "-c", &script]).arg(lab.checkout().join("bench/workloads/cpu.sh"));
        let times = process::output(&mut shell)?;
        let sum: Option<f64> = times.split_whitespace().skip(2).map(seconds).sum();
        anyhow::Ok(sum.with_context(|| format!("cannot read {times:?}"))? / f64::from(RUNS))
    };
    (0..3).try_fold(f64::MAX, |least, _| Ok(time()?.min(least)))
}

fn write_data_disk(path: &Path) -> Result<()> {
    File::create(path)?.set_len(DATA_DISK_BYTES)?;
    let table = format!(
        "label: gpt\n{},{LOG_MB}M\n",
        format!(",{PARTITION_MB}M\n").repeat(MOST_GUESTS as usize)
    );
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"printf %s "$0" | "$1" -q "$2""#, &table]);
    shell.arg(process::system_program("sfdisk")).arg(path);
    process::output(&mut shell).map(drop)
}

/// Takes the conductor's output apart as it comes.
#[derive(Default)]
struct Listener {
    pending: Vec<u8>,
    samples: Vec<Sample>,
}

impl Write for Listener {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.pending.extend(piece);
            if piece.ends_with(b"\n") {
                let sample: Sample = serde_json::from_slice(&std::mem::take(&mut self.pending))?;
                progress(format_args!("{}: {:.3} s", sample.case, sample.figures["seconds"]));
                self.samples.push(sample);
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Hosts<'_> {
    fn write_files(&self, plan: &Plan, hypervisor: &str, files: &Path) -> Result<()> {
        let (lab, conductor, module) = (self.lab, "holdfast-conductor", "holdfast_disk.ko");
        fs::create_dir(files)?;
        fs::write(files.join(PLAN_FILE), serde_json::to_vec(plan)?)?;
        fs::copy(lab.build(conductor, Target::Linux)?.join(conductor), files.join(conductor))?;
        fs::copy(lab.modules(&lab.kernel()?)?.join(module), files.join(module))?;
        for (path, content) in lab.files() {
            if let Ok(name) = path.strip_prefix(Path::new("bench/hosts").join(hypervisor)) {
                fs::write(files.join(name), content)?;
                fs::set_permissions(files.join(name), fs::Permissions::from_mode(0o755))?;
            }
        }
        Ok(())
    }

    /// If a peer fails, says so and returns the samples that it gave until then.
    pub fn run(&self, boot: Boot) -> Result<Vec<Sample>> {
        let hypervisor = boot.trials.first().context("no trials")?.case.hypervisor;
        let (mut listener, planned) = (Listener::default(), boot.trials.len());
        if let Err(error) = self.conduct(boot, hypervisor, &mut listener) {
            if hypervisor == Hypervisor::Holdfast || process::interruption().is_some() {
                return Err(error);
            }
            let left = planned - listener.samples.len();
            progress(format_args!(
                "skipping {left} of {planned} trials on {hypervisor}: {error:#}"
            ));
        }
        Ok(listener.samples)
    }

    fn conduct(&self, boot: Boot, hypervisor: Hypervisor, listener: &mut Listener) -> Result<()> {
        let guests = || boot.trials.iter().map(|it| it.case.guests);
        let (most_guests, all_guests) = (guests().max().unwrap_or(1), guests().sum::<u64>());
        let has_log = boot.trials.iter().any(|it| it.case.mode.durability().is_some());
        let scratch = self.lab.scratch()?;
        let (files, data) = (scratch.path().join("files"), scratch.path().join("data.img"));
        let plan = Plan { trials: boot.trials, native_seconds: self.native_seconds };
        self.write_files(&plan, &hypervisor.to_string(), &files)?;
        fs::write(files.join("guest-cmdline"), HostOptions::default().guest_cmdline())?;
        write_data_disk(&data)?;

        let host = HostOptions {
            counts_instructions: boot.counts_instructions,
            skips_idle_time: boot.counts_instructions,
            dom0_extra_mb: if has_log { 128 } else { 0 },
            memory_disks: vec![self.programs.clone(), data],
            time_limit: TIME_PER_GUEST * (1 + all_guests as u32),
            silence_limit: TIME_PER_GUEST * most_guests as u32,
            ..HostOptions::default()
        };
        let mut run = Dom0Run {
            host,
            command: Some(COMMAND.into()),
            files: Some(files.clone()),
            disks: Vec::new(),
            pool_mb: 128 + most_guests * POOL_MB_PER_GUEST,
        };
        peers::equip(self.lab, hypervisor, &mut run, &files)?;
        let streams = Streams { stdout: listener, stderr: &mut io::stderr() };
        let mut outcome = self.lab.run_dom0(&run, streams)?;
        if outcome.status != 0 {
            return Err(outcome.logs.explain(anyhow::anyhow!("a trial on {hypervisor} failed")));
        }
        Ok(())
    }
}
