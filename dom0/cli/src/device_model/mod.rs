//! The process that serves one guest, from its creation to the replay of its journals.

mod build;
mod detach;
mod domain;
mod relay;

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use guest_abi::control::{CREATE_LOG_WILD_WRITES, WILD_WRITES_KEPT};
use holdfast_driver::Hypervisor;
use holdfast_machine::{DiskCounters, Event, Machine};
use nix::sys::signal::{SigSet, Signal};

use self::detach::Side;
use self::relay::Relay;
use crate::config::Config;
use crate::control::{self, Request};
use crate::logs::EventLog;
use crate::record::{Owner, Record};
use crate::recovery::{self, Journals};

/// Starts a device model, and returns once its guest runs. With `attach`, returns a connection
/// to the serial console that has missed nothing. The caller must have only one thread.
pub fn spawn(config: Config, attach: bool) -> Result<Option<UnixStream>> {
    let (outcome_reader, outcome_writer) = UnixStream::pair()?;
    let (terminal, console) = attach.then(UnixStream::pair).transpose()?.unzip();
    let keep: Vec<_> = [&outcome_writer].into_iter().chain(&console).collect();
    // SAFETY: The child uses only what it keeps, and exits without returning or unwinding.
    if unsafe { detach::fork(&keep) }.context("cannot start the device model")? == Side::Child {
        std::panic::set_hook(Box::new(|_| std::process::abort()));
        std::process::exit(serve(&config, outcome_writer, console).is_err().into());
    }
    drop((outcome_writer, console));
    let died = "the device model died while it built the guest; run `holdfast recover`";
    control::receive_outcome(&outcome_reader).context(died)??;
    Ok(terminal)
}

fn serve(config: &Config, creator: UnixStream, console: Option<UnixStream>) -> Result<()> {
    // These destroy the guest in good order. Threads inherit the mask, so it comes first.
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;

    let built = build::build(config, console);
    let creator_left = control::send_outcome(&creator, &built).is_err();
    drop(creator);
    let (model, owner, listener) = built?;
    let model = Arc::new(model);
    if creator_left {
        model.destroy("`holdfast create` was interrupted")?;
    }

    let for_panic = Arc::clone(&model);
    std::panic::set_hook(Box::new(move |panic| {
        for_panic.log.note(&format!("the device model {panic}; run `holdfast recover`"));
        std::process::abort();
    }));
    let for_signals = Arc::clone(&model);
    thread::spawn(move || for_signals.destroy(signals.wait()?.as_str()));
    let for_control = Arc::clone(&model);
    thread::spawn(move || {
        control::serve(&listener, |request| match request {
            Request::Destroy => for_control.destroy("`holdfast destroy`"),
            Request::Recover => for_control.replay_handed_over(),
        })
    });
    model.run(owner)
}

/// A running guest, and all that serves it.
struct DeviceModel {
    hypervisor: Arc<Hypervisor>,
    machine: Arc<Machine>,
    record: Record,
    /// Held during a replay. `None` once the guest has ended.
    disks: Mutex<Option<Vec<File>>>,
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
                // A failure is logged, and `holdfast recover` or the guest's end tries again.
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
        let outcome = self.recover(&mut owner);
        self.relays.iter().for_each(|relay| relay.close());
        // Ownership must last until no thread of this process can write to a disk.
        std::mem::forget(owner);
        outcome
    }

    fn recover(&self, owner: &mut Owner) -> Result<()> {
        let start = Instant::now();
        // A write of the dead guest that landed after the replay would undo it.
        let counters = self.machine.finish().map_err(|error| self.report_failure(&error.into()))?;
        let total = |count: fn(&DiskCounters) -> u64| Some(counters.iter().map(count).sum());
        let report = &mut owner.record.report;
        report.disk_write_bytes = total(|disk| disk.write_bytes);
        report.disk_writes = total(|disk| disk.writes);
        report.disk_flushes = total(|disk| disk.flushes);
        report.recovery_seconds = start.elapsed().as_secs_f64();

        let mut disks = self.disks.lock().expect("a panic aborts");
        let disks = disks.take().unwrap_or_default();
        recovery::finish(&self.hypervisor, owner, disks, &self.log, Journals::Replay)
    }

    fn destroy(&self, cause: &str) -> Result<()> {
        self.log.note(&format!("destroying the guest: {cause}"));
        Ok(self.machine.destroy()?)
    }

    /// Replays the journals that the guest handed over while it lived.
    fn replay_handed_over(&self) -> Result<()> {
        let disks = self.disks.lock().expect("a panic aborts");
        let Some(disks) = disks.as_deref() else { return Ok(()) };
        let replay = || {
            let journals = recovery::handed_over(&self.hypervisor, self.record.domain)?;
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
