//! Keeps a volume's mark on its disk for as long as the log may have commits that the disk lacks.

use std::collections::BTreeMap;
use std::io;

use crate::Page;
use crate::home::Home;
use crate::mark::Mark;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    Absent,
    /// A write of the mark has failed.
    Unknown,
    Present,
}

pub struct Marker {
    /// Where the file system starts.
    start: u64,
    mark: Mark,
    presence: Presence,
}

impl Marker {
    pub fn new(start: u64, mark: Mark) -> Self {
        Self { start, mark, presence: Presence::Absent }
    }

    pub fn is_absent(&self) -> bool {
        self.presence == Presence::Absent
    }

    fn write(&mut self, home: &Home, pages: &BTreeMap<u64, Page>, mark: Mark) -> io::Result<()> {
        self.presence = Presence::Unknown;
        home.store_and_mark(self.start, pages, &mark)?;
        (self.mark, self.presence) = (mark, Presence::Present);
        Ok(())
    }

    /// Comes before a commit is logged, and writes its `direct` blocks. `prepared` is the commit's
    /// number plus one, if it counts on writes around the log.
    pub fn prepare(
        &mut self,
        home: &Home,
        direct: &BTreeMap<u64, Page>,
        prepared: Option<u64>,
    ) -> io::Result<()> {
        if prepared.is_none() && self.presence == Presence::Present {
            return home.store(self.start, direct, true);
        }
        let prepared = prepared.unwrap_or(self.mark.prepared);
        self.write(home, direct, Mark { prepared, ..self.mark.clone() })
    }

    /// Comes after a checkpoint's flush, and before the label that lets the log forget its commits.
    pub fn note_checkpoint(&mut self, home: &Home, checkpointed: u64) -> io::Result<()> {
        self.write(home, &BTreeMap::new(), Mark { checkpointed, ..self.mark.clone() })
    }

    /// Comes after a label that [needs no mark](crate::Stream::needs_mark).
    pub fn remove(&mut self, home: &Home) -> io::Result<()> {
        self.presence = Presence::Unknown;
        home.unmark(self.start).inspect(|()| self.presence = Presence::Absent)
    }
}
