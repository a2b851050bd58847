//! The commands that begin and end a guest: `create`, `destroy`, `wait` and `recover`.

use std::path::Path;
use std::thread;

use anyhow::{Result, bail, ensure};
use holdfast_driver::Hypervisor;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::arguments::Start;
use crate::config::{self, Config};
use crate::control::{self, Failure, Request};
use crate::device_model::launch;
use crate::guest::{Guest, no_such_guest, open_hypervisor};
use crate::logs::EventLog;
use crate::record::{CreationLock, Record, RecordFile, Report};
use crate::recovery::{self, Journals};
use crate::restart::{self, Wish};
use crate::room::{self, Room};
use crate::{admission, console, daemon, text};

/// Reads a config, and prints its warnings.
pub fn load_config(path: &Path, overrides: &[String]) -> Result<Config> {
    let (config, warnings) = config::load(path, overrides)?;
    warnings.iter().for_each(|warning| text::complain(&format!("warning: {warning}")));
    Ok(config)
}

/// `holdfast create`.
pub fn create(config: &Config, start: Start) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    if Room::find(&hypervisor, config)?.0 == Room::InJournals {
        admission::check_name(&Guest::all(&hypervisor)?, config)?;
        text::complain("waiting for other guests' journals to give memory back");
        room::wait(&hypervisor, config, || true)?;
    }
    let terminal = launch::create(config, start)?;
    if let Ok(Some(Ok(record))) = RecordFile::open(&config.name).map(|it| it.map(|it| it.read())) {
        record.warnings.iter().for_each(|it| text::complain(&format!("warning: {it}")));
    }
    terminal.map_or(Ok(()), console::attach)
}

/// `holdfast destroy`.
pub fn destroy(key: &str) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let guests = doom(&hypervisor, Some(key))?;
    settle(&hypervisor, &guests[0], Request::Destroy, Journals::Replay).map(drop)
}

/// Returns the guest that `key` names, or all, none of which will start again.
pub fn doom(hypervisor: &Hypervisor, key: Option<&str>) -> Result<Vec<Guest>> {
    let _creating = CreationLock::take()?;
    let guests = Guest::select(hypervisor, key)?;
    guests.iter().for_each(|guest| Wish::StayOff.make(guest.info.domain));
    Ok(guests)
}

/// `holdfast recover`. One guest's failure does not keep the others waiting.
pub fn recover(key: Option<&str>, discard: bool) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let journals = if discard { Journals::Discard } else { Journals::Replay };
    let guests = Guest::select(&hypervisor, key)?;
    text::last_failure(guests.iter().map(|guest| recover_one(&hypervisor, guest, journals)))
}

/// Does what is left to do for a guest, and says so if there was anything.
pub fn recover_one(hypervisor: &Hypervisor, guest: &Guest, journals: Journals) -> Result<()> {
    if let Some(Report { name, replayed_blocks, .. }) =
        settle(hypervisor, guest, Request::Recover, journals)?
    {
        let outcome =
            if journals == Journals::Discard { "journals discarded" } else { "recovered" };
        // A closed standard output is no reason to leave the other guests unrecovered.
        let _ = text::print_line(&format!("{name}: {outcome}, {replayed_blocks} blocks replayed"));
    }
    Ok(())
}

/// Puts `request` to the guest's device model. Unless the guest then runs on, waits for that to
/// end, and does what it left undone. Returns the report if there was any such thing.
pub fn settle(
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
    let device_model = control::connect(name);
    drop(creating);

    if let Ok(stream) = device_model {
        ensure!(journals == Journals::Replay, "guest \"{name}\" is running; destroy it first");
        match control::ask(&stream, request.clone()) {
            Ok(()) if request == Request::Recover => return Ok(None),
            Ok(()) | Err(Failure::Gone) => {}
            // It still holds the connection, so the id is still its own. Its death loses nothing.
            Err(Failure::Silent) => {
                _ = kill(Pid::from_raw(record.device_model_pid as i32), Signal::SIGKILL)
            }
            Err(refusal) => return Err(refusal.into()),
        }
    }
    let mut owner = file.own()?;
    if hypervisor.domain(domain)?.is_none() {
        return Ok(None);
    }
    if journals == Journals::Discard {
        Wish::StayOff.make(domain);
    }
    let log = EventLog::open(name);
    recovery::finish(hypervisor, &mut owner, Vec::new(), &[], &log, journals)?;
    let report = owner.record.report.clone();
    let next_life = restart::conclude(hypervisor, &owner.record, &log, &CreationLock::take()?)?;
    if next_life.is_some() {
        launch::restart(owner)?;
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
pub fn wait_for(hypervisor: &Hypervisor, file: &RecordFile) -> Result<Report> {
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
            None if daemon::is_running() => thread::sleep(daemon::INTERVAL / 4),
            None => bail!("the device model of guest \"{name}\" died; run `holdfast recover`"),
        }
    }
}
