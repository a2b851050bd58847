//! One boot of a machine that runs Linux and the agent, followed from its start to its end.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use holdfast_agent::link::{Decoder, Event, Message};
use holdfast_agent::plan::Orders;
use serde_json::Value;

use crate::emulator::{self, Boot, Emulator, HYPERVISOR_LOG, LINUX_LOG, Machine, Module, Saving};
use crate::images::Parts;
use crate::logs::{Console, printable};
use crate::{Cpu, Lab, Loader, Logs, Platform, process, progress};

/// How the hypervisor's last line starts when it gives up.
pub const FATAL: &str = "holdfast: fatal: ";
const LINUX_PANIC: &str = "Kernel panic - not syncing";
/// Linux boots in a minute even in Bochs, so a machine that is silent for this long is stuck.
const BOOT_TIME: Duration = Duration::from_secs(900);
/// Beside a saved machine: all that it had written to the link, perhaps up to the middle of a frame.
const SAVED_LINK: &str = "link";
/// dom0's memory, apart from its initramfs.
const DOM0_BASE_MB: u64 = 256;

/// For every Linux in the lab. The self-checks and mitigations cost seconds in an emulator, and the
/// checks of timers and lock-ups go off falsely when the machine that runs it is busy.
const LINUX_OPTIONS: &str = "rootfstype=ramfs cryptomgr.notests mitigations=off no_timer_check \
                             tsc=reliable nowatchdog rodata=off \
                             initcall_blacklist=ftrace_check_for_weak_functions";

/// The emulated host.
#[derive(Clone, Debug)]
pub struct HostOptions {
    pub platform: Platform,
    pub loader: Loader,
    pub cpus: u32,
    /// How many of them share a core.
    pub threads: u32,
    /// More for the command line of dom0's Linux.
    pub dom0_cmdline: String,
    /// All its RAM. By default, enough for dom0 and the guests.
    pub memory_mb: Option<u64>,
    /// By default, enough for what dom0 is given to hold.
    pub dom0_mb: Option<u64>,
    /// What the work needs of dom0's memory, beyond that.
    pub dom0_extra_mb: u64,
    /// Unix sockets of NBD servers, which QEMU uses in place of the disks' images.
    pub disk_servers: Vec<PathBuf>,
    /// Without it, Linux runs straight on the emulator.
    pub hypervisor: bool,
    /// What Linux runs on instead, if `hypervisor` is off.
    pub other_hypervisor: Option<OtherHypervisor>,
    /// As [`crate::BareMetalRun::counts_instructions`].
    pub counts_instructions: bool,
    /// Such time also jumps to the next timer whenever the machine is idle. The machine must then
    /// wait for nothing outside it, and so have only `memory_disks`.
    pub skips_idle_time: bool,
    /// For `lab/modules/bench/holdfast_disk.c`: images that QEMU maps as devices' memory, and leaves
    /// unchanged. Each one's size is a power of two.
    pub memory_disks: Vec<PathBuf>,
    pub time_limit: Duration,
    /// How long the command may go without writing to its standard output.
    pub silence_limit: Duration,
    /// Where to keep the logs. By default they are kept only after a failure.
    pub logs: Option<PathBuf>,
    /// Whether to log more, and show the logs as they are written.
    pub verbose: bool,
    /// A Unix socket on which the machine waits for gdb.
    pub gdb: Option<PathBuf>,
}

/// A hypervisor that is booted as Holdfast is: by Multiboot, with `dom0_mem` and dom0's two modules.
#[derive(Clone, Debug)]
pub struct OtherHypervisor {
    pub image: PathBuf,
    pub options: String,
    /// dom0's name for the terminal that carries the link to the lab.
    pub link: String,
}

impl Default for HostOptions {
    fn default() -> Self {
        Self {
            platform: Platform::emulated(Cpu::Amd),
            loader: Loader::Direct,
            cpus: 1,
            threads: 1,
            dom0_cmdline: String::new(),
            memory_mb: None,
            dom0_mb: None,
            dom0_extra_mb: 0,
            disk_servers: Vec::new(),
            hypervisor: true,
            other_hypervisor: None,
            counts_instructions: false,
            skips_idle_time: false,
            memory_disks: Vec::new(),
            time_limit: Duration::from_secs(3600),
            silence_limit: Duration::MAX,
            logs: None,
            verbose: false,
            gdb: None,
        }
    }
}

impl HostOptions {
    /// The command line of a Linux whose messages go to `console`.
    pub(crate) fn linux_cmdline(&self, console: &str) -> String {
        let level = if self.verbose { 7 } else { 5 };
        let more = self.devices().linux_options;
        format!("console={console} loglevel={level} {LINUX_OPTIONS} {more}")
    }

    /// Without `pci=noearly`, Linux spends 16,000 exits in search of an AGP bridge.
    pub fn guest_cmdline(&self) -> String {
        self.linux_cmdline("ttyS0") + " pci=noearly"
    }
}

/// Where a command's output goes.
pub struct Streams<'a> {
    pub stdout: &'a mut dyn Write,
    pub stderr: &'a mut dyn Write,
}

/// A run that went as planned.
pub struct Outcome {
    /// The command's status, or 0 after a planned crash.
    pub status: u8,
    /// What `holdfast wait --json` said of each guest.
    pub reports: Vec<Value>,
    pub logs: Logs,
}

pub struct Session<'a> {
    pub host: &'a HostOptions,
    pub parts: &'a Parts<'a>,
    pub initramfs: &'a Path,
    /// Memory beyond dom0's. Without the hypervisor, all that there is.
    pub pool_mb: u64,
    pub disks: &'a [PathBuf],
    pub terminal: bool,
    pub standby: Option<Standby<'a>>,
}

/// What to do with a machine whose guest waits for orders.
#[derive(Clone, Copy)]
pub enum Standby<'a> {
    /// Save it into this directory, which ends the session.
    Save(&'a Path),
    /// Start from what was saved there, and give it these orders.
    Resume(&'a Path, &'a Orders),
}

impl Session<'_> {
    pub fn run(&self, lab: &Lab, streams: Streams) -> Result<Outcome> {
        let (boot, needed_mb) = self.boot()?;
        let machine = Machine {
            platform: &self.host.platform,
            loader: self.host.loader,
            without: &[],
            strict_msrs: false,
            counts_instructions: self.host.counts_instructions,
            skips_idle_time: self.host.skips_idle_time,
            memory_disks: &self.host.memory_disks,
            cpus: self.host.cpus,
            threads: self.host.threads,
            memory_mb: self.host.memory_mb.unwrap_or(needed_mb),
            boot,
            disks: if self.host.disk_servers.is_empty() {
                self.disks
            } else {
                &self.host.disk_servers
            },
            terminal: self.terminal,
            gdb: self.host.gdb.as_deref(),
            verbose: self.host.verbose,
            time_limit: self.host.time_limit,
            saving: self.standby.map(|standby| match standby {
                Standby::Save(directory) => Saving::Into(directory),
                Standby::Resume(directory, _) => Saving::From(directory),
            }),
        };
        let logs = Logs::create(lab, self.host.logs.as_deref())?;
        let Self { host, standby, .. } = *self;
        let mut follower =
            Follower { host, streams, logs, reports: Vec::new(), booted: false, standby };
        match &self.host.gdb {
            _ if matches!(standby, Some(Standby::Resume(..))) => {}
            Some(socket) => progress(format_args!("waiting for gdb on {socket:?}")),
            None => progress(format_args!("booting in {}", self.host.platform)),
        }
        let status = Emulator::start(lab, &machine, &mut follower.logs)
            .and_then(|mut emulator| follower.follow(&mut emulator))
            .map_err(|error| follower.logs.explain(error))?;
        Ok(Outcome { status, reports: follower.reports, logs: follower.logs })
    }

    /// Returns what to boot, and the memory that the machine needs.
    fn boot(&self) -> Result<(Boot, u64)> {
        let cmdline = self.host.linux_cmdline(emulator::LINUX_CONSOLE);
        let other = self.host.other_hypervisor.as_ref();
        let link = other.map_or(self.host.devices().link, |it| &it.link);
        let mut cmdline = format!("{cmdline} LINK={link}");
        let HostOptions { platform, counts_instructions, .. } = self.host;
        if !(platform.is_bochs() || platform.kvm || *counts_instructions) {
            cmdline += &format!(" tsc_early_khz={}", emulator::tsc::khz());
        }
        if !self.host.dom0_cmdline.is_empty() {
            cmdline = format!("{cmdline} {}", self.host.dom0_cmdline);
        }
        if !self.host.hypervisor {
            cmdline += " NO_HYPERVISOR=1 GUEST=0";
        }
        // GRUB gets the kernel as a real server has it. Otherwise it is spared the unpacking.
        let is_packed =
            self.host.loader.uses_grub(platform, self.host.hypervisor || other.is_some());
        let kernel =
            if is_packed { self.parts.kernel.bzimage() } else { self.parts.kernel.vmlinux() };
        let initramfs = self.initramfs.to_owned();
        let level = if self.host.verbose { "debug" } else { "info" };
        let (hypervisor, options) = match (self.parts.hypervisor(), other) {
            (Some(holdfast), _) => (holdfast, format!("log={level} serial=com1")),
            (None, Some(other)) => (other.image.as_path(), other.options.clone()),
            (None, None) => return Ok((Boot::Linux { kernel, cmdline, initramfs }, self.pool_mb)),
        };

        // While Linux unpacks its initramfs it holds it twice.
        let needed_mb = DOM0_BASE_MB + 2 * (initramfs.metadata()?.len() >> 20);
        let dom0_mb =
            self.host.dom0_mb.unwrap_or((needed_mb + self.host.dom0_extra_mb).next_multiple_of(64));
        ensure!(dom0_mb >= needed_mb, "dom0 needs at least --dom0-memory {needed_mb}");
        let options = format!("dom0_mem={dom0_mb}M {options}");
        let modules = vec![
            Module { path: kernel, arguments: cmdline },
            Module { path: initramfs, arguments: String::new() },
        ];
        Ok((
            Boot::Multiboot { kernel: hypervisor.into(), options, modules },
            dom0_mb + self.pool_mb,
        ))
    }
}

/// Reads what the machine writes.
struct Follower<'a, 'b> {
    host: &'a HostOptions,
    streams: Streams<'b>,
    logs: Logs,
    reports: Vec<Value>,
    booted: bool,
    /// Taken once it is done.
    standby: Option<Standby<'a>>,
}

impl Follower<'_, '_> {
    fn follow(&mut self, emulator: &mut Emulator) -> Result<u8> {
        let console = |name| Console::follow(&self.logs.path().join(name), self.host.verbose);
        let (mut hypervisor, mut linux) = (console(HYPERVISOR_LOG)?, console(LINUX_LOG)?);
        let mut link = File::open(emulator.link())?;
        let mut decoder = Decoder::default();
        if let Some(Standby::Resume(directory, _)) = self.standby {
            emulator.load()?;
            for message in decoder.feed(&fs::read(directory.join(SAVED_LINK))?)? {
                if matches!(message, Message::Log(..) | Message::Event(Event::Booted)) {
                    self.handle(message, emulator)?;
                }
            }
        }
        let started = Instant::now();
        let mut heard = started;
        loop {
            // Look first and read afterwards, so that the machine's last words are not missed.
            let end = emulator.check();
            let mut bytes = Vec::new();
            link.read_to_end(&mut bytes)?;
            for message in decoder.feed(&bytes)? {
                if matches!(message, Message::Stdout(_)) {
                    heard = Instant::now();
                }
                if let Some(status) = self.handle(message, emulator)? {
                    return Ok(status);
                }
            }
            if let Some(line) = hypervisor.new_lines()?.iter().find(|it| it.contains(FATAL)) {
                bail!("the hypervisor stopped: {line}");
            }
            if let Some(line) = linux.new_lines()?.iter().find(|it| it.contains(LINUX_PANIC)) {
                bail!("{} panicked: {line}", if self.host.hypervisor { "dom0" } else { "Linux" });
            }
            ensure!(
                end?.is_none(),
                "the machine was reset or powered off before its work was done"
            );
            let may_boot = self.booted || self.host.gdb.is_some() || started.elapsed() < BOOT_TIME;
            ensure!(may_boot, "Linux has not booted after {} s", BOOT_TIME.as_secs());
            let limit = self.host.silence_limit;
            ensure!(heard.elapsed() <= limit, "nothing has come for {} s", limit.as_secs());
            process::pause()?;
        }
    }

    /// Returns the run's status once it is over.
    fn handle(&mut self, message: Message, emulator: &mut Emulator) -> Result<Option<u8>> {
        let pass_on = |stream: &mut dyn Write, bytes: &[u8]| {
            stream.write_all(bytes).and_then(|()| stream.flush()).context("cannot pass output on")
        };
        match message {
            Message::Stdout(bytes) => pass_on(self.streams.stdout, &bytes)?,
            Message::Stderr(bytes) => pass_on(self.streams.stderr, &bytes)?,
            Message::Log(name, bytes) => {
                self.logs.append(&name, &bytes)?;
                if self.host.verbose {
                    let text = String::from_utf8_lossy(&bytes);
                    text.lines().for_each(|it| progress(printable(&format!("{name}: {it}"))));
                }
            }
            Message::Event(Event::Booted) => self.booted = true,
            Message::Event(Event::Waiting) => match self.standby.take() {
                Some(Standby::Save(directory)) => {
                    emulator.save()?;
                    fs::copy(emulator.link(), directory.join(SAVED_LINK))?;
                    return Ok(Some(0));
                }
                Some(Standby::Resume(_, orders)) => {
                    emulator.send(&serde_json::to_string(orders)?)?
                }
                None => {}
            },
            Message::Event(Event::Exited(0)) => {}
            Message::Event(Event::Exited(status)) => {
                progress(format_args!("the command exited with status {status}"));
            }
            Message::Event(Event::Report(report)) => self.reports.push(report),
            Message::Event(Event::CrashDue) => {
                emulator.cut_power();
                progress("the power is cut");
                return Ok(Some(0));
            }
            Message::Event(Event::Finished(status)) => return Ok(Some(status)),
            Message::Event(Event::Failed(reason)) => bail!(printable(&reason.replace('\n', "; "))),
        }
        Ok(None)
    }
}
