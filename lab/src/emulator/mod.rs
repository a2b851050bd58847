//! The seam between the lab and the emulators: a description of a machine that any of them can be.
//!
//! The machine's serial ports write to files, which the lab follows. COM1 is the hypervisor's log,
//! and COM2 is Linux's console. [`Devices`] says where the rest is.

mod bochs;
mod loader_rom;
mod platform;
mod qemu;
mod saving;
pub mod tsc;

use std::fs::File;
use std::io::stdin;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rustix::process::Signal;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use tempfile::TempDir;

pub use self::platform::{Accel, Cpu, Platform};
pub use self::saving::Saving;
use crate::logs::Console;
use crate::process::Process;
use crate::{HostOptions, Lab, Logs, disk, iso};

pub const HYPERVISOR_LOG: &str = "hypervisor.log";
pub const LINUX_LOG: &str = "linux.log";
const EMULATOR_LOG: &str = "emulator.log";
/// COM2, as Linux's command line names it.
pub const LINUX_CONSOLE: &str = "ttyS1,115200";
const LINK_FILE: &str = "link";
const ISO_FILE: &str = "boot.iso";
/// So many of the emulator's last lines say why it failed.
const LAST_WORDS: usize = 3;

/// What Linux finds in a machine.
pub struct Devices {
    /// The terminal that carries the link to the lab.
    pub link: &'static str,
    /// The terminal that is joined to the user's.
    pub terminal: &'static str,
    max_disks: usize,
    pub linux_options: &'static str,
}

impl HostOptions {
    pub(crate) fn devices(&self) -> Devices {
        if self.platform.is_bochs() { bochs::DEVICES } else { qemu::DEVICES }
    }

    /// Refuses a machine that cannot be, before anything is built for it.
    pub(crate) fn check(&self, disks: &[PathBuf]) -> Result<()> {
        let (count, most) = (disks.len(), self.devices().max_disks);
        ensure!(count <= most, "{count} disks are too many: this emulator has room for {most}");
        let Self { cpus, threads, .. } = *self;
        ensure!(
            cpus.is_multiple_of(threads),
            "--cpus {cpus} counts threads, so it must be a multiple of --threads {threads}"
        );
        disk::check_all(disks)?;
        match self.platform.is_bochs() {
            true => bochs::check(self.loader, self.gdb.is_some(), disks),
            false => Ok(()),
        }
    }
}

impl Lab {
    /// Installs what any machine may need. Otherwise each installs what it lacks when it starts.
    pub fn install_emulators(&self) -> Result<()> {
        let all = [bochs::PACKAGES, qemu::UEFI_PACKAGES, iso::PACKAGES, iso::UEFI_PACKAGES];
        self.install(&all.concat())
    }
}

/// What loads the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Loader {
    /// The quickest way that the emulator has
    #[default]
    Direct,
    /// A BIOS, and GRUB on an ISO, by Multiboot 2
    Bios,
    /// UEFI, and GRUB on an ISO, by Multiboot 2
    Uefi,
    /// A BIOS, and GRUB on an ISO, by Multiboot 1
    Multiboot1,
}

impl Loader {
    /// Without GRUB, Bochs can load only a Multiboot kernel.
    pub(crate) fn uses_grub(self, platform: &Platform, is_multiboot: bool) -> bool {
        self != Self::Direct || (platform.is_bochs() && !is_multiboot)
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
    Iso(PathBuf),
    FirstDisk,
}

pub struct Machine<'a> {
    pub platform: &'a Platform,
    pub loader: Loader,
    /// Processor features to take away, by their names in `/proc/cpuinfo`.
    pub without: &'a [&'a str],
    /// Whether an MSR that Bochs lacks faults. Linux needs dozens of them to be ignored.
    pub strict_msrs: bool,
    /// Time passes with the instructions run, and not with the host's clock. In Bochs it always does.
    pub counts_instructions: bool,
    pub skips_idle_time: bool,
    pub memory_disks: &'a [PathBuf],
    pub cpus: u32,
    /// How many of them share a core.
    pub threads: u32,
    pub memory_mb: u64,
    pub boot: Boot,
    pub disks: &'a [PathBuf],
    /// Whether a serial port is joined to the user's terminal.
    pub terminal: bool,
    /// A Unix socket on which the machine waits for gdb.
    pub gdb: Option<&'a Path>,
    /// Whether the emulator logs all that it finds odd.
    pub verbose: bool,
    pub time_limit: Duration,
    pub saving: Option<Saving<'a>>,
}

impl Machine<'_> {
    fn boots_from_iso(&self) -> bool {
        match self.boot {
            Boot::Multiboot { .. } => self.loader.uses_grub(self.platform, true),
            Boot::Linux { .. } => self.loader.uses_grub(self.platform, false),
            Boot::Iso(_) => true,
            Boot::FirstDisk => false,
        }
    }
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
    is_bochs: bool,
    directory: TempDir,
    inputs: saving::Inputs,
    log: Console,
    /// The lines of that log so far.
    said: Vec<String>,
    /// The settings of the user's terminal, which an emulator that is killed leaves raw.
    terminal: Option<Termios>,
    started: Instant,
    time_limit: Duration,
}

impl Emulator {
    pub fn start(lab: &Lab, machine: &Machine, logs: &mut Logs) -> Result<Self> {
        let is_bochs = machine.platform.is_bochs();
        let directory = lab.scratch()?;
        File::create(directory.path().join(LINK_FILE))?;
        logs.append(HYPERVISOR_LOG, b"")?;
        logs.append(LINUX_LOG, b"")?;
        alias(directory.path(), "logs", logs.path())?;
        for (index, disk) in machine.disks.iter().enumerate() {
            alias(directory.path(), &disk_file(index), disk)?;
        }
        if let Boot::Iso(path) = &machine.boot {
            alias(directory.path(), ISO_FILE, path)?;
        } else if machine.boots_from_iso() {
            lab.make_iso(&directory.path().join(ISO_FILE), &machine.boot, machine.loader)?;
        }
        ensure!(!is_bochs || machine.saving.is_none(), "Bochs cannot save a machine");
        let inputs = machine.saving.map(|it| it.prepare(directory.path())).transpose()?;
        let mut command = if is_bochs {
            lab.install(bochs::PACKAGES)?;
            bochs::command(machine, directory.path())?
        } else {
            if machine.loader == Loader::Uefi {
                lab.install(qemu::UEFI_PACKAGES)?;
            }
            qemu::command(machine, directory.path())?
        };

        let path = logs.append(EMULATOR_LOG, format!("{command:?}\n").as_bytes())?;
        let mut log = Console::follow(&path, false)?;
        log.new_lines()?;
        command.stderr(File::options().append(true).open(&path)?);
        let terminal = machine.terminal.then(|| tcgetattr(stdin())).transpose()?;
        let process = match is_bochs {
            true => Process::start_deaf(command.stdout(Stdio::null()))?,
            false if machine.terminal => Process::start_in_foreground(&mut command)?,
            false => Process::start(command.stdout(Stdio::null()))?,
        };
        let (started, time_limit) = (Instant::now(), machine.time_limit);
        Ok(Self {
            process,
            is_bochs,
            directory,
            inputs: inputs.unwrap_or_default(),
            log,
            said: Vec::new(),
            terminal,
            started,
            time_limit,
        })
    }

    /// The file that receives what Linux writes to the link.
    pub fn link(&self) -> PathBuf {
        self.directory.path().join(LINK_FILE)
    }

    /// Says whether the machine has ended. Fails if the emulator has, or if time is up.
    pub fn check(&mut self) -> Result<Option<End>> {
        let status = self.process.status()?;
        let news = self.log.new_lines()?;
        let has_news = !news.is_empty();
        self.said.extend(news.into_iter().filter(|line| !line.starts_with("====")));
        if self.is_bochs && has_news && bochs::has_stopped(&self.said) {
            return Ok(Some(End::Stopped));
        }
        let Some(status) = status else {
            let limit = self.time_limit.as_secs_f64();
            ensure!(
                self.started.elapsed() <= self.time_limit,
                "the time limit of {limit} s has passed"
            );
            return Ok(None);
        };
        if let Some(end) = qemu::end(status, &self.said).filter(|_| !self.is_bochs) {
            return Ok(Some(end));
        }
        let last_words = &self.said[self.said.len().saturating_sub(LAST_WORDS)..];
        bail!("the emulator failed ({status}): {}", last_words.join("; "))
    }

    /// Ends the machine between two instructions, with no chance to finish anything.
    pub fn cut_power(&mut self) {
        self.process.signal(Signal::KILL);
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        if let Some(settings) = &self.terminal {
            // This fails only if the terminal has gone.
            let _ = tcsetattr(stdin(), OptionalActions::Now, settings);
        }
    }
}

fn disk_file(index: usize) -> String {
    format!("disk{index}")
}

/// Gives a file a name of ours in `directory`. Emulators and GRUB read commas, colons and spaces
/// in a path as syntax, so they are given no other names.
pub fn alias<'a>(directory: &Path, name: &'a str, path: &Path) -> Result<&'a str> {
    std::os::unix::fs::symlink(std::path::absolute(path)?, directory.join(name))?;
    Ok(name)
}
