//! A disk whose journals are logged, as its device model sees it.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use crate::home::Home;
use crate::volume::Volume;
use crate::{BLOCK, Commit, Log, Medium, Traffic, lock};

/// As many as the hypervisor lets a guest have.
const MOST_JOURNALS: usize = 16;

#[derive(Clone, Debug)]
pub struct Settings {
    pub path: PathBuf,
    /// Whether the level is `logged`, and not `deferred`.
    pub is_logged: bool,
    /// The most that the log may trail.
    pub interval: Duration,
    /// Whether to log only the bytes that have changed.
    pub deltas: bool,
    /// Whether runs of new blocks go straight home.
    pub write_once: bool,
    /// The limits that the hypervisor holds the guest to, in blocks.
    pub largest_commit: usize,
    pub most_tuples: usize,
}

/// One `LOG_OP_INIT`.
#[derive(Clone, Copy, Debug)]
pub struct Journal {
    pub fs: u32,
    pub offset: u64,
    pub blocks: u64,
    pub was_clean: bool,
    /// Whether the guest flushes the disk to wait for the log. Otherwise each commit waits.
    pub flushes: bool,
}

/// What a disk's volumes share.
pub(crate) struct Common {
    pub settings: Settings,
    pub home: Home,
    pub connect: Box<dyn Fn() -> Box<dyn Log> + Send + Sync>,
    pub log_path: OnceLock<PathBuf>,
    pub is_confined: AtomicBool,
    pub has_guest_ended: AtomicBool,
    tell: Box<dyn Fn(&str) + Send + Sync>,
    last_warning: Mutex<String>,
}

impl Common {
    /// Each cause is told once, however long it lasts.
    pub fn warn(&self, cause: &str) {
        if std::mem::replace(&mut *lock(&self.last_warning), cause.into()) != cause {
            (self.tell)(cause);
        }
    }
}

/// Sees a guest's journals on one disk, and all its requests to that disk.
pub struct LoggedDisk {
    common: Arc<Common>,
    volumes: Mutex<Vec<Arc<Volume>>>,
    /// Held while a volume is opened.
    opening: Mutex<()>,
}

impl LoggedDisk {
    /// Nobody else may flush `home`. `tell` hears of trouble in the background.
    pub fn new(
        settings: Settings,
        home: Arc<dyn Medium>,
        connect: impl Fn() -> Box<dyn Log> + Send + Sync + 'static,
        tell: impl Fn(&str) + Send + Sync + 'static,
    ) -> Self {
        let (log_path, is_confined, has_guest_ended, last_warning, volumes, opening) =
            Default::default();
        let (home, connect, tell) = (Home::new(home), Box::new(connect), Box::new(tell));
        let common = Common {
            settings,
            home,
            connect,
            log_path,
            is_confined,
            has_guest_ended,
            tell,
            last_warning,
        };
        Self { common: Arc::new(common), volumes, opening }
    }

    /// Has the disk's marks say where its log is, for an operator who meets the disk without it.
    pub fn naming_log(self, path: PathBuf) -> Self {
        _ = self.common.log_path.set(path);
        self
    }

    /// For a disk whose connections to the log have a [`crate::Confinement`].
    pub fn confined(self) -> Self {
        self.common.is_confined.store(true, SeqCst);
        self
    }

    pub fn settings(&self) -> &Settings {
        &self.common.settings
    }

    pub fn traffic(&self) -> Traffic {
        *lock(&self.common.home.traffic)
    }

    /// The open volumes, once those that the guest has closed are ended.
    fn open_volumes(&self) -> io::Result<Vec<Arc<Volume>>> {
        let all = lock(&self.volumes).clone();
        let (closed, open): (Vec<_>, _) = all.into_iter().partition(|it| it.is_closed());
        closed.iter().try_for_each(|volume| self.end_volume(volume, false))?;
        Ok(open)
    }

    fn end_volume(&self, volume: &Arc<Volume>, has_crashed: bool) -> io::Result<()> {
        volume.end(has_crashed)?;
        lock(&self.volumes).retain(|it| !Arc::ptr_eq(it, volume));
        Ok(())
    }

    fn find(&self, fs: u32) -> Option<Arc<Volume>> {
        lock(&self.volumes).iter().find(|it| it.journal.fs == fs && !it.is_closed()).cloned()
    }

    pub fn has(&self, fs: u32) -> bool {
        self.find(fs).is_some()
    }

    /// `InvalidInput` is for a journal that the hypervisor would have refused.
    pub fn open(&self, journal: Journal) -> io::Result<()> {
        let _only_one = lock(&self.opening);
        let (others, size) = (self.open_volumes()?, self.common.home.medium.size()?);
        let end =
            journal.blocks.checked_mul(BLOCK as u64).and_then(|it| it.checked_add(journal.offset));
        let is_apart = |end: &u64| {
            let overlaps = |it: Range<u64>| it.start < *end && journal.offset < it.end;
            !others.iter().any(|it| it.journal.fs == journal.fs || overlaps(it.extent()))
        };
        let is_sound = journal.blocks > 0 && end.filter(is_apart).is_some_and(|end| end <= size);
        if !is_sound || others.len() >= MOST_JOURNALS || self.common.has_guest_ended.load(SeqCst) {
            let cause = "a journal has changed since the hypervisor opened it";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let volume = Volume::open(self.common.clone(), journal)?;
        lock(&self.volumes).push(volume);
        Ok(())
    }

    /// Takes a commit, or fails if the hypervisor would have refused it.
    pub fn commit(&self, fs: u32, commit: Commit) -> io::Result<()> {
        self.find(fs).map_or(Ok(()), |volume| volume.commit(commit))
    }

    /// Returns when the guest may learn that its last commit is done. It can be tried again.
    pub fn catch_up(&self, fs: u32) -> io::Result<()> {
        self.find(fs).map_or(Ok(()), |volume| volume.catch_up())
    }

    /// The guest has dropped a journal. Its next request waits until all of that is home.
    pub fn close(&self, fs: u32) {
        self.find(fs).inspect(|volume| volume.close());
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (volumes, request) = (self.open_volumes()?, offset..offset + bytes.len() as u64);
        let overlays: Vec<_> = volumes.iter().map(|it| it.overlay(request.clone())).collect();
        self.common.home.medium.read(offset, bytes)?;
        overlays.into_iter().for_each(|overlay| overlay(bytes));
        Ok(())
    }

    /// Takes a write of `bytes`, or of zeros. `pass` carries out each part that is not the log's.
    pub fn write(
        &self,
        request: Range<u64>,
        bytes: Option<&[u8]>,
        mut pass: impl FnMut(Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut volumes, home) = (self.open_volumes()?, &self.common.home);
        volumes.retain(|it| it.extent().start < request.end && request.start < it.extent().end);
        volumes.sort_by_key(|it| it.journal.offset);
        let mut pass = |part: Range<u64>| {
            if !part.is_empty() {
                home.pass(|| pass(part.clone()))?;
                bytes.inspect(|_| home.count_write((part.end - part.start) as usize));
            }
            io::Result::Ok(())
        };
        let mut done = request.start;
        for volume in volumes {
            pass(done..volume.extent().start)?;
            for part in volume.take_write(request.clone(), bytes)? {
                pass(part)?;
                volume.note_bypass();
            }
            done = volume.extent().end;
        }
        pass(done..request.end)
    }

    /// Makes every commit so far durable. This comes before a discard.
    pub fn sync(&self) -> io::Result<()> {
        self.open_volumes()?.iter().try_for_each(|volume| volume.sync())
    }

    /// Ends the journals that the guest has dropped. After this, a read can fail only at the disk.
    pub fn end_closed(&self) -> io::Result<()> {
        self.open_volumes().map(drop)
    }

    /// The guest's flush: makes its commits durable, and the writes that were passed on.
    pub fn flush(&self) -> io::Result<()> {
        self.sync().and_then(|()| self.common.home.flush_passed())
    }

    /// Counts a flush that the caller has made.
    pub fn count_flush(&self) {
        lock(&self.common.home.traffic).home_flushes += 1;
    }

    /// From now on no journal opens, and nothing waits for ever at a full log.
    pub fn note_guest_ended(&self) {
        self.common.has_guest_ended.store(true, SeqCst);
    }

    /// For a journal that is held: takes its commits home, and says whether it is one of this disk's.
    pub fn settle(&self, fs: u32) -> io::Result<bool> {
        self.find(fs).map_or(Ok(false), |volume| self.end_volume(&volume, true).map(|()| true))
    }

    /// Settles every journal of a guest that has ended, and returns those for which that worked.
    /// The others are left to recovery. Afterwards nothing is written.
    pub fn finish(&self) -> Vec<u32> {
        self.note_guest_ended();
        let _none_opens = lock(&self.opening);
        let volumes = std::mem::take(&mut *lock(&self.volumes));
        let settle = |volume: &Arc<Volume>| {
            let ended = volume.end(!volume.is_closed());
            volume.abandon();
            ended.inspect_err(|error| self.common.warn(&error.to_string())).ok()?;
            (!volume.is_closed()).then_some(volume.journal.fs)
        };
        volumes.iter().filter_map(settle).collect()
    }
}
