//! One mounted file system: takes its commits to the log, and from there home.
//!
//! No block is written home before its commit is in the log, unless no durable commit can reach it.
//!
//! Lock order: `ending`, `checkpointing`, `writer`, `state`.

mod background;
mod marker;
mod requests;
mod state;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{io, mem};

use self::marker::Marker;
use self::state::{Batch, State};
pub use self::state::{Commit, Hint};
use crate::disk::Common;
use crate::mark::{self, Mark};
use crate::record::{self, Kind, RECORD_HEADER};
use crate::{BLOCK, Journal, Label, Log, Page, changes, lock, random, superblock};

/// With so many blocks waiting, logging starts at once.
const EAGER_BLOCKS: usize = 256;
/// With so many blocks logged, a checkpoint starts. With twice as many, logging waits for it.
const CHECKPOINT_BLOCKS: usize = 4096;
/// The pause between tries at a log that others have filled.
const FULL_PAUSE: Duration = Duration::from_millis(50);
/// After so long at such a log the operator is told, and a guest that has ended gives up.
const FULL_PATIENCE: Duration = Duration::from_secs(10);

pub struct Volume {
    pub journal: Journal,
    /// Only ext4 with blocks of 4096 bytes is known to have room for a mark.
    is_marking: bool,
    common: Arc<Common>,
    state: Mutex<State>,
    writer: Mutex<Writer>,
    checkpointing: Mutex<()>,
    ending: Mutex<()>,
    /// The guest has dropped the journal, so its stream must end before anything else is written.
    is_closed: AtomicBool,
    has_ended: AtomicBool,
    logger: OnceLock<Thread>,
    checkpointer: OnceLock<Thread>,
}

/// The volume's end of its stream.
struct Writer {
    /// `None` once the volume has ended.
    log: Option<Box<dyn Log>>,
    stream: u64,
    label: Label,
    next_number: u64,
    is_crowded: bool,
    marker: Option<Marker>,
    /// Whether anything has gone home around the log since the last record.
    has_gone_around: bool,
    /// A record that may or may not be in the log, and its blocks. It is sent again as it is.
    unsent: Option<(Vec<u8>, BTreeMap<u64, Page>)>,
}

impl Writer {
    fn log(&mut self) -> io::Result<&mut Box<dyn Log>> {
        self.log.as_mut().ok_or_else(|| io::Error::other("the journal has ended"))
    }

    /// Says whether there was room.
    fn append(&mut self, record: &[u8], common: &Common) -> io::Result<bool> {
        let receipt = self.log()?.append(record)?;
        lock(&common.home.traffic).log_bytes += receipt.written;
        self.is_crowded = receipt.is_crowded;
        Ok(receipt.is_taken)
    }
}

impl Volume {
    /// Returns once its stream is in the log.
    pub fn open(common: Arc<Common>, journal: Journal) -> io::Result<Arc<Self>> {
        let Journal { offset, blocks, was_clean, .. } = journal;
        let mut superblock = vec![0; superblock::SIZE];
        common.home.flush()?;
        common.home.medium.read(offset + superblock::OFFSET, &mut superblock)?;
        let label =
            Label { path: common.settings.path.clone(), offset, blocks, was_clean, superblock };
        let (mut log, is_marking) =
            ((common.connect)(), superblock::has_room_for_mark(&label.superblock));
        let others = log.survey()?.streams;
        let new_id = match is_marking {
            true => mark::new_marking_stream,
            false if common.is_confined.load(SeqCst) => mark::new_bare_stream,
            false => random,
        };
        let mut stream = new_id();
        while others.iter().any(|it| it.id == stream) {
            stream = new_id();
        }
        let log_path = common.log_path.get().cloned().unwrap_or_default();
        let mark = Mark { stream, checkpointed: 0, prepared: 0, log: log_path };
        let record = label.to_record(stream, 0);
        let mut writer = Writer {
            log: Some(log),
            stream,
            label,
            next_number: 0,
            is_crowded: false,
            marker: is_marking.then(|| Marker::new(offset, mark)),
            has_gone_around: false,
            unsent: None,
        };
        if !writer.append(&record, &common)? {
            return Err(io::Error::other("the log is full"));
        }
        let (checkpointing, ending, is_closed, has_ended, logger, checkpointer) =
            Default::default();
        let volume = Arc::new(Self {
            journal,
            is_marking,
            common,
            state: Mutex::new(State::new()),
            writer: Mutex::new(writer),
            checkpointing,
            ending,
            is_closed,
            has_ended,
            logger,
            checkpointer,
        });
        background::start(&volume).inspect_err(|_| _ = volume.end(false))?;
        Ok(volume)
    }

    /// Its part of the disk, in bytes.
    pub fn extent(&self) -> Range<u64> {
        self.journal.offset..self.journal.offset + self.journal.blocks * BLOCK as u64
    }

    /// Fails only for a commit that the hypervisor would have refused. Call [`Self::catch_up`] next.
    pub fn commit(&self, commit: Commit) -> io::Result<()> {
        let (settings, mut state) = (&self.common.settings, lock(&self.state));
        let is_inside = commit.pages.iter().all(|it| it.0 < self.journal.blocks);
        if !is_inside
            || commit.pages.len() > settings.largest_commit
            || state.tuples() > settings.most_tuples
        {
            return Err(io::Error::other("a commit has changed since the hypervisor took it"));
        }
        state.commit(commit, settings);
        if state.waiting_blocks() >= EAGER_BLOCKS {
            self.logger.get().map(Thread::unpark);
        }
        Ok(())
    }

    /// Returns when the guest may learn that its last commit is done.
    pub fn catch_up(&self) -> io::Result<()> {
        let (settings, state) = (&self.common.settings, lock(&self.state));
        let is_late =
            state.waiting.front().is_some_and(|it| it.since.elapsed() > settings.interval);
        let is_behind = is_late || state.waiting_blocks() > settings.largest_commit;
        drop(state);
        if is_behind || (settings.is_logged && !self.journal.flushes) {
            self.sync()
        } else {
            Ok(())
        }
    }

    /// Makes every commit so far durable.
    pub fn sync(&self) -> io::Result<()> {
        let goal = {
            let state = lock(&self.state);
            state.batches_done + state.waiting.len() as u64
        };
        let mut stuck_since = None;
        while lock(&self.state).batches_done < goal {
            if self.log_batch(goal)? || self.checkpoint()? {
                stuck_since = None;
                continue;
            }
            if stuck_since.get_or_insert_with(Instant::now).elapsed() > FULL_PATIENCE {
                let cause = "the log is full of other disks' commits; see `holdfast log`";
                if self.common.has_guest_ended.load(SeqCst) {
                    return Err(io::Error::other(cause));
                }
                self.common.warn(cause);
            }
            thread::sleep(FULL_PAUSE);
        }
        Ok(())
    }

    /// Logs the oldest batch, unless `goal` is reached. Says whether there was room.
    fn log_batch(&self, goal: u64) -> io::Result<bool> {
        let writer = &mut *lock(&self.writer);
        writer.log()?;
        if writer.unsent.is_none() {
            let mut state = lock(&self.state);
            if state.batches_done >= goal {
                return Ok(true);
            }
            if state.logged.len() + state.retiring.len() >= 2 * CHECKPOINT_BLOCKS {
                return Ok(false);
            }
            state.waiting[0].is_sealed = true;
            let Batch { pages, direct, .. } = state.waiting[0].clone();
            // A replay would put an older record on top of a direct write.
            let goes_home =
                |block: &u64| *block > 0 && direct.contains(block) && !state.is_in_log(*block);
            let (home, pages): (BTreeMap<_, _>, _) =
                pages.into_iter().partition(|it| goes_home(&it.0));
            let bases: Vec<_> =
                pages.keys().map(|block| state.logged.get(block).cloned()).collect();
            writer.has_gone_around |= mem::take(&mut state.has_bypassed) || !home.is_empty();
            drop(state);

            let mut prepared = None;
            let record =
                record::build(writer.stream, writer.next_number, Kind::Commit, |payload| {
                    for ((&block, page), base) in pages.iter().zip(&bases) {
                        match self.common.settings.deltas {
                            true => changes::push_changes(payload, block, base.as_ref(), page),
                            false => changes::push_whole(payload, block, page),
                        }
                    }
                    if let Some(&block) = pages.keys().next()
                        && payload.len() > RECORD_HEADER
                        && self.is_marking
                        && writer.has_gone_around
                    {
                        changes::push_reliance(payload, block);
                        prepared = Some(writer.next_number + 1);
                    }
                });
            match writer.marker.as_mut().filter(|_| record.len() > RECORD_HEADER) {
                Some(marker) => marker.prepare(&self.common.home, &home, prepared)?,
                None => self.common.home.store(self.journal.offset, &home, self.is_marking)?,
            }
            writer.unsent = Some((record, pages));
        }
        self.send(writer)
    }

    /// Settles whether the unsent record, if there is one, is in the log. It is not if this is false.
    fn send(&self, writer: &mut Writer) -> io::Result<bool> {
        let Some((record, pages)) = writer.unsent.take() else { return Ok(true) };
        if record.len() > RECORD_HEADER {
            match writer.append(&record, &self.common) {
                Ok(true) => {
                    writer.next_number += 1;
                    writer.has_gone_around = false;
                }
                Ok(false) => return Ok(false),
                Err(error) => {
                    writer.unsent = Some((record, pages));
                    return Err(error);
                }
            }
        }
        let mut state = lock(&self.state);
        state.waiting.pop_front();
        state.batches_done += 1;
        state.logged.extend(pages);
        if writer.is_crowded || state.logged.len() >= CHECKPOINT_BLOCKS {
            self.checkpointer.get().map(Thread::unpark);
        }
        Ok(true)
    }

    /// Writes all that is logged home, while commits go on. Says whether there was anything.
    fn checkpoint(&self) -> io::Result<bool> {
        let _only_one = lock(&self.checkpointing);
        let (pages, first_needed) = {
            let writer = &mut *lock(&self.writer);
            writer.log()?;
            self.send(writer)?;
            let state = &mut *lock(&self.state);
            // From here on, no record counts on an earlier one.
            state.retiring.extend(mem::take(&mut state.logged));
            (state.retiring.clone(), writer.next_number)
        };
        if pages.is_empty() {
            return Ok(false);
        }
        self.common.home.store(self.journal.offset, &pages, self.is_marking)?;

        let writer = &mut *lock(&self.writer);
        if let Some(first) = pages.get(&0) {
            writer.label.superblock = superblock::within(first).into();
        }
        if let Some(marker) = &mut writer.marker {
            marker.note_checkpoint(&self.common.home, first_needed)?;
        }
        let record = writer.label.to_record(writer.stream, first_needed);
        writer.append(&record, &self.common)?;
        // A frozen file system is complete, and so is a snapshot of it.
        let is_idle = writer.next_number == first_needed && writer.unsent.is_none();
        if let Some(marker) = &mut writer.marker
            && is_idle
            && superblock::is_clean(&writer.label.superblock)
        {
            marker.remove(&self.common.home)?;
        }
        lock(&self.state).retiring.clear();
        Ok(true)
    }

    /// The guest declares that the disk holds every block.
    pub fn close(&self) {
        lock(&self.state).release_all(&self.common.settings);
        self.is_closed.store(true, SeqCst);
        self.checkpointer.get().map(Thread::unpark);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Takes every commit home, and ends the stream. `has_crashed` marks the file system clean.
    pub fn end(&self, has_crashed: bool) -> io::Result<()> {
        let _only_one = lock(&self.ending);
        if self.has_ended.load(SeqCst) {
            return Ok(());
        }
        self.sync()?;
        self.checkpoint()?;
        let mut writer = lock(&self.writer);
        let label = self.common.home.conclude(&writer.label, has_crashed)?;
        if writer.marker.as_ref().is_some_and(|it| !it.is_absent()) {
            let record = label.to_record(writer.stream, writer.next_number);
            writer.append(&record, &self.common)?;
            writer.marker.iter_mut().try_for_each(|it| it.remove(&self.common.home))?;
        }
        let record = record::build(writer.stream, writer.next_number, Kind::End, |_| ());
        writer.append(&record, &self.common)?;
        drop(writer);
        self.abandon();
        Ok(())
    }

    /// Writes no more, and leaves what is in the log to recovery.
    pub fn abandon(&self) {
        let _no_checkpoint = lock(&self.checkpointing);
        lock(&self.writer).log = None;
        self.has_ended.store(true, SeqCst);
        [&self.logger, &self.checkpointer]
            .iter()
            .filter_map(|it| it.get())
            .for_each(Thread::unpark);
    }
}
