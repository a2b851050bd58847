//! Takes a volume's commits to the log, and from there home.
//!
//! No block is written home before its commit is in the log, unless no durable commit can reach it.
//!
//! Lock order: `ending`, `checkpointing`, `writer`, and then `marker` or `state`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{io, mem};

use super::marker::Marker;
use super::state::{Batch, State};
use crate::context::Context;
use crate::mark::{self, Mark};
use crate::record::{self, Kind, RECORD_HEADER};
use crate::{BLOCK, Commit, Journal, Label, Log, Page, changes, lock, random, superblock};

/// With so many blocks waiting, logging starts at once.
const EAGER_BLOCKS: usize = 256;
/// With so many blocks logged, a checkpoint starts. With twice as many, logging waits for it.
pub const CHECKPOINT_BLOCKS: usize = 4096;
/// The pause between tries at a log that others have filled.
const FULL_PAUSE: Duration = Duration::from_millis(50);
/// After so long at such a log the operator is told, and a guest that has ended gives up.
const FULL_PATIENCE: Duration = Duration::from_secs(10);

pub struct Volume {
    pub journal: Journal,
    /// Only ext4 with blocks of 4096 bytes is known to have room for a mark.
    marker: Option<Mutex<Marker>>,
    pub(super) context: Arc<Context>,
    pub(super) state: Mutex<State>,
    writer: Mutex<Writer>,
    checkpointing: Mutex<()>,
    ending: Mutex<()>,
    /// The guest has dropped the journal, so its stream must end before anything else is written.
    is_closed: AtomicBool,
    has_ended: AtomicBool,
    pub(super) logger: OnceLock<Thread>,
    pub(super) checkpointer: OnceLock<Thread>,
}

/// The volume's end of its stream.
struct Writer {
    /// `None` once the volume has ended.
    log: Option<Box<dyn Log>>,
    stream: u64,
    label: Label,
    next_number: u64,
    is_crowded: bool,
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
    fn append(&mut self, record: &[u8], context: &Context) -> io::Result<bool> {
        let receipt = self.log()?.append(record)?;
        lock(&context.home.traffic).log_bytes += receipt.written;
        self.is_crowded = receipt.is_crowded;
        Ok(receipt.is_taken)
    }
}

impl Volume {
    /// Returns once its stream is in the log.
    pub(super) fn open(context: Arc<Context>, journal: Journal) -> io::Result<Self> {
        let Journal { offset, blocks, was_clean, .. } = journal;
        let mut superblock = vec![0; superblock::SIZE];
        context.home.flush()?;
        context.home.medium.read(offset + superblock::OFFSET, &mut superblock)?;
        let label =
            Label { path: context.settings.path.clone(), offset, blocks, was_clean, superblock };
        let (mut log, is_marking) =
            ((context.connect)(), superblock::has_room_for_mark(&label.superblock));
        let others = log.survey()?.streams;
        let new_id = match is_marking {
            true => mark::new_marking_stream,
            false if context.is_confined.load(SeqCst) => mark::new_bare_stream,
            false => random,
        };
        let mut stream = new_id();
        while others.iter().any(|it| it.id == stream) {
            stream = new_id();
        }
        let log_path = context.log_path.get().cloned().unwrap_or_default();
        let mark = Mark { stream, checkpointed: 0, prepared: 0, log: log_path };
        let record = label.to_record(stream, 0);
        let mut writer = Writer {
            log: Some(log),
            stream,
            label,
            next_number: 0,
            is_crowded: false,
            has_gone_around: false,
            unsent: None,
        };
        if !writer.append(&record, &context)? {
            return Err(io::Error::other("the log is full"));
        }
        let (checkpointing, ending, is_closed, has_ended, logger, checkpointer) =
            Default::default();
        Ok(Self {
            journal,
            marker: is_marking.then(|| Mutex::new(Marker::new(offset, mark))),
            context,
            state: Mutex::default(),
            writer: Mutex::new(writer),
            checkpointing,
            ending,
            is_closed,
            has_ended,
            logger,
            checkpointer,
        })
    }

    pub(super) fn is_marking(&self) -> bool {
        self.marker.is_some()
    }

    fn marker(&self) -> Option<MutexGuard<'_, Marker>> {
        self.marker.as_ref().map(lock)
    }

    /// Asks the log whether everyone should checkpoint.
    pub(super) fn is_log_crowded(&self) -> io::Result<bool> {
        let mut writer = lock(&self.writer);
        writer.append(&[], &self.context).map(|_| writer.is_crowded)
    }

    /// Its part of the disk, in bytes.
    pub fn extent(&self) -> Range<u64> {
        self.journal.offset..self.journal.offset + self.journal.blocks * BLOCK as u64
    }

    /// Call [`Self::catch_up`] next.
    pub fn commit(&self, commit: Commit) {
        let (settings, mut state) = (&self.context.settings, lock(&self.state));
        state.commit(commit, settings);
        if state.waiting_blocks() >= EAGER_BLOCKS {
            self.logger.get().map(Thread::unpark);
        }
    }

    /// Returns when the guest may learn that its last commit is done.
    pub fn catch_up(&self) -> io::Result<()> {
        let (settings, state) = (&self.context.settings, lock(&self.state));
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
                if self.context.has_guest_ended.load(SeqCst) {
                    return Err(io::Error::other(cause));
                }
                self.context.warn(cause);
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
                        match self.context.settings.deltas {
                            true => changes::push_changes(payload, block, base.as_ref(), page),
                            false => changes::push_whole(payload, block, page),
                        }
                    }
                    if let Some(&block) = pages.keys().next()
                        && payload.len() > RECORD_HEADER
                        && self.is_marking()
                        && writer.has_gone_around
                    {
                        changes::push_reliance(payload, block);
                        prepared = Some(writer.next_number + 1);
                    }
                });
            match self.marker().filter(|_| record.len() > RECORD_HEADER) {
                Some(mut marker) => marker.prepare(&self.context.home, &home, prepared)?,
                None => self.context.home.store(self.journal.offset, &home, self.is_marking())?,
            }
            writer.unsent = Some((record, pages));
        }
        self.send(writer)
    }

    /// Settles whether the unsent record, if there is one, is in the log. It is not if this is false.
    fn send(&self, writer: &mut Writer) -> io::Result<bool> {
        let Some((record, pages)) = writer.unsent.take() else { return Ok(true) };
        if record.len() > RECORD_HEADER {
            match writer.append(&record, &self.context) {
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
    pub(super) fn checkpoint(&self) -> io::Result<bool> {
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
        self.context.home.store(self.journal.offset, &pages, self.is_marking())?;

        let writer = &mut *lock(&self.writer);
        if let Some(first) = pages.get(&0) {
            writer.label.superblock = superblock::within(first).into();
        }
        if let Some(mut marker) = self.marker() {
            marker.note_checkpoint(&self.context.home, first_needed)?;
        }
        let record = writer.label.to_record(writer.stream, first_needed);
        writer.append(&record, &self.context)?;
        // A frozen file system is complete, and so is a snapshot of it.
        let is_idle = writer.next_number == first_needed && writer.unsent.is_none();
        if let Some(mut marker) = self.marker()
            && is_idle
            && superblock::is_clean(&writer.label.superblock)
        {
            marker.remove(&self.context.home)?;
        }
        lock(&self.state).retiring.clear();
        Ok(true)
    }

    /// The guest declares that the disk holds every block.
    pub fn close(&self) {
        lock(&self.state).release_all(&self.context.settings);
        self.is_closed.store(true, SeqCst);
        self.checkpointer.get().map(Thread::unpark);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    /// Takes every commit home, and ends the stream. `has_crashed` marks the file system clean.
    pub fn end(&self, has_crashed: bool) -> io::Result<()> {
        let _only_one = lock(&self.ending);
        if self.has_ended() {
            return Ok(());
        }
        self.sync()?;
        self.checkpoint()?;
        let mut writer = lock(&self.writer);
        let label = self.context.home.conclude(&writer.label, has_crashed)?;
        if let Some(mut marker) = self.marker().filter(|it| !it.is_absent()) {
            let record = label.to_record(writer.stream, writer.next_number);
            writer.append(&record, &self.context)?;
            marker.remove(&self.context.home)?;
        }
        let record = record::build(writer.stream, writer.next_number, Kind::End, |_| ());
        writer.append(&record, &self.context)?;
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
