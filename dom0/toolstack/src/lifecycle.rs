//! The commands that begin and end a guest: `create`, `destroy`, `wait` and `recover`.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use holdfast_config::{self as config, Config};
use holdfast_driver::Hypervisor;
use rustix::process::{Pid, Signal, kill_process};

use crate::admission;
use crate::control::{self, Failure, Request};
use crate::guest::{Guest, no_such_guest, open_hypervisor};
use crate::launch::{self, Start};
use crate::life::{self, Event, State};
use crate::operator::Operator;
use crate::record::{Record, RecordFile, Report};
use crate::recovery::{Journals, Recovery};
use crate::room::{self, Room};
use crate::run_directory::{CreationLock, daemon_is_running};
use crate::wish::Wish;

/// How often `wait` looks whether the daemon has taken a guest over.
const DAEMON_POLL: Duration = Duration::from_millis(250);

/// Reads a config, and passes its warnings on.
pub fn load_config(path: &Path, overrides: &[String], operator: &dyn Operator) -> Result<Config> {
    let (config, warnings) = config::load(path, overrides)?;
    warnings.iter().for_each(|warning| operator.warn(&warning.to_string()));
    Ok(config)
}

/// `holdfast create`. With `start.console`, returns a connection to the serial console that has
/// missed nothing.
pub fn create(
    config: &Config,
    start: Start,
    operator: &dyn Operator,
) -> Result<Option<UnixStream>> {
    let hypervisor = open_hypervisor()?;
    if Room::find(&hypervisor, config)?.0 == Room::InJournals {
        admission::check_name(&Guest::all(&hypervisor)?, config)?;
        operator.complain("waiting for other guests' journals to give memory back");
        room::wait(&hypervisor, config, || true)?;
    }
    let terminal = launch::create(config, start)?;
    if let Ok(Some(Ok(record))) = RecordFile::open(&config.name).map(|it| it.map(|it| it.read())) {
        record.warnings.iter().for_each(|it| operator.warn(it));
    }
    Ok(terminal)
}

/// `holdfast destroy`.
pub fn destroy(key: &str) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let guests = doom(&hypervisor, Some(key))?;
    settle(&hypervisor, &guests[0], Request::Destroy, Journals::Replay).map(drop)
}

/// Returns the guest that `key` names, or all, none of which will start again.
pub(crate) fn doom(hypervisor: &Hypervisor, key: Option<&str>) -> Result<Vec<Guest>> {
    let _creating = CreationLock::take()?;
    let guests = Guest::select(hypervisor, key)?;
    guests.iter().for_each(|guest| Wish::StayOff.make(guest.info.domain));
    Ok(guests)
}

/// `holdfast recover`. One guest's failure does not keep the others waiting.
pub fn recover(key: Option<&str>, discard: bool, operator: &dyn Operator) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let journals = if discard { Journals::Discard } else { Journals::Replay };
    let mut guests = Guest::select(&hypervisor, key)?;
    // Those that run come last, since a device model can be slow to answer.
    guests.sort_by_cached_key(|guest| guest.is_owned().unwrap_or(false));
    operator.last_failure(
        guests.iter().map(|guest| recover_one(&hypervisor, guest, journals, operator)),
    )
}

/// Does what is left to do for a guest, and says so if there was anything.
pub(crate) fn recover_one(
    hypervisor: &Hypervisor,
    guest: &Guest,
    journals: Journals,
    operator: &dyn Operator,
) -> Result<()> {
    if let Some(Report { name, replayed_blocks, .. }) =
        settle(hypervisor, guest, Request::Recover, journals)?
    {
        let outcome =
            if journals == Journals::Discard { "journals discarded" } else { "recovered" };
        operator.tell(&format!("{name}: {outcome}, {replayed_blocks} blocks replayed"));
    }
    Ok(())
}

/// Puts `request` to the guest's supervisor. Unless the guest then runs on, waits for that to
/// end, and does what it left undone. Returns the report if there was any such thing.
pub(crate) fn settle(
    hypervisor: &Hypervisor,
    guest: &Guest,
    request: Request,
    journals: Journals,
) -> Result<Option<Report>> {
    let (name, domain) = (&guest.name, guest.info.domain);
    let creating = CreationLock::take()?;
    if hypervisor.domain(domain)?.is_none() {
        return Ok(None);
    }
    if guest.record()?.is_none() {
        let report = Report { name: name.clone(), ..Report::default() };
        RecordFile::create(Record { domain, report, ..Record::default() }, &creating)?;
    }
    let open = || guest.record()?.ok_or_else(|| no_such_guest(name));
    let ((file, record), (watched, _)) = (open()?, open()?);
    let supervisor = control::connect(name);
    drop(creating);

    if let Ok(stream) = supervisor {
        ensure!(journals == Journals::Replay, "guest \"{name}\" is running; destroy it first");
        match control::ask(&stream, request.clone()) {
            Ok(()) if request == Request::Recover => return Ok(None),
            Ok(()) | Err(Failure::Gone) => {}
            // It still holds the connection, so the id is still its own. Its death loses nothing.
            Err(Failure::Silent) => {
                let pid = record.supervisor_pid.unwrap_or(record.device_model_pid);
                Pid::from_raw(pid.cast_signed())
                    .inspect(|&pid| _ = kill_process(pid, Signal::KILL));
            }
            Err(refusal) => return Err(refusal.into()),
        }
    }
    let owner = file.own()?;
    if hypervisor.domain(domain)?.is_none() {
        return Ok(None);
    }
    if journals == Journals::Discard {
        Wish::StayOff.make(domain);
    }
    let mut recovery = Recovery::new(hypervisor, owner, journals);
    let first = State::NeedsRecovery.after(Event::TakenOver);
    let rest = life::advance(first, |state| recovery.work(state))?;
    let report = recovery.owner.record.report.clone();
    if rest == State::HandedOn {
        launch::restart(recovery.owner)?;
        watched.wait()?;
    }
    Ok(Some(report))
}

/// `holdfast wait`.
pub fn wait(key: &str) -> Result<Report> {
    let hypervisor = open_hypervisor()?;
    let creating = CreationLock::take()?;
    let file = match Guest::find(&hypervisor, key)? {
        Some(guest) => guest.record()?.map(|(file, _)| file),
        None if config::check_name(key).is_ok() => RecordFile::open(key)?,
        None => None,
    };
    drop(creating);
    wait_for(&hypervisor, &file.ok_or_else(|| no_such_guest(key))?)
}

/// Returns the report of the life that `file` records, once that is over and recovered.
pub(crate) fn wait_for(hypervisor: &Hypervisor, file: &RecordFile) -> Result<Report> {
    loop {
        let record = file.wait()?;
        let name = &record.report.name;
        let is_over = hypervisor.domain(record.domain)?.is_none();
        file.release()?;
        match record.failure {
            _ if is_over => {
                ensure!(!record.report.stop_reason.is_empty(), "guest \"{name}\" failed to start");
                return Ok(record.report);
            }
            Some(failure) => bail!(failure),
            None if daemon_is_running() => thread::sleep(DAEMON_POLL),
            None => bail!("the device model of guest \"{name}\" died; run `holdfast recover`"),
        }
    }
}
