//! Writes home what a log holds for a disk whose writer is gone.
//!
//! A stream ends only once all of it is home and flushed, so this can be cut off and run again.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::home::Home;
use crate::mark::{self, Mark};
use crate::record::{self, Kind};
use crate::{
    BLOCK, FileSystem, Label, Log, Medium, Page, Stream, changes, malformed, partitions, superblock,
};

/// How long the log's server may take to finish with a writer that has died.
const DETACH_TIME: Duration = Duration::from_secs(30);
/// A writer checkpoints before its stream has more than 16,384 blocks. Each takes a page of memory
/// to replay, and as little as ten bytes of the log.
const MOST_BLOCKS: usize = 20_000;

/// Why a disk was not recovered.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the log's commits for {0} belong to another disk: the file system's UUID differs")]
    AnotherDisk(String),
    #[error(
        "the disk has been mounted, checked or changed elsewhere since the log's commits for {0} \
         were made, or is a copy from before them, and they would now damage it"
    )]
    ChangedSince(String),
    #[error("the log has commits of several disks that look like this one: {0}")]
    Ambiguous(String),
    #[error("a guest still writes to {0}")]
    InUse(String),
    /// This also carries a [`Refusal`].
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why a disk's mark forbids its recovery. See [`Error::refusal`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("the disk is an older snapshot of {0}, and lacks blocks that the log does not have")]
    OlderDisk(String),
    #[error("the log is an older copy or has lost its end: {0} has had commits that it lacks")]
    OlderLog(String),
    #[error("the disk is a copy of {0}, taken while that was in use, and may lack commits")]
    Copy(String),
    #[error("the disk may lack commits, which its last guest made to log {}", .0.display())]
    Elsewhere(PathBuf),
}

impl Error {
    /// The refusal that an [`Error::Io`] carries, if it is no failure to read or write.
    pub fn refusal(&self) -> Option<&Refusal> {
        let Self::Io(error) = self else { return None };
        error.get_ref()?.downcast_ref()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Io(io::Error::other(refusal))
    }
}

/// A stream, read.
pub struct Replay {
    pub stream: Stream,
    pages: BTreeMap<u64, Page>,
    /// Every superblock that the disk may have, from the oldest to the newest.
    superblocks: Vec<Vec<u8>>,
    /// The least that the disk's [`Mark::prepared`] can be.
    prepared: u64,
    /// The stream has no commit, and the disk has changed or may be another. It is only to be ended.
    is_moot: bool,
}

impl Label {
    /// For messages.
    pub fn place(&self) -> String {
        match self.offset {
            0 => self.path.display().to_string(),
            offset => format!("{} at offset {offset}", self.path.display()),
        }
    }

    /// The superblock that `disk` has where this label's would be, if it is large enough.
    fn superblock_on(&self, disk: &dyn Medium) -> io::Result<Option<Vec<u8>>> {
        if disk.size()?.saturating_sub(self.offset) / (BLOCK as u64) < self.blocks.max(1) {
            return Ok(None);
        }
        let mut found = vec![0; superblock::SIZE];
        disk.read(self.offset + superblock::OFFSET, &mut found).map(|()| Some(found))
    }
}

impl Stream {
    fn mark_on(&self, disk: &dyn Medium) -> io::Result<Option<Mark>> {
        if self.label.superblock_on(disk)?.is_none() {
            return Ok(None);
        }
        Ok(Mark::read(disk, self.label.offset)?.filter(|it| it.stream == self.id))
    }

    /// Whether it is worth reading for `disk`, whose UUID one of its commits may have changed.
    fn may_be_for(&self, disk: &dyn Medium) -> io::Result<bool> {
        let seed = superblock::hash_seed(&self.label.superblock);
        let found = self.label.superblock_on(disk)?;
        let shares_seed = found.is_some_and(|it| superblock::hash_seed(&it) == seed);
        Ok(shares_seed && !mark::is_marking(self.id)
            || is_related(&self.label, disk)?
            || self.mark_on(disk)?.is_some())
    }
}

impl Replay {
    fn read(log: &mut dyn Log, stream: Stream) -> io::Result<Self> {
        let (mut pages, mut superblocks) = (BTreeMap::new(), vec![stream.label.superblock.clone()]);
        let most_blocks = if mark::is_untrusted(stream.id) { MOST_BLOCKS } else { usize::MAX };
        let mut prepared = 0;
        for number in stream.commits.clone() {
            if changes::apply(&log.read(stream.id, number)?, &mut pages, most_blocks)? {
                prepared = number + 1;
            }
            let newest = pages.get(&0).map(|it| superblock::within(it));
            if let Some(newest) = newest.filter(|&it| it != superblocks[superblocks.len() - 1]) {
                superblocks.push(newest.into());
            }
        }
        if pages.range(stream.label.blocks..).next().is_some() {
            return Err(malformed("a commit in the log"));
        }
        Ok(Self { stream, pages, superblocks, prepared, is_moot: false })
    }

    /// Why this replay would not make `disk` whole. It does if the disk has all that the stream's
    /// writer wrote, and nothing else but what an earlier try at this replay did.
    fn objection(&self, disk: &dyn Medium) -> io::Result<Option<Error>> {
        let Stream { id, label, commits, .. } = &self.stream;
        let Some(found) = label.superblock_on(disk)? else {
            return Ok(Some(Error::AnotherDisk(label.place())));
        };
        let newest = self.superblocks.last().and_then(|it| it[..].try_into().ok());
        let clean = newest.and_then(superblock::marked_clean).map(Vec::from);
        let knows = |field: fn(&[u8]) -> &[u8]| {
            self.superblocks.iter().chain(&clean).any(|it| field(it) == field(&found))
        };
        let is_marked_right = match Mark::read(disk, label.offset)? {
            Some(Mark { stream, checkpointed, prepared, .. }) if stream == *id => {
                if checkpointed < commits.start || prepared < self.prepared {
                    return Ok(Some(Refusal::OlderDisk(label.place()).into()));
                }
                // The disk is prepared for a commit before that is logged.
                if checkpointed > commits.end || prepared.saturating_sub(1) > commits.end {
                    return Ok(Some(Refusal::OlderLog(label.place()).into()));
                }
                true
            }
            Some(_) => !mark::is_marking(*id),
            None => !self.stream.needs_mark(),
        };
        Ok(match (is_marked_right && knows(superblock::stamp), knows(superblock::uuid)) {
            (true, _) => None,
            (false, true) => Some(Error::ChangedSince(label.place())),
            (false, false) => Some(Error::AnotherDisk(label.place())),
        })
    }

    pub fn blocks(&self) -> u64 {
        self.pages.len() as u64
    }

    /// Says whether the file system was marked clean, which only `is_complete` allows.
    pub fn run(
        &self,
        log: &mut dyn Log,
        disk: Arc<dyn Medium>,
        is_complete: bool,
    ) -> io::Result<bool> {
        let Stream { id, label, commits, .. } = &self.stream;
        let (mark, home) = (self.stream.mark_on(&*disk)?, Home::new(disk));
        home.store(label.offset, &self.pages, mark.is_some())?;
        let superblock = self.superblocks[self.superblocks.len() - 1].clone();
        let last =
            home.conclude(&Label { superblock, ..label.clone() }, is_complete && !self.is_moot)?;
        if let Some(mark) = mark {
            home.mark_after_cut(label.offset, &Mark { checkpointed: commits.end, ..mark })?;
            log.append(&last.to_record(*id, commits.end))?;
            home.unmark_after_cut(label.offset)?;
        }
        discard(log, &self.stream).map(|()| last.was_clean)
    }
}

/// Drops a stream from the log.
pub fn discard(log: &mut dyn Log, stream: &Stream) -> io::Result<()> {
    log.append(&record::build(stream.id, stream.commits.end, Kind::End, |_| ())).map(drop)
}

/// Whether `disk` has the file system that `label` is of, or a copy.
pub fn is_related(label: &Label, disk: &dyn Medium) -> io::Result<bool> {
    let found = label.superblock_on(disk)?;
    Ok(found.is_some_and(|it| superblock::uuid(&it) == superblock::uuid(&label.superblock)))
}

/// Whether `disk` has the mark that the stream's writer left last, as no older snapshot has.
pub fn has_latest_mark(log: &mut dyn Log, stream: &Stream, disk: &dyn Medium) -> io::Result<bool> {
    Ok(stream.mark_on(disk)?.is_some()
        && !matches!(
            Replay::read(log, stream.clone())?.objection(disk)?.as_ref().and_then(Error::refusal),
            Some(Refusal::OlderDisk(_))
        ))
}

/// Whether `disk` may be the very one that the stream's writer left. A stream that makes no marks
/// cannot tell that from a copy.
pub fn may_be_original(log: &mut dyn Log, stream: &Stream, disk: &dyn Medium) -> io::Result<bool> {
    match mark::is_marking(stream.id) {
        true => has_latest_mark(log, stream, disk),
        false => stream.may_be_for(disk),
    }
}

/// The streams that no guest writes. Those of a writer of `disk` that has just died are waited for.
fn orphans(log: &mut dyn Log, path: &Path, disk: &dyn Medium) -> Result<Vec<Stream>, Error> {
    let start = Instant::now();
    loop {
        let (attached, orphans): (Vec<_>, _) =
            log.survey()?.streams.into_iter().partition(|it| it.is_attached);
        let is_ours = |it: &&Stream| it.label.path == path && it.may_be_for(disk).unwrap_or(true);
        match attached.iter().find(is_ours) {
            None => return Ok(orphans),
            Some(it) if start.elapsed() > DETACH_TIME => {
                return Err(Error::InUse(it.label.place()));
            }
            Some(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// What the log has to say of one disk.
pub struct Findings {
    /// One for each of its file systems that needs it.
    pub replays: Vec<Replay>,
    /// The streams of other disks, as far as one can tell, and why they are not this one's.
    pub others: Vec<Error>,
}

/// Reads what the log holds for the disk at `path`, which the caller has locked. Writes nothing.
///
/// A disk is known by its mark and its superblock, since its path may have changed. But a copy of
/// a disk must not take the commits of the original, so `peek` is asked for the disk at each other
/// path that fits. And a device model could put any disk's superblock in its label, so a stream of
/// another path counts only if this disk has its mark.
pub fn find(
    log: &mut dyn Log,
    path: &Path,
    disk: &dyn Medium,
    peek: impl Fn(&Path) -> Option<Box<dyn Medium>>,
) -> Result<Findings, Error> {
    let (mut fitting, mut moot, mut misfits) = (Vec::new(), Vec::new(), Vec::new());
    for stream in orphans(log, path, disk)? {
        let (label, is_here) = (stream.label.clone(), stream.label.path == path);
        let has_mark = stream.mark_on(disk)?.is_some();
        if !stream.may_be_for(disk)? {
            misfits.push((label.offset, is_here, Error::AnotherDisk(label.place())));
            continue;
        }
        // Anywhere else, what looks like a mark may be the content of a file.
        let is_vouched_for = has_mark && partitions::starts(disk)?.contains(&label.offset);
        let is_doubtful = !is_here && !is_vouched_for && mark::is_untrusted(stream.id);
        if is_doubtful && (has_mark || !stream.commits.is_empty() || stream.needs_mark()) {
            misfits.push((label.offset, false, Error::ChangedSince(label.place())));
            continue;
        }
        let replay = Replay::read(log, stream)?;
        let is_copy = !is_here
            && peek(&label.path).is_some_and(|it| matches!(replay.objection(&*it), Ok(None)));
        let has_nothing_to_lose =
            replay.pages.is_empty() && (has_mark || is_here && !replay.stream.needs_mark());
        match replay.objection(disk)? {
            None if is_copy => {}
            // The power was cut just before the first mark, or just after the last was removed.
            None if is_doubtful => moot.push(Replay { is_moot: true, ..replay }),
            None => fitting.push(replay),
            Some(Error::ChangedSince(_)) if has_nothing_to_lose && !is_copy => {
                moot.push(Replay { is_moot: true, ..replay });
            }
            Some(error) => {
                let is_clean =
                    label.superblock_on(disk)?.is_some_and(|it| superblock::is_clean(&it));
                misfits.push((label.offset, is_here || has_mark && !is_clean, error));
            }
        }
    }

    fitting.sort_by_key(|it| (it.stream.label.offset, it.stream.label.path != path));
    let mut replays = Vec::<Replay>::new();
    for replay in fitting {
        let (label, last) = (&replay.stream.label, replays.last().map(|it| &it.stream.label));
        match last.filter(|it| it.offset == label.offset) {
            None => replays.push(replay),
            Some(last) if last.path != path => {
                return Err(Error::Ambiguous(format!("{} and {}", last.place(), label.place())));
            }
            // A mount whose first record was written, and then given up, leaves a stream like this.
            Some(_) if label.path == path => replays.push(replay),
            Some(_) => {}
        }
    }
    replays.sort_by_key(Replay::blocks);

    let mut others = Vec::new();
    for (offset, is_due, error) in misfits {
        if is_due && !replays.iter().any(|it| it.stream.label.offset == offset) {
            return Err(error);
        }
        others.push(error);
    }
    replays.append(&mut moot);
    Ok(Findings { replays, others })
}

/// Checks that no mark on `disk` calls for commits that `replays` do not bring. `streams` are all
/// those of the log, if there is one.
///
/// A file system that is clean in spite of its mark passes. Either it is complete, or the operator
/// has run `e2fsck` on it, after which no commit could be replayed.
pub fn check_complete(
    disk: &dyn Medium,
    streams: &[Stream],
    replays: &[Replay],
) -> Result<(), Error> {
    for found in FileSystem::all_on(disk)?.iter().filter(|it| !it.is_clean()) {
        let Some(log) = found.log() else { continue };
        let mends = |it: &Stream| found.is_marked_by(it) && found.offset == it.label.offset;
        if !replays.iter().any(|it| mends(&it.stream)) {
            return Err(match streams.iter().find(|it| found.is_marked_by(it)) {
                Some(stream) => Refusal::Copy(stream.label.place()).into(),
                None => Refusal::Elsewhere(log.into()).into(),
            });
        }
    }
    Ok(())
}
