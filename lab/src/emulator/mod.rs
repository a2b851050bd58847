//! The seam between the lab and the emulators: a description of a machine that any of them can be.
//!
//! The machine's serial ports write to files, which the lab follows. COM1 is the hypervisor's log,
//! COM2 is Linux's console, and COM3 is the user's terminal.

mod qemu;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::logs::printable;
use crate::process::Process;
use crate::{Lab, Logs};

pub const HYPERVISOR_LOG: &str = "hypervisor.log";
pub const LINUX_LOG: &str = "linux.log";
const EMULATOR_LOG: &str = "emulator.log";
/// COM2, as Linux's command line names it.
pub const LINUX_CONSOLE: &str = "ttyS1,115200";
/// COM3.
pub const TERMINAL: &str = "/dev/ttyS2";
/// The most disks that a machine can have.
pub const MAX_DISKS: usize = 24;

/// Whose virtualization the emulated processor has.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Cpu {
    #[default]
    Amd,
    Intel,
}

impl Cpu {
    /// Refuses a processor that no emulator here provides.
    pub(crate) fn check(self) -> Result<()> {
        match self {
            Self::Amd => Ok(()),
            Self::Intel => bail!("--cpu intel is not supported yet: use --cpu amd"),
        }
    }

    /// The terminal on which Linux finds the link to the lab.
    pub(crate) fn link_terminal(self) -> &'static str {
        qemu::LINK_TERMINAL
    }
}

/// A Multiboot module.
#[derive(Clone, Debug)]
pub struct Module {
    pub path: PathBuf,
    /// What follows the file's name in the module's string.
    pub arguments: String,
}

/// What the firmware starts.
pub enum Boot {
    Multiboot { kernel: PathBuf, options: String, modules: Vec<Module> },
    Linux { kernel: PathBuf, cmdline: String, initramfs: PathBuf },
}

pub struct Machine<'a> {
    pub cpu: Cpu,
    /// Processor features to take away, by their names in `/proc/cpuinfo`.
    pub without: &'a [&'a str],
    pub cpus: u32,
    pub memory_mb: u64,
    pub boot: Boot,
    pub disks: &'a [PathBuf],
    /// Whether COM3 is joined to the user's terminal.
    pub terminal: bool,
    /// A Unix socket on which the machine waits for gdb.
    pub gdb: Option<&'a Path>,
    pub time_limit: Duration,
}

/// How a machine ended by itself.
pub enum End {
    /// It was powered off or reset.
    Stopped,
    /// It wrote this to port 0xf4, as test kernels do.
    DebugExit(u8),
}

/// A machine that runs. To drop it is to switch it off.
pub struct Emulator {
    process: Process,
    directory: TempDir,
    complaints: PathBuf,
    started: Instant,
    time_limit: Duration,
}

impl Emulator {
    pub fn start(lab: &Lab, machine: &Machine, logs: &mut Logs) -> Result<Self> {
        machine.cpu.check()?;
        let directory = lab.scratch()?;
        std::fs::File::create(directory.path().join(qemu::LINK_FILE))?;
        logs.append(HYPERVISOR_LOG, b"")?;
        logs.append(LINUX_LOG, b"")?;
        let mut command = qemu::command(machine, directory.path(), logs.path())?;
        let complaints = logs.append(EMULATOR_LOG, format!("{command:?}\n").as_bytes())?;
        command.stderr(std::fs::File::options().append(true).open(&complaints)?);
        let process = if machine.terminal {
            Process::start_in_foreground(&mut command)?
        } else {
            Process::start(command.stdout(std::process::Stdio::null()))?
        };
        let time_limit = machine.time_limit;
        Ok(Self { process, directory, complaints, started: Instant::now(), time_limit })
    }

    /// The file that receives what Linux writes to the link.
    pub fn link(&self) -> PathBuf {
        self.directory.path().join(qemu::LINK_FILE)
    }

    /// Says whether the machine has ended. Fails if the emulator has, or if time is up.
    pub fn check(&mut self) -> Result<Option<End>> {
        let Some(status) = self.process.status()? else {
            if self.started.elapsed() > self.time_limit {
                bail!("the time limit of {} s has passed", self.time_limit.as_secs_f64());
            }
            return Ok(None);
        };
        let log = std::fs::read_to_string(&self.complaints)?;
        let complaints: Vec<_> = log.lines().skip(1).map(printable).collect();
        match qemu::end(status, &complaints) {
            Some(end) => Ok(Some(end)),
            None => bail!("the emulator failed ({status}): {}", complaints.join("; ")),
        }
    }

    /// Ends the machine between two instructions, with no chance to finish anything.
    pub fn cut_power(&mut self) {
        self.process.signal(Signal::KILL);
    }
}
