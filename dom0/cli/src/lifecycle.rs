//! The commands that begin and end a guest: `create`, `destroy`, `wait` and `recover`.

use anyhow::{Result, bail, ensure};
use holdfast_driver::Hypervisor;

use crate::config::{self, Config};
use crate::control::{self, Request};
use crate::guest::{Guest, no_such_guest, open_hypervisor};
use crate::logs::EventLog;
use crate::record::{CreationLock, Record, RecordFile, Report};
use crate::recovery::{self, Journals};
use crate::{console, device_model, text};

/// `holdfast create`.
pub fn create(config: Config, attach: bool) -> Result<()> {
    device_model::spawn(config, attach)?.map_or(Ok(()), console::attach)
}

/// `holdfast destroy`.
pub fn destroy(key: &str) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let guest = Guest::get(&hypervisor, key)?;
    settle(&hypervisor, &guest, Request::Destroy, Journals::Replay).map(drop)
}

/// `holdfast recover`. One guest's failure does not keep the others waiting.
pub fn recover(key: Option<&str>, discard: bool) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let journals = if discard { Journals::Discard } else { Journals::Replay };
    let mut failure = None;
    for guest in Guest::select(&hypervisor, key)? {
        match settle(&hypervisor, &guest, Request::Recover, journals) {
            Ok(None) => {}
            Ok(Some(Report { name, replayed_blocks, .. })) => {
                let outcome = if discard { "journals discarded" } else { "recovered" };
                // A closed standard output is no reason to leave the other guests unrecovered.
                let line = format!("{name}: {outcome}, {replayed_blocks} blocks replayed");
                let _ = text::print_line(&line);
            }
            Err(error) => {
                if let Some(earlier) = failure.replace(error) {
                    text::complain(&format!("{earlier:#}"));
                }
            }
        }
    }
    failure.map_or(Ok(()), Err)
}

/// Puts `request` to the guest's device model. Unless the guest then runs on, waits for that to
/// end, and does what it left undone. Returns the report if there was any such thing.
fn settle(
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
    let (file, _) = guest.record()?.ok_or_else(|| no_such_guest(name))?;
    let device_model = control::connect(name);
    drop(creating);

    if let Some(stream) = device_model {
        ensure!(journals == Journals::Replay, "guest \"{name}\" is running; destroy it first");
        match (request, control::ask(&stream, request)) {
            (_, Some(Err(error))) => return Err(error),
            (Request::Recover, Some(Ok(()))) => return Ok(None),
            _ => {}
        }
    }
    let mut owner = file.own()?;
    if hypervisor.domain(domain)?.is_none() {
        return Ok(None);
    }
    recovery::finish(hypervisor, &mut owner, Vec::new(), &EventLog::open(name), journals)?;
    Ok(Some(owner.record.report))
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

    let file = file.ok_or_else(|| no_such_guest(key))?;
    let record = file.wait()?;
    let name = &record.report.name;
    if hypervisor.domain(record.domain)?.is_some() {
        match record.failure {
            Some(failure) => bail!(failure),
            None => bail!("the device model of guest \"{name}\" died; run `holdfast recover`"),
        }
    }
    ensure!(!record.report.stop_reason.is_empty(), "guest \"{name}\" failed to start");
    Ok(record.report)
}
