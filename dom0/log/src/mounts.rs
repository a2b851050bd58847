//! A disk's volumes, one for each journal that its guest has opened there.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use crate::context::Context;
use crate::volume::{self, Volume};
use crate::{BLOCK, Journal, lock};

/// As many as the hypervisor lets a guest have.
const MOST_JOURNALS: usize = 16;

pub struct Mounts {
    pub context: Arc<Context>,
    volumes: Mutex<Vec<Arc<Volume>>>,
    /// Held while a volume is opened.
    opening: Mutex<()>,
}

impl Mounts {
    pub fn new(context: Context) -> Self {
        Self { context: Arc::new(context), volumes: Mutex::default(), opening: Mutex::default() }
    }

    /// The open volumes, once those that the guest has closed are ended.
    pub fn open_volumes(&self) -> io::Result<Vec<Arc<Volume>>> {
        let all = lock(&self.volumes).clone();
        let (closed, open): (Vec<_>, _) = all.into_iter().partition(|it| it.is_closed());
        closed.iter().try_for_each(|volume| self.end_volume(volume, false))?;
        Ok(open)
    }

    pub fn end_volume(&self, volume: &Arc<Volume>, has_crashed: bool) -> io::Result<()> {
        volume.end(has_crashed)?;
        lock(&self.volumes).retain(|it| !Arc::ptr_eq(it, volume));
        Ok(())
    }

    pub fn find(&self, fs: u32) -> Option<Arc<Volume>> {
        lock(&self.volumes).iter().find(|it| it.journal.fs == fs && !it.is_closed()).cloned()
    }

    pub fn open(&self, journal: Journal) -> io::Result<()> {
        let _only_one = lock(&self.opening);
        let (others, size) = (self.open_volumes()?, self.context.home.medium.size()?);
        let end =
            journal.blocks.checked_mul(BLOCK as u64).and_then(|it| it.checked_add(journal.offset));
        let is_apart = |end: &u64| {
            let overlaps = |it: Range<u64>| it.start < *end && journal.offset < it.end;
            !others.iter().any(|it| it.journal.fs == journal.fs || overlaps(it.extent()))
        };
        let is_sound = journal.blocks > 0 && end.filter(is_apart).is_some_and(|end| end <= size);
        if !is_sound || others.len() >= MOST_JOURNALS || self.context.has_guest_ended.load(SeqCst) {
            let cause = "the journal does not fit on the disk, beside those that it has";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let volume = volume::start(self.context.clone(), journal)?;
        lock(&self.volumes).push(volume);
        Ok(())
    }

    /// Ends every volume, and returns the journals that were still open and are home.
    pub fn finish(&self) -> Vec<u32> {
        let _none_opens = lock(&self.opening);
        let volumes = std::mem::take(&mut *lock(&self.volumes));
        let settle = |volume: &Arc<Volume>| {
            let ended = volume.end(!volume.is_closed());
            volume.abandon();
            ended.inspect_err(|error| self.context.warn(&error.to_string())).ok()?;
            (!volume.is_closed()).then_some(volume.journal.fs)
        };
        volumes.iter().filter_map(settle).collect()
    }
}
