//! `holdfast log` and `holdfast recover --log`. Neither needs the hypervisor.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use holdfast_config::DEFAULT_LOG;
use holdfast_log::recovery::{self, Error};
use holdfast_log::{FileSystem, Log, OpenError, Stream};
use holdfast_storage::Claim;
use serde::Serialize;

use super::disks::{self, cannot_recover, run};
use super::place::{cannot_use, exists};
use super::server;
use crate::admission;
use crate::guest::{Guest, open_hypervisor};
use crate::operator::Operator;
use crate::run_directory::CreationLock;

type Opened = (Box<dyn Log>, Vec<Stream>);

/// The log and its streams, or `None` if it is blank.
fn open(path: &Path) -> Result<Option<Opened>> {
    let open = || {
        path.metadata()?;
        if !exists(path) {
            return Ok(None);
        }
        let mut log = server::reach(&path::absolute(path)?)?;
        let streams = log.survey()?.streams;
        anyhow::Ok(Some((log, streams)))
    };
    open().with_context(|| cannot_use(path))
}

/// A line of `holdfast log`.
#[derive(Serialize)]
pub struct StreamRow {
    pub disk: String,
    pub offset: u64,
    pub state: &'static str,
    pub records: u64,
}

/// What the log at `path` holds.
pub fn streams(path: &Path) -> Result<Vec<StreamRow>> {
    let streams = open(path)?.map(|it| it.1).unwrap_or_default();
    let row = |Stream { label, commits, is_attached, .. }| StreamRow {
        disk: label.path.to_string_lossy().into(),
        offset: label.offset,
        state: if is_attached { "open" } else { "needs_recovery" },
        records: commits.end - commits.start,
    };
    Ok(streams.into_iter().map(row).collect())
}

/// Checks that no guest has the disk. One whose device model has died has a newer journal too.
fn check_unclaimed(claim: &Claim) -> Result<()> {
    let Ok(hypervisor) = open_hypervisor() else { return Ok(()) };
    let _creating = CreationLock::take()?;
    admission::check_unclaimed(&Guest::all(&hypervisor)?, claim)
}

/// Opens and locks a disk that no guest has.
fn claim_disk(path: &Path) -> Result<(Claim, File)> {
    let claim = Claim::new(&path::absolute(path)?, false)?;
    check_unclaimed(&claim)?;
    let file = claim.open()?;
    Ok((claim, file))
}

/// `is_named` says that the operator has chosen this disk, and expects the log to know it.
fn recover_disk(
    log: &mut dyn Log,
    log_path: &Path,
    path: &Path,
    is_named: bool,
    operator: &dyn Operator,
) -> Result<()> {
    let ((claim, file), disk) = (claim_disk(path)?, path.display());
    let refusal = |error| disks::refusal(error, log_path, path);
    let (replays, mut others) = if is_named {
        let found = recovery::find(log, &claim.path, &file, |_| None).map_err(refusal)?;
        (found.replays, found.others)
    } else {
        (disks::replays(log, &claim, &file).map_err(refusal)?, Vec::new())
    };
    let completeness = recovery::check_complete(&file, &log.survey()?.streams, &replays);
    if replays.is_empty() {
        others.sort_by_key(|it| !matches!(it, Error::AnotherDisk(_)));
        if let Some(nearest) = completeness.err().or(others.pop()) {
            return Err(refusal(nearest));
        }
        operator.tell(&format!("{disk}: nothing to recover"));
        return Ok(());
    }
    for replay in replays {
        let line = run(&replay, log, &file, true).with_context(|| cannot_recover(path))?;
        operator.tell(&format!("{disk}: {line}"));
    }
    completeness.map_err(refusal)
}

/// `holdfast recover --log`. One disk's failure does not keep the others waiting.
pub fn recover(path: &Path, named: &[PathBuf], operator: &dyn Operator) -> Result<()> {
    let Some((mut log, streams)) = open(path)? else {
        operator.last_failure(named.iter().map(|disk| {
            let file = Claim::new(disk, true)?.open()?;
            recovery::check_complete(&file, &[], &[]).map_err(|it| disks::refusal(it, path, disk))
        }))?;
        operator.tell("the log is blank: nothing to recover");
        return Ok(());
    };
    let left = streams.into_iter().filter(|it| !it.is_attached).map(|it| it.label.path);
    let disks = if named.is_empty() {
        BTreeSet::from_iter(left).into_iter().collect()
    } else {
        named.to_vec()
    };
    operator.last_failure(
        disks.iter().map(|disk| recover_disk(&mut *log, path, disk, !named.is_empty(), operator)),
    )
}

/// For a host that starts. A guest whose disk this fails for says so again when it is created.
pub fn recover_default(operator: &dyn Operator) {
    let path = Path::new(DEFAULT_LOG);
    if let Some(Err(error)) = exists(path).then(|| recover(path, &[], operator)) {
        operator.warn(&format!("{error:#}"));
    }
}

/// The streams that `--disk` gives up with the disk at `path`, which may be gone.
///
/// Those of its path are, or else those of its file systems. But a copy or a snapshot gives up
/// nothing that the disk itself could still have.
fn streams_of(log: &mut dyn Log, path: &Path, disk: Option<&(Claim, File)>) -> Result<Vec<Stream>> {
    let (absolute, mut streams) = (path::absolute(path)?, log.survey()?.streams);
    streams.retain(|it| !it.is_attached);
    let mut chosen: Vec<_> = streams.extract_if(.., |it| it.label.path == absolute).collect();
    let Some((claim, file)) = disk.filter(|_| chosen.is_empty()) else { return Ok(chosen) };
    let is_marked = FileSystem::all_on(file)?.iter().any(|it| it.log().is_some());
    for stream in streams {
        let is_its = match is_marked {
            true => recovery::has_latest_mark(log, &stream, file)?,
            false => recovery::is_related(&stream.label, file)?,
        };
        let original = disks::peek(&stream.label.path, claim);
        let is_copy = original
            .is_some_and(|it| recovery::may_be_original(log, &stream, &*it).unwrap_or(true));
        if is_its && !is_copy {
            chosen.push(stream);
        }
    }
    let paths: BTreeSet<_> = chosen.iter().map(|it| &it.label.path).collect();
    ensure!(
        paths.len() < 2,
        "the log has several copies of {}; name one of {paths:?}",
        path.display()
    );
    Ok(chosen)
}

/// Gives up what the disk at `path` lacks, whether or not the log at hand has it.
fn discard_disk(
    log: Option<&mut Box<dyn Log>>,
    path: &Path,
    operator: &dyn Operator,
) -> Result<()> {
    let disk = Claim::new(path, true).is_ok().then(|| claim_disk(path)).transpose();
    let (has_log, mut has_discarded) = (log.is_some(), false);
    if let Some(log) = log {
        for stream in streams_of(&mut **log, path, disk.as_ref().ok().and_then(Option::as_ref))? {
            discard_stream(&mut **log, &stream)?;
            has_discarded = true;
        }
    }
    match disk {
        Ok(Some((claim, file))) if has_log => {
            has_discarded |= disks::unmark(&claim, &file, |_| true)?;
        }
        Ok(Some((_, file))) => has_discarded = disks::give_up(&file)?,
        Err(error) if !has_discarded => return Err(error),
        // A disk that is out of reach keeps its mark, which e2fsck overrules.
        _ => {}
    }
    ensure!(has_discarded, "the log has nothing to discard for {}", path.display());
    operator.tell(&format!("{}: discarded; run e2fsck on it", path.display()));
    Ok(())
}

fn discard_stream(log: &mut dyn Log, stream: &Stream) -> Result<()> {
    Claim::new(&stream.label.path, false).ok().as_ref().map(check_unclaimed).transpose()?;
    Ok(recovery::discard(log, stream)?)
}

/// `holdfast recover --log --discard`. A log that is gone must not keep a disk from being used.
pub fn discard(path: &Path, named: &[PathBuf], operator: &dyn Operator) -> Result<()> {
    let is_gone = !named.is_empty() && matches!(path.try_exists(), Ok(false));
    let (mut log, streams) = match if is_gone { Ok(None) } else { open(path) } {
        Ok(opened) => opened.unzip(),
        Err(error) if matches!(error.downcast_ref(), Some(OpenError::Damaged(_))) => {
            ensure!(named.is_empty(), "{error:#}. It can be discarded only whole, without --disk");
            holdfast_log::wipe(Box::new(server::lock(path)?))?;
            operator.tell("the log is empty now; run e2fsck on each disk that it served");
            return Ok(());
        }
        Err(error) => return Err(error),
    };
    if !named.is_empty() {
        return operator
            .last_failure(named.iter().map(|disk| discard_disk(log.as_mut(), disk, operator)));
    }
    let Some((mut log, streams)) = log.zip(streams) else { return Ok(()) };
    for stream in streams.iter().filter(|it| !it.is_attached) {
        discard_stream(&mut *log, stream)?;
        if let Ok((claim, file)) = claim_disk(&stream.label.path) {
            disks::unmark(&claim, &file, |it| it.is_marked_by(stream))?;
        }
        operator.tell(&format!("{}: discarded; run e2fsck on it", stream.label.place()));
    }
    Ok(())
}
