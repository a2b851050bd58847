//! The work of the states from a guest's end to its having no journal, and the choice that follows.
//!
//! After a failure the journals that are not wholly replayed remain, and all can be done again.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use guest_abi::control::STOP_DESTROYED;
use holdfast_driver::Hypervisor;
use holdfast_machine::StopReason;
use holdfast_storage::forget_cache;

use crate::event_log::EventLog;
use crate::life::{Event, State};
use crate::record::{Owner, Record};
use crate::restart::{History, MOST_SHORT_LIVES, SHORT_LIFE, Verdict};
use crate::run_directory::{CreationLock, run_path};
use crate::wish::Wish;
use crate::{device_model, durability, journals};

/// What to do with an ended guest's journals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Journals {
    Replay,
    Discard,
}

/// A guest in the hands of its owner.
pub struct Recovery<'a> {
    hypervisor: &'a Hypervisor,
    /// The record's disks if the owner has them open, and otherwise empty. They are dropped before
    /// the ownership is, since the last close of a block device writes its cache out.
    pub disks: Vec<File>,
    pub owner: Owner,
    log: EventLog,
    journals: Journals,
    /// The journals that the device model says the log has taken home.
    pub home: Vec<u32>,
}

impl<'a> Recovery<'a> {
    pub fn new(hypervisor: &'a Hypervisor, owner: Owner, journals: Journals) -> Self {
        let log = EventLog::open(&owner.record.report.name);
        Self { hypervisor, owner, log, journals, disks: Vec::new(), home: Vec::new() }
    }

    /// Does the work of a state, for a guest whose device model is not this process's child.
    pub fn work(&mut self, state: State) -> Result<Event> {
        let Record { device_model_pid, domain, .. } = self.owner.record;
        match state {
            State::Draining => device_model::await_orphan(device_model_pid, domain)?,
            State::Replaying => self.replay()?,
            State::Recovered => {
                let next_life = self.conclude(&CreationLock::take()?)?;
                return Ok(next_life.map_or(Event::StayOff, |_| Event::Restart));
            }
            _ => unreachable!("{state:?} is a supervisor's work"),
        }
        Ok(Event::Done)
    }

    fn replay(&mut self) -> Result<()> {
        let start = Instant::now();
        // The file may have been rotated while the guest ran.
        self.log = EventLog::open(&self.owner.record.report.name);
        for socket in ["control", "console"] {
            let _ = fs::remove_file(run_path(&self.owner.record.report.name, socket));
        }
        let outcome = self.stop().and_then(|()| self.end_journals());
        if outcome.is_ok() {
            self.forget_caches();
        }
        // Once the domain is gone, another guest may ask for these at once.
        self.disks.clear();
        self.owner.record.report.recovery_seconds += start.elapsed().as_secs_f64();

        outcome.and_then(|()| self.complete_report()).map_err(|error| {
            let failure = explain(&self.owner.record, &error);
            // The daemon keeps trying, which must fill neither the log nor /run.
            if self.owner.record.failure.replace(failure.clone()).as_ref() != Some(&failure) {
                self.log.note(&failure);
                let _ = self.owner.save();
            }
            anyhow!(failure)
        })
    }

    /// Stops the domain if it has not stopped, and notes how it ended while its journals still tell.
    fn stop(&mut self) -> Result<()> {
        let Record { domain, report, .. } = &mut self.owner.record;
        self.hypervisor.stop(*domain, STOP_DESTROYED).context("cannot stop it")?;
        let info = journals::info(self.hypervisor, *domain)?;
        if report.stop_reason.is_empty() {
            let reason = StopReason::from_code(info.stop_reason).unwrap_or(StopReason::Destroyed);
            let orderly = matches!(reason, StopReason::PowerOff | StopReason::Reset);
            report.stop_reason = reason.name().to_owned();
            report.crashed = !orderly || info.journals > 0;
            let how = if report.crashed { "crashed" } else { "ended" };
            self.log.note(&format!("{how}: {reason}; journals held: {}", info.journals));
            // A full /run must not hold up the replay. The record is saved again afterwards.
            let _ = self.owner.save();
        }
        Ok(())
    }

    fn end_journals(&mut self) -> Result<()> {
        let Self { hypervisor, owner: Owner { record, .. }, log, disks, home, .. } = self;
        if self.journals == Journals::Discard {
            durability::discard_ended(record, log);
            return journals::discard(hypervisor, record.domain, log);
        }
        let held = journals::held(hypervisor, record.domain)?;
        durability::recover_ended(record, disks, &held, log)?;
        journals::replay_each(hypervisor, record, held, home, disks, log)
    }

    /// Lets the next user of each disk, a guest or `fsck`, see what it really holds.
    fn forget_caches(&self) {
        let claims = self.owner.record.disks.iter().enumerate();
        for (index, claim) in claims.filter(|(_, claim)| !claim.read_only) {
            // A disk that is gone must not keep its guest from ending.
            if let Ok(file) = claim.open_beside(self.disks.get(index)) {
                let _ = forget_cache(&file);
            }
        }
    }

    fn complete_report(&mut self) -> Result<()> {
        let Record { domain, report, failure, replayed_from_log, .. } = &mut self.owner.record;
        let counters = journals::info(self.hypervisor, *domain)?.counters;
        report.commits = counters.commits;
        report.pages_protected = counters.pages_protected;
        report.pages_copied = counters.pages_copied;
        report.cow_faults = counters.cow_faults;
        report.wild_writes = counters.wild_writes;
        report.replayed_blocks = counters.replayed_blocks + *replayed_from_log;
        *failure = None;
        self.owner.save().context("cannot save its report")
    }

    /// Forgets a recovered guest, unless it is to start again. Then returns the next life's history.
    ///
    /// One that starts again keeps its stopped domain, and with that its name and disks, until the
    /// next supervisor exchanges it for a new one under the same lock. So no command ever finds a
    /// restarting guest missing, and none can be too late to keep it from restarting.
    pub fn conclude(&self, creating: &CreationLock) -> Result<Option<History>> {
        let Record { domain, config, started, report, history, .. } = &self.owner.record;
        let end = StopReason::from_code(journals::info(self.hypervisor, *domain)?.stop_reason);
        if let (Some(config), Some(started), Some(end)) = (config, started, end) {
            let life = report.run_seconds.map(Duration::from_secs_f64);
            let life = life.or_else(|| started.elapsed().ok()).unwrap_or_default();
            match history.judge(config.actions, end, life, Wish::of(*domain)) {
                Verdict::Restart(history) => return Ok(Some(history)),
                Verdict::CrashLoop => self.log.note(&format!(
                    "not restarting: it ended {MOST_SHORT_LIVES} times in a row within {} s of its start",
                    SHORT_LIFE.as_secs()
                )),
                Verdict::StayOff => {}
            }
        }
        self.forget(creating).map(|()| None)
    }

    /// Destroys the stopped domain, which frees the guest's name and its disks.
    pub fn forget(&self, _creating: &CreationLock) -> Result<()> {
        let domain = self.owner.record.domain;
        self.hypervisor.destroy(domain).context("cannot destroy the guest's domain")?;
        Wish::ALL.iter().for_each(|wish| wish.withdraw(domain));
        Ok(())
    }
}

/// What the operator is told when recovery fails.
pub fn explain(record: &Record, error: &anyhow::Error) -> String {
    format!(
        "recovery of guest \"{}\" failed: {error:#}. Its journal is kept: \
         remove the cause, then run `holdfast recover`",
        record.report.name
    )
}
