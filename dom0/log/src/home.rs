//! A guest's disk, as the place where its committed blocks end up.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::sync::{Arc, Mutex};

use crate::mark::{self, Mark};
use crate::{Label, Medium, Page, lock, write_home};

/// What has been written for one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub home_bytes: u64,
    pub home_writes: u64,
    pub home_flushes: u64,
    pub log_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("a flush of the disk has failed, and lost writes that no log has")]
struct LostWrites;

/// Whether an error of a [`crate::LoggedDisk`] is one that no further try can mend.
pub fn is_permanent(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|it| it.is::<LostWrites>())
}

/// Counts the guest's own writes, which go around the log. dom0 has no copy of those, so a failed
/// flush loses them for good.
#[derive(Clone, Copy, Default)]
struct Passed {
    begun: u64,
    done: u64,
    flushed: u64,
    /// Until so many are flushed, one that lies inside a volume may not be.
    inside_until: u64,
    loss: Loss,
}

/// What a failed flush may have lost.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    #[default]
    None,
    /// A write outside every volume. The guest's flushes fail from then on.
    Outside,
    /// A write that later commits may count on. Nothing goes home from then on.
    Inside,
}

impl Passed {
    fn at_risk(&self) -> Loss {
        match self.flushed {
            flushed if flushed < self.inside_until => Loss::Inside,
            flushed if flushed < self.begun => Loss::Outside,
            _ => Loss::None,
        }
    }
}

pub struct Home {
    pub medium: Arc<dyn Medium>,
    pub traffic: Mutex<Traffic>,
    /// Held from a write to its flush, since only one of two flushes would hear of an error.
    flushing: Mutex<()>,
    passed: Mutex<Passed>,
}

/// The disk, with its writes added to the traffic.
struct Counted<'a>(&'a Home);

impl Medium for Counted<'_> {
    fn size(&self) -> io::Result<u64> {
        self.0.medium.size()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.medium.read(offset, bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.medium.write(offset, bytes).inspect(|()| self.0.count_write(bytes.len()))
    }

    fn write_pieces(&self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        let len = pieces.iter().map(|piece| piece.len()).sum();
        self.0.medium.write_pieces(offset, pieces).inspect(|()| self.0.count_write(len))
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Home {
    pub fn new(medium: Arc<dyn Medium>) -> Self {
        let (traffic, flushing, passed) = Default::default();
        Self { medium, traffic, flushing, passed }
    }

    pub fn count_write(&self, len: usize) {
        let mut traffic = lock(&self.traffic);
        traffic.home_bytes += len as u64;
        traffic.home_writes += 1;
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        Counted(self).write(offset, bytes)
    }

    fn durably(&self, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _only_one = lock(&self.flushing);
        let Passed { done, loss, .. } = *lock(&self.passed);
        if loss == Loss::Inside {
            return Err(io::Error::other(LostWrites));
        }
        let outcome = write().and_then(|()| {
            let flushed = self.medium.flush();
            let passed = &mut *lock(&self.passed);
            match flushed {
                Ok(()) => passed.flushed = done,
                Err(_) => passed.loss = passed.loss.max(passed.at_risk()),
            }
            flushed
        });
        outcome.map_err(|it| io::Error::new(it.kind(), format!("cannot write the disk: {it}")))?;
        lock(&self.traffic).home_flushes += 1;
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        self.durably(|| Ok(()))
    }

    /// Has `write` carry out one of the guest's own writes. `is_inside` is for one in a volume.
    pub fn pass(&self, is_inside: bool, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let loss_before = {
            let passed = &mut *lock(&self.passed);
            passed.begun += 1;
            passed.loss
        };
        let outcome = write();
        let passed = &mut *lock(&self.passed);
        passed.done += 1;
        if is_inside && outcome.is_ok() {
            passed.inside_until = passed.begun;
            // A flush that has failed meanwhile could not know where this write lay.
            if passed.loss > loss_before {
                passed.loss = Loss::Inside;
            }
        }
        outcome
    }

    /// Makes those durable. Once a failed flush may have lost one, this fails for good: Linux
    /// reports a loss only once, and dom0 has no copy to write again.
    pub fn flush_passed(&self) -> io::Result<()> {
        let Passed { done, flushed, loss, .. } = *lock(&self.passed);
        let outcome = if done == flushed || loss != Loss::None { Ok(()) } else { self.flush() };
        if lock(&self.passed).loss == Loss::None {
            outcome
        } else {
            Err(io::Error::other(LostWrites))
        }
    }

    /// Makes these blocks of the file system at `start` durable, and all that went around the log.
    pub fn store(&self, start: u64, pages: &BTreeMap<u64, Page>, has_mark: bool) -> io::Result<()> {
        if pages.is_empty() && lock(&self.passed).at_risk() != Loss::Inside {
            return Ok(());
        }
        self.durably(|| self.write_pages(start, pages, has_mark))
    }

    /// The same, with a new mark under the one flush.
    pub fn store_and_mark(
        &self,
        start: u64,
        pages: &BTreeMap<u64, Page>,
        mark: &Mark,
    ) -> io::Result<()> {
        self.durably(|| {
            self.write_pages(start, pages, true)?;
            self.write(start + mark::AREA.start as u64, &mark.to_area())
        })
    }

    fn write_pages(
        &self,
        start: u64,
        pages: &BTreeMap<u64, Page>,
        has_mark: bool,
    ) -> io::Result<()> {
        let blocks = pages.iter().map(|(&block, page)| match block {
            0 if has_mark => (block, &page[..mark::AREA.start]),
            _ => (block, &page[..]),
        });
        write_home::write_blocks(&Counted(self), start, blocks)
    }

    pub fn unmark(&self, start: u64) -> io::Result<()> {
        self.durably(|| self.write(start + mark::AREA.start as u64, &[0; 2 * mark::COPY]))
    }

    /// A power cut may have left copies of the mark that differ. The older goes first, lest a
    /// second cut leave only that.
    pub fn unmark_after_cut(&self, start: u64) -> io::Result<()> {
        self.copies_by_age(start)?
            .into_iter()
            .try_for_each(|at| self.durably(|| self.write(at, &[0; mark::COPY])))
    }

    /// The same care, for a new mark.
    pub fn mark_after_cut(&self, start: u64, mark: &Mark) -> io::Result<()> {
        self.copies_by_age(start)?
            .into_iter()
            .try_for_each(|at| self.durably(|| self.write(at, &mark.to_area()[..mark::COPY])))
    }

    /// Where the mark's copies lie on the disk, with the newest sound one last.
    fn copies_by_age(&self, start: u64) -> io::Result<Vec<u64>> {
        let mut copies = Vec::new();
        for at in mark::AREA.step_by(mark::COPY).map(|it| start + it as u64) {
            let mut copy = [0; mark::COPY];
            self.medium.read(at, &mut copy)?;
            copies.push((Mark::parse(&copy).map(|it| it.progress()), at));
        }
        copies.sort_unstable();
        Ok(copies.into_iter().map(|it| it.1).collect())
    }

    /// For when all is home. Marks the file system clean if `may_be_clean` and the label allow it,
    /// and returns a label that leaves recovery nothing to do. Its `was_clean` says which it was.
    ///
    /// The superblock comes from the label, so that this can be repeated after a torn write.
    pub fn conclude(&self, label: &Label, may_be_clean: bool) -> io::Result<Label> {
        let mut clean = None;
        if may_be_clean && label.was_clean {
            self.durably(|| {
                clean = write_home::mark_clean(&Counted(self), label.offset, &label.superblock)?;
                Ok(())
            })?;
        }
        Ok(match clean {
            Some(clean) => Label { superblock: clean.into(), ..label.clone() },
            None => Label { was_clean: false, ..label.clone() },
        })
    }
}
