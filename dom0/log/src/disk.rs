//! A disk whose journals are logged, as its device model sees it.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use crate::context::Context;
use crate::follower::Follower;
use crate::mirror::Mirror;
use crate::mounts::Mounts;
use crate::volume::Volume;
use crate::{BLOCK, Commit, Journal, Journals, Log, Medium, Settings, Traffic, lock};

/// Sees a guest's journals on one disk, and all its requests to that disk.
///
/// Either it is [`following`](Self::following) the hypervisor's journals, or its caller reports
/// each change through [`open`](Self::open), [`commit`](Self::commit) and [`close`](Self::close).
pub struct LoggedDisk {
    mounts: Mounts,
    /// It is locked before anything in `mounts`.
    tuples: Mutex<Tuples>,
}

/// Who knows which blocks have a tuple.
enum Tuples {
    Followed(Follower),
    Mirrored(Mirror),
}

impl Tuples {
    fn forget(&mut self, fs: u32) {
        if let Self::Mirrored(mirror) = self {
            mirror.forget(fs);
        }
    }
}

fn misuse(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, cause)
}

impl LoggedDisk {
    /// Nobody else may flush `home`. `tell` hears of trouble in the background.
    pub fn new(
        settings: Settings,
        home: Arc<dyn Medium>,
        connect: impl Fn() -> Box<dyn Log> + Send + Sync + 'static,
        tell: impl Fn(&str) + Send + Sync + 'static,
    ) -> Self {
        let context = Context::new(settings, home, Box::new(connect), Box::new(tell));
        Self { mounts: Mounts::new(context), tuples: Mutex::new(Tuples::Mirrored(Mirror::new())) }
    }

    /// Has the disk read changes and tuples from the hypervisor. See [`Self::take_change`].
    pub fn following(self, journals: impl Journals + 'static) -> Self {
        Self { tuples: Mutex::new(Tuples::Followed(Follower::new(Box::new(journals)))), ..self }
    }

    /// Has the disk's marks say where its log is, for an operator who meets the disk without it.
    pub fn naming_log(self, path: PathBuf) -> Self {
        _ = self.mounts.context.log_path.set(path);
        self
    }

    /// For a disk whose connections to the log have a [`crate::Confinement`].
    pub fn confined(self) -> Self {
        self.mounts.context.is_confined.store(true, SeqCst);
        self
    }

    pub fn settings(&self) -> &Settings {
        &self.mounts.context.settings
    }

    pub fn traffic(&self) -> Traffic {
        *lock(&self.mounts.context.home.traffic)
    }

    pub fn has(&self, fs: u32) -> bool {
        self.mounts.find(fs).is_some()
    }

    /// `InvalidInput` is for a journal that the hypervisor would have refused.
    pub fn open(&self, journal: Journal) -> io::Result<()> {
        self.mounts.open(journal)
    }

    /// Takes a commit, or fails if the hypervisor would have refused it.
    pub fn commit(&self, fs: u32, commit: Commit) -> io::Result<()> {
        let Tuples::Mirrored(mirror) = &mut *lock(&self.tuples) else {
            return Err(misuse(
                "a disk that follows the hypervisor takes no commit from elsewhere",
            ));
        };
        self.mounts
            .find(fs)
            .map_or(Ok(()), |volume| mirror.commit(&volume, commit, self.settings()))
    }

    /// Takes the change that the hypervisor keeps for the disk, unless another thread has. Call
    /// [`Self::catch_up`] next. It can be tried again.
    pub fn take_change(&self) -> io::Result<()> {
        match &mut *lock(&self.tuples) {
            Tuples::Followed(follower) => follower.take_change(&self.mounts),
            Tuples::Mirrored(_) => {
                Err(misuse("the disk does not follow the hypervisor's journals"))
            }
        }
    }

    /// Returns when the guest may learn that its last commit is done. It can be tried again.
    pub fn catch_up(&self, fs: u32) -> io::Result<()> {
        self.mounts.find(fs).map_or(Ok(()), |volume| volume.catch_up())
    }

    /// The guest has dropped a journal. Its next request waits until all of that is home.
    pub fn close(&self, fs: u32) {
        let mut tuples = lock(&self.tuples);
        self.mounts.find(fs).inspect(|volume| volume.close());
        tuples.forget(fs);
    }

    /// Takes the writes to those blocks, from `first` on, that have a tuple, and says which they are.
    fn absorb(
        &self,
        volume: &Volume,
        first: u64,
        contents: &[&[u8; BLOCK]],
    ) -> io::Result<Vec<bool>> {
        match &mut *lock(&self.tuples) {
            Tuples::Followed(follower) => follower.absorb(&self.mounts, volume, first, contents),
            Tuples::Mirrored(mirror) => Ok(mirror.absorb(volume, first, contents)),
        }
    }

    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (volumes, request) = (self.mounts.open_volumes()?, offset..offset + bytes.len() as u64);
        let overlays: Vec<_> = volumes.iter().map(|it| it.overlay(request.clone())).collect();
        self.mounts.context.home.medium.read(offset, bytes)?;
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
        let (mut volumes, home) = (self.mounts.open_volumes()?, &self.mounts.context.home);
        volumes.retain(|it| it.extent().start < request.end && request.start < it.extent().end);
        volumes.sort_by_key(|it| it.journal.offset);
        let mut pass = |part: Range<u64>, is_inside| {
            if !part.is_empty() {
                home.pass(is_inside, || pass(part.clone()))?;
                bytes.inspect(|_| home.count_write((part.end - part.start) as usize));
            }
            io::Result::Ok(())
        };
        let mut done = request.start;
        for volume in volumes {
            pass(done..volume.extent().start, false)?;
            let absorb = |first, contents: &[&[u8; BLOCK]]| self.absorb(&volume, first, contents);
            for part in volume.take_write(request.clone(), bytes, &absorb)? {
                pass(part, true)?;
                volume.note_bypass();
            }
            done = volume.extent().end;
        }
        pass(done..request.end, false)
    }

    /// Makes every commit so far durable. This comes before a discard.
    pub fn sync(&self) -> io::Result<()> {
        self.mounts.open_volumes()?.iter().try_for_each(|volume| volume.sync())
    }

    /// Ends the journals that the guest has dropped. After this, a read can fail only at the disk.
    pub fn end_closed(&self) -> io::Result<()> {
        self.mounts.open_volumes().map(drop)
    }

    /// The guest's flush: makes its commits durable, and the writes that were passed on.
    pub fn flush(&self) -> io::Result<()> {
        self.sync().and_then(|()| self.mounts.context.home.flush_passed())
    }

    /// Counts a flush that the caller has made.
    pub fn count_flush(&self) {
        lock(&self.mounts.context.home.traffic).home_flushes += 1;
    }

    /// From now on no journal opens, and nothing waits for ever at a full log.
    pub fn note_guest_ended(&self) {
        self.mounts.context.has_guest_ended.store(true, SeqCst);
    }

    /// For a journal that is held: takes its commits home, and says whether it is one of this disk's.
    pub fn settle(&self, fs: u32) -> io::Result<bool> {
        self.take_last_change()?;
        let Some(volume) = self.mounts.find(fs) else { return Ok(false) };
        self.mounts.end_volume(&volume, true)?;
        lock(&self.tuples).forget(fs);
        Ok(true)
    }

    /// The guest may have made one more call than its vCPUs' threads have seen.
    fn take_last_change(&self) -> io::Result<()> {
        match &mut *lock(&self.tuples) {
            Tuples::Followed(follower) => follower.take_change(&self.mounts),
            Tuples::Mirrored(_) => Ok(()),
        }
    }

    /// Settles every journal of a guest that has ended, and returns those for which that worked.
    /// The others are left to recovery. Afterwards nothing is written.
    pub fn finish(&self) -> Vec<u32> {
        self.note_guest_ended();
        if let Err(error) = self.take_last_change() {
            self.mounts.context.warn(&format!("cannot read the guest's last commit: {error}"));
        }
        self.mounts.finish()
    }
}
