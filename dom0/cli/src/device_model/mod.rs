//! The process that serves one guest, from its creation to the replay of its journals.

mod build;
mod domain;
pub mod launch;
mod logging;
mod relay;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use std::{io, thread};

use anyhow::{Context, Result, anyhow};
use guest_abi::control::{CREATE_LOG_WILD_WRITES, WILD_WRITES_KEPT};
use holdfast_driver::Hypervisor;
use holdfast_machine::{DiskCounters, Event, Machine};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{dup2_stdin, dup2_stdout};
use serde_json::{Value, json};

use self::build::{Built, Order};
use self::logging::Logging;
use self::relay::Relay;
use crate::arguments::Start;
use crate::control::{self, Request};
use crate::guest::open_hypervisor;
use crate::logs::EventLog;
use crate::record::{CreationLock, Owner, Record};
use crate::recovery::{self, Journals};
use crate::restart::{self, History, Wish};
use crate::room;
use crate::terminal::ending_signals;
use crate::usage::Traffic;

/// The life of the process that [`launch`] starts. Its standard input is a socket that brings the
/// config, or for a restart the last life's record. Its standard output may be a console client.
pub fn main(start: Start, is_restart: bool) -> Result<()> {
    std::panic::set_hook(Box::new(|_| std::process::abort()));
    // These destroy the guest in good order. Threads inherit the mask, so it comes first.
    ending_signals().thread_block()?;
    // Every file and socket of a guest is root's alone.
    umask(Mode::S_IRWXG | Mode::S_IRWXO);

    let (input, output) = take_standard_streams()?;
    let built = if is_restart {
        start_again(Owner::inherit(input.into())?)?
    } else {
        Some(start_first(input.into(), start.console.then(|| output.into()), start.paused)?)
    };
    built.map_or(Ok(()), serve)
}

fn take_standard_streams() -> Result<(OwnedFd, OwnedFd)> {
    let input = io::stdin().as_fd().try_clone_to_owned()?;
    let output = io::stdout().as_fd().try_clone_to_owned()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    Ok((input, output))
}

fn start_first(creator: UnixStream, console: Option<UnixStream>, paused: bool) -> Result<Built> {
    let config = control::receive(&creator).context("only `holdfast create` runs this")?;
    let order = Order { config: &config, console, paused, history: History::default() };
    let built = open_hypervisor().and_then(|it| build::build(it, order, CreationLock::take()?));
    let creator_left = control::send_outcome(&creator, built.as_ref().map(drop)).is_err();
    let built = built?;
    if creator_left {
        built.model.destroy("`holdfast create` was interrupted")?;
    }
    Ok(built)
}

/// Whoever waits for the last life to end waits until this returns.
fn start_again(last_life: Owner) -> Result<Option<Built>> {
    let record = &last_life.record;
    let log = EventLog::open(&record.report.name);
    let start = || {
        let hypervisor = open_hypervisor()?;
        let is_wanted = || Wish::of(record.domain) != Some(Wish::StayOff);
        let room = record.config.as_ref().map(|config| room::wait(&hypervisor, config, is_wanted));
        let creating = CreationLock::take()?;
        // The operator may have had a say since this was last decided.
        let history = restart::conclude(&hypervisor, record, &log, &creating)?;
        let Some((history, config)) = history.zip(record.config.as_ref()) else { return Ok(None) };
        restart::forget(&hypervisor, record.domain, &creating)?;
        room.transpose()?;
        log.note("restarting");
        let order = Order { config, console: None, paused: false, history };
        build::build(hypervisor, order, creating).map(Some)
    };
    start().inspect_err(|error| log.note(&format!("cannot restart: {error:#}")))
}

fn serve(Built { model, owner, control }: Built) -> Result<()> {
    let model = Arc::new(model);
    let for_panic = Arc::clone(&model);
    std::panic::set_hook(Box::new(move |panic| {
        for_panic.log.note(&format!("the device model {panic}"));
        std::process::abort();
    }));
    let for_signals = Arc::clone(&model);
    thread::spawn(move || for_signals.destroy(ending_signals().wait()?.as_str()));
    let for_control = Arc::clone(&model);
    thread::spawn(move || control::serve(&control, |request| for_control.handle(request)));
    model.run(owner)
}

/// A running guest, and all that serves it.
struct DeviceModel {
    hypervisor: Arc<Hypervisor>,
    machine: Arc<Machine>,
    record: Record,
    /// Held during a replay. `None` once the guest has ended.
    disks: Mutex<Option<Vec<File>>>,
    logging: Logging,
    relays: Vec<Arc<Relay>>,
    log: EventLog,
    started: Instant,
}

impl DeviceModel {
    fn run(&self, mut owner: Owner) -> Result<()> {
        let mut wild_writes_logged = 0;
        loop {
            match self.machine.next_event() {
                Event::WildWrite => self.log_wild_writes(&mut wild_writes_logged),
                // A failure is logged. The daemon, the operator or the guest's end tries again.
                Event::JournalHeld => drop(self.replay_handed_over()),
                Event::Warning(warning) => self.log.note(&warning),
                Event::Stopped { rip, .. } => {
                    rip.inspect(|rip| self.log.note(&format!("stopped at rip {rip:#x}")));
                    break;
                }
            }
        }
        owner.record.report.run_seconds = Some(self.started.elapsed().as_secs_f64());
        self.log_wild_writes(&mut wild_writes_logged);
        owner.record.report.exit_code = self.machine.exit_code();
        let outcome = self.recover(&mut owner);
        self.relays.iter().for_each(|relay| relay.close());
        let next_life = outcome.and_then(|()| {
            restart::conclude(&self.hypervisor, &owner.record, &self.log, &CreationLock::take()?)
        });
        if let Ok(Some(_)) = next_life {
            let error = launch::restart_in_place(owner);
            self.log.note(&format!("cannot restart: {error}"));
            return Err(error.into());
        }
        // Ownership must last until no thread of this process can write to a disk.
        std::mem::forget(owner);
        next_life.map(drop)
    }

    fn handle(&self, request: Request) -> Result<Value> {
        match request {
            Request::Destroy => self.destroy("the operator asked")?,
            Request::Recover => self.replay_handed_over()?,
            Request::PowerButton => {
                self.log.note("pressing the power button");
                self.machine.press_power_button();
            }
            Request::Pause => self.machine.set_paused(true)?,
            Request::Unpause => self.machine.set_paused(false)?,
            Request::Trace(path) => self.trace(path.as_deref())?,
            Request::Traffic => return Ok(json!(self.traffic())),
        }
        Ok(Value::Null)
    }

    fn trace(&self, path: Option<&Path>) -> Result<()> {
        // A FIFO or a device could hold the guest's disks up.
        let create = |path: &Path| {
            File::create_new(path).with_context(|| format!("cannot make {}", path.display()))
        };
        let file = path.map(create).transpose()?;
        self.machine.trace_disks(file).context("the last trace is cut short")
    }

    fn traffic(&self) -> Traffic {
        let disks = self.logging.correct(self.machine.disk_counters());
        let networks = self.machine.network_counters();
        Traffic {
            disk_read_bytes: disks.iter().map(|disk| disk.read_bytes).sum(),
            disk_write_bytes: disks.iter().map(|disk| disk.write_bytes).sum(),
            disk_writes: disks.iter().map(|disk| disk.writes).sum(),
            disk_flushes: disks.iter().map(|disk| disk.flushes).sum(),
            log_write_bytes: self.logging.written(),
            network_received_bytes: networks.iter().map(|network| network.received_bytes).sum(),
            network_sent_bytes: networks.iter().map(|network| network.sent_bytes).sum(),
        }
    }

    fn recover(&self, owner: &mut Owner) -> Result<()> {
        let start = Instant::now();
        self.logging.note_guest_ended();
        // A write of the dead guest that landed after the replay would undo it.
        let counters = self.machine.finish().map_err(|error| self.report_failure(&error.into()))?;
        let mut disks = self.disks.lock().expect("a panic aborts");
        let home = self.logging.finish();
        let counters = self.logging.correct(counters);
        let total = |count: fn(&DiskCounters) -> u64| Some(counters.iter().map(count).sum());
        let report = &mut owner.record.report;
        report.disk_write_bytes = total(|disk| disk.write_bytes);
        report.disk_writes = total(|disk| disk.writes);
        report.disk_flushes = total(|disk| disk.flushes);
        report.log_write_bytes = Some(self.logging.written());
        report.recovery_seconds += start.elapsed().as_secs_f64();

        let disks = disks.take().unwrap_or_default();
        recovery::finish(&self.hypervisor, owner, disks, &home, &self.log, Journals::Replay)
    }

    fn destroy(&self, cause: &str) -> Result<()> {
        self.log.note(&format!("destroying the guest: {cause}"));
        Wish::StayOff.make(self.record.domain);
        Ok(self.machine.destroy()?)
    }

    /// Replays the journals that the guest handed over while it lived.
    fn replay_handed_over(&self) -> Result<()> {
        let disks = self.disks.lock().expect("a panic aborts");
        let Some(disks) = disks.as_deref() else { return Ok(()) };
        let replay = || {
            let mut journals = Vec::new();
            for journal in recovery::handed_over(&self.hypervisor, self.record.domain)? {
                match self.logging.settle(journal.fs)? {
                    true => recovery::drop_as_home(&self.hypervisor, &journal, &self.log)?,
                    false => journals.push(journal),
                }
            }
            recovery::replay_each(&self.hypervisor, &self.record, journals, disks, &self.log)
        };
        replay().map_err(|error| self.report_failure(&error))
    }

    fn report_failure(&self, error: &anyhow::Error) -> anyhow::Error {
        let failure = recovery::explain(&self.record, error);
        self.log.note(&failure);
        anyhow!(failure)
    }

    fn log_wild_writes(&self, logged: &mut u64) {
        let Ok(Some(info)) = self.hypervisor.domain(self.record.domain) else { return };
        let (total, kept) = (info.counters.wild_writes, u64::from(WILD_WRITES_KEPT));
        let first = total.saturating_sub(kept).max(*logged);
        if first > *logged {
            self.log.note(&format!("{} wild writes came too fast to log", first - *logged));
        }
        let verdict = if info.flags & CREATE_LOG_WILD_WRITES == 0 { "denied" } else { "allowed" };
        for write in (first..total).map(|number| info.wild_writes[(number % kept) as usize]) {
            self.log.note(&format!(
                "wild write {verdict}: rip {:#x}, address {:#x}, block {}, journal {}, vcpu {}",
                write.rip, write.address, write.block, write.fs, write.vcpu
            ));
        }
        *logged = total;
    }
}
