//! Keeps a disk's volumes in step with the hypervisor's journals.
//!
//! The hypervisor is ahead from the moment of a guest's call until its change is taken. A write
//! that was judged by the newer tuples could overtake that change: it might go to a block that a
//! commit has freed, before the commit is durable. So whoever finds a change kept takes it first.
//! One lock is held for all of this, so a write takes effect between the same two changes here as
//! its lookup did in the hypervisor.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use crate::mounts::Mounts;
use crate::volume::Volume;
use crate::{BLOCK, Change, Journal, Journals, Lookup};

pub struct Follower {
    journals: Box<dyn Journals>,
    /// Its change is taken, but the log or the disk has failed. No later change may pass it.
    unopened: Option<Journal>,
}

impl Follower {
    pub fn new(journals: Box<dyn Journals>) -> Self {
        Self { journals, unopened: None }
    }

    /// Brings the volumes up to the last call that the guest has made. It can be tried again.
    pub fn take_change(&mut self, mounts: &Mounts) -> io::Result<()> {
        self.open(mounts)?;
        match self.journals.take_change()? {
            Some(Change::Opened(journal)) => self.unopened = Some(journal),
            Some(Change::Committed { fs, commit }) => {
                _ = mounts.find(fs).map(|it| it.commit(commit))
            }
            Some(Change::Dropped { fs }) => _ = mounts.find(fs).map(|it| it.close()),
            None => {}
        }
        self.open(mounts)
    }

    /// A journal that a guest has opened as it ended gets no volume, and is left to replay.
    fn open(&mut self, mounts: &Mounts) -> io::Result<()> {
        let has_ended = mounts.context.has_guest_ended.load(SeqCst);
        self.unopened.filter(|_| !has_ended).map_or(Ok(()), |journal| mounts.open(journal))?;
        self.unopened = None;
        Ok(())
    }

    /// Takes the writes to those blocks, from `first` on, that have a tuple, and says which they are.
    ///
    /// The loop is short: a vCPU that has made a change runs again only once it has had the lock.
    pub fn absorb(
        &mut self,
        mounts: &Mounts,
        volume: &Volume,
        first: u64,
        contents: &[&[u8; BLOCK]],
    ) -> io::Result<Vec<bool>> {
        // The number of a journal that has ended may be another's by now.
        while !volume.is_closed() && !volume.has_ended() {
            let blocks = first..first + contents.len() as u64;
            let Lookup::Found(tuples) = self.journals.look_up(volume.journal.fs, blocks.clone())?
            else {
                self.take_change(mounts)?;
                continue;
            };
            for ((block, &content), tuple) in blocks.zip(contents).zip(&tuples) {
                tuple.inspect(|&committed| volume.absorb(block, content, content == committed));
            }
            return Ok(tuples.iter().map(Option::is_some).collect());
        }
        Ok(vec![false; contents.len()])
    }
}
