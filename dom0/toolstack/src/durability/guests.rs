//! Recovery from the log before a guest starts, and after its device model has failed it.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use guest_abi::LOG_ABI_VERSION;
use guest_abi::journal::Query;
use holdfast_config::Config;
use holdfast_driver::Hypervisor;
use holdfast_log::{Confinement, Log, Remote, recovery};
use holdfast_machine::disk_number;
use holdfast_storage::{Claim, forget_cache, size_of};

use super::disks::{self, Plan, cannot_recover, run};
use super::place::{self, cannot_use, exists};
use super::server::{self, client};
use crate::event_log::EventLog;
use crate::record::Record;
use crate::text::size;

fn needs_log(config: &Config) -> bool {
    config.disks.iter().any(|disk| disk.durability.is_some())
}

/// Whether the guest needs its log, or has disks that the log may hold something for.
fn uses_log(config: &Config) -> bool {
    needs_log(config) || (!config.disks.is_empty() && exists(config.log_path()))
}

/// One for each of a config's disks, which are locked. `log` is as for [`disks::plan`].
fn plans(
    config: &Config,
    mut log: Option<&mut dyn Log>,
    claims: &[Claim],
    files: &[File],
) -> Result<Vec<Plan>> {
    let mut plans = Vec::new();
    for ((disk, claim), file) in config.disks.iter().zip(claims).zip(files) {
        let log = log.as_mut().map(|it| &mut **it as &mut dyn Log);
        plans.push(disks::plan(log, config.log_path(), claim, file, disk.durability.is_some())?);
    }
    Ok(plans)
}

fn warnings(config: &Config, plans: &[Plan]) -> Vec<String> {
    let path = config.log_path();
    let volatile = (needs_log(config) && place::is_in_memory(path)).then(|| {
        format!("log {} is in memory, and will not outlive the host's power", path.display())
    });
    plans.iter().flat_map(|it| it.warnings.clone()).chain(volatile).collect()
}

/// Checks that the hypervisor has all that the guest's levels need.
pub fn check_hypervisor(hypervisor: &Hypervisor, config: &Config) -> Result<()> {
    let is_able = !needs_log(config) || hypervisor.abi_version()? >= LOG_ABI_VERSION.into();
    ensure!(is_able, "the hypervisor is too old for `durability`; reboot into the new one");
    Ok(())
}

/// A connection to the log that reaches only the streams of this guest's logged disks.
pub fn connect_device_model(hypervisor: &Hypervisor, record: &Record) -> Result<UnixStream> {
    let config =
        record.config.as_ref().filter(|it| needs_log(it)).context("the guest has no log")?;
    let logged = config.disks.iter().filter(|disk| disk.durability.is_some());
    let disks = logged.map(|disk| disk.target.clone()).collect();
    match client(config.log_path()).into_confined(Confinement { guest: config.name.clone(), disks })
    {
        // From an upgrade until the next boot, the server may be one that knows no confinement.
        Err(_) if !hypervisor.can_read_journals()? => server::connect(config.log_path()),
        connection => Ok(connection?),
    }
}

/// Recovers a new guest's disks, whatever their level is now. Returns the log if it needs one.
///
/// If a disk is refused, none has been written, and no log has been made.
pub fn before_start(
    config: &Config,
    record: &mut Record,
    files: &[File],
) -> Result<Option<Remote>> {
    let (path, start) = (config.log_path(), Instant::now());
    let mut log = client(path);
    let is_there = uses_log(config) && exists(path);
    if is_there {
        log.survey().with_context(|| cannot_use(path))?;
    }
    let plans = plans(config, is_there.then_some(&mut log), &record.disks, files)?;
    if needs_log(config) && !is_there {
        place::create_if_missing(path).with_context(|| cannot_use(path))?;
        log.survey().with_context(|| cannot_use(path))?;
    }
    record.warnings = warnings(config, &plans);
    for ((claim, file), plan) in record.disks.iter().zip(files).zip(plans) {
        for replay in plan.replays {
            let line =
                run(&replay, &mut log, file, true).with_context(|| cannot_recover(&claim.path))?;
            EventLog::open(&config.name).note(&format!("{}: {line}", claim.path.display()));
            record.replayed_from_log += replay.blocks();
            record.report.recovery_seconds = start.elapsed().as_secs_f64();
        }
        // A mark that is left on a clean file system would come back to life with its next mount.
        if !claim.read_only {
            disks::unmark(claim, file, |_| true)?;
        }
    }
    Ok(needs_log(config).then_some(log))
}

/// Writes home what an ended guest has left in the log. The hypervisor's journals, `held`, are
/// newer and follow it. `served` are the record's disks, if the caller has them open.
pub fn recover_ended(
    record: &mut Record,
    served: &[File],
    held: &[Query],
    events: &EventLog,
) -> Result<()> {
    let Some(config) = record.config.as_ref().filter(|it| needs_log(it)) else { return Ok(()) };
    let mut log = client(config.log_path());
    let streams = log.survey().with_context(|| cannot_use(config.log_path()))?.streams;
    for (index, claim) in record.disks.iter().enumerate() {
        let is_logged = config.disks.get(index).is_some_and(|it| it.durability.is_some());
        let is_held = is_logged && held.iter().any(|it| it.disk == disk_number(index));
        if !is_held && !streams.iter().any(|it| it.label.path == claim.path) {
            continue;
        }
        let file = claim.open_beside(served.get(index))?;
        let _ = file.sync_data();
        forget_cache(&file)?;
        let failure = || cannot_recover(&claim.path);
        let replays = disks::replays(&mut log, claim, &file).with_context(failure)?;
        // The hypervisor's journal lacks what the guest has released, which only the log had.
        recovery::check_complete(&file, &streams, &replays).with_context(failure)?;
        for replay in replays {
            let place = (disk_number(index), replay.stream.label.offset);
            let is_complete = !held.iter().any(|it| (it.disk, it.offset) == place);
            let line = run(&replay, &mut log, &file, is_complete)?;
            events.note(&format!("{}: {line}", claim.path.display()));
            record.replayed_from_log += replay.blocks();
        }
    }
    Ok(())
}

/// Drops what an ended guest has left in the log. A log that is gone must not keep it from ending.
pub fn discard_ended(record: &Record, events: &EventLog) {
    let Some(config) = record.config.as_ref().filter(|it| needs_log(it)) else { return };
    let mut log = client(config.log_path());
    let mut discard = || {
        let mut streams = log.survey()?.streams;
        streams.retain(|it| {
            !it.is_attached && record.disks.iter().any(|disk| disk.path == it.label.path)
        });
        streams.iter().try_for_each(|it| recovery::discard(&mut log, it))
    };
    if let Err(error) = discard() {
        events.note(&format!("cannot discard its commits in the log: {error}"));
    }
    for claim in record.disks.iter().filter(|it| !it.read_only) {
        if let Err(error) = claim.reopen().and_then(|it| disks::unmark(claim, &it, |_| true)) {
            events.note(&format!("{error:#}"));
        }
    }
}

/// For `holdfast check`. `None` if the guest has nothing to do with a log.
pub fn check(config: &Config) -> Option<Result<String>> {
    let path = config.log_path();
    let check = || {
        if exists(path) {
            server::reach(path)?.survey()?;
            return Ok(path.display().to_string());
        }
        let Ok(file) = File::open(path) else {
            place::check_makeable(path)?;
            return Ok(format!("{} will be made", path.display()));
        };
        let least = holdfast_log::SMALLEST_LOG;
        ensure!(size_of(&file)? >= least, "a log needs at least {}", size(least));
        Ok(format!("{} is blank", path.display()))
    };
    uses_log(config).then(|| check().with_context(|| cannot_use(path)))
}

/// For `holdfast check`: what [`before_start`] would refuse these disks for, or else warn of.
pub fn check_disks(config: &Config, claims: &[Claim], files: &[File]) -> Result<Vec<String>> {
    let path = config.log_path();
    let log = (uses_log(config) && exists(path)).then(|| server::reach(path)).transpose();
    let mut log = log.with_context(|| cannot_use(path))?;
    let log = log.as_mut().map(|it| &mut **it as &mut dyn Log);
    Ok(warnings(config, &plans(config, log, claims, files)?))
}
