//! Boots a machine that has no agent, and returns its logs: the hypervisor with any modules, or
//! whatever an ISO or a disk holds.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use crate::emulator::{Boot, Emulator, End, HYPERVISOR_LOG, LINUX_LOG, Machine};
use crate::logs::Console;
use crate::session::FATAL;
use crate::{Cpu, Lab, Loader, Logs, Module, Platform, process};

/// What to boot.
#[derive(Clone, Debug)]
pub struct BareMetalRun<'a> {
    pub platform: Platform,
    pub loader: Loader,
    pub cpus: u32,
    /// A processor feature to take away: `svm`, `npt`, `vmx` or `ept`.
    pub without: &'a [&'a str],
    pub memory_mb: u64,
    /// The hypervisor's command line.
    pub options: &'a str,
    /// dom0's kernel, and then its initramfs.
    pub modules: Vec<Module>,
    /// The run ends at a line that holds this, on either serial port. It also ends at a fatal line,
    /// at a reset, and in QEMU at a write to port 0xf4.
    pub until: Option<&'a str>,
    /// In QEMU's TCG, a nanosecond passes for each instruction, however slow the host is. Nested
    /// guests then get work done between their timer ticks, and meet their own time limits.
    pub counts_instructions: bool,
    pub time_limit: Duration,
}

impl Default for BareMetalRun<'_> {
    fn default() -> Self {
        Self {
            platform: Platform::emulated(Cpu::Amd),
            loader: Loader::Direct,
            cpus: 1,
            without: &[],
            memory_mb: 512,
            options: "dom0_mem=128M log=info serial=com1",
            modules: Vec::new(),
            until: None,
            counts_instructions: false,
            time_limit: Duration::from_secs(600),
        }
    }
}

/// What the firmware finds a boot loader on.
#[derive(Clone, Copy, Debug)]
pub enum Medium<'a> {
    Iso(&'a Path),
    /// The first of these.
    Disks(&'a [PathBuf]),
}

/// What the machine wrote before it ended.
pub struct BareMetalOutcome {
    /// COM1, which has the hypervisor's log.
    pub log: String,
    pub com2: String,
    /// What was written to port 0xf4, from 0 to 127.
    pub exit_code: Option<u8>,
    /// These stay on disk if the thread panics while it holds them.
    pub logs: Logs,
}

impl Lab {
    /// Fails only if the emulator does or time runs out. A fatal line is for the caller to judge.
    pub fn boot_hypervisor(&self, run: &BareMetalRun) -> Result<BareMetalOutcome> {
        let (options, modules) = (run.options.into(), run.modules.clone());
        self.boot(run, Boot::Multiboot { kernel: self.hypervisor()?, options, modules }, &[])
    }

    /// The same, with the hypervisor, its options and its modules left to the medium.
    pub fn boot_medium(&self, run: &BareMetalRun, medium: Medium) -> Result<BareMetalOutcome> {
        match medium {
            Medium::Iso(path) => self.boot(run, Boot::Iso(path.into()), &[]),
            Medium::Disks(disks) => self.boot(run, Boot::FirstDisk, disks),
        }
    }

    fn boot(&self, run: &BareMetalRun, boot: Boot, disks: &[PathBuf]) -> Result<BareMetalOutcome> {
        let machine = Machine {
            platform: &run.platform,
            loader: run.loader,
            without: run.without,
            strict_msrs: true,
            counts_instructions: run.counts_instructions,
            skips_idle_time: false,
            memory_disks: &[],
            cpus: run.cpus,
            threads: 1,
            memory_mb: run.memory_mb,
            boot,
            disks,
            terminal: false,
            gdb: None,
            verbose: true,
            time_limit: run.time_limit,
            saving: None,
        };
        let mut logs = Logs::create(self, None)?;
        let exit_code = Emulator::start(self, &machine, &mut logs)
            .and_then(|mut emulator| wait_for_end(&mut emulator, &logs, run.until))
            .map_err(|error| logs.explain(error))?;
        let read = |name| {
            fs::read(logs.path().join(name))
                .map(|it| String::from_utf8_lossy(&it).replace('\r', ""))
        };
        Ok(BareMetalOutcome { log: read(HYPERVISOR_LOG)?, com2: read(LINUX_LOG)?, exit_code, logs })
    }
}

fn wait_for_end(emulator: &mut Emulator, logs: &Logs, until: Option<&str>) -> Result<Option<u8>> {
    let follow = |name| Console::follow(&logs.path().join(name), false);
    let mut consoles = [follow(HYPERVISOR_LOG)?, follow(LINUX_LOG)?];
    let is_last = |line: &String| line.contains(FATAL) || until.is_some_and(|it| line.contains(it));
    loop {
        match emulator.check()? {
            Some(End::DebugExit(code)) => return Ok(Some(code)),
            Some(End::Stopped) => return Ok(None),
            None => {}
        }
        for console in &mut consoles {
            if console.new_lines()?.iter().any(is_last) {
                return Ok(None);
            }
        }
        process::pause()?;
    }
}
