//! Group commit. Whoever finds the log idle writes all the records that wait, for everyone.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::{Arc, Condvar, Mutex};

use crate::changes::{LARGEST_CHANGE, RELIANCE};
use crate::confinement::{Confinement, trespass};
use crate::record::{Kind, RECORD_HEADER, Record};
use crate::store::{Admission, Store};
use crate::{Log, Medium, OpenError, Receipt, Survey, lock};

/// In blocks, however large the log is. It bounds what a device model holds in memory.
const LARGEST_COMMIT: usize = 8192;
/// The most connections of one guest: twice what its journals need.
const MOST_CONNECTIONS: usize = 32;

/// An open log, which any number of threads use.
pub struct SharedLog {
    store: Mutex<Store>,
    queue: Mutex<Queue>,
    group_done: Condvar,
    largest_group: usize,
}

/// A record that is yet to be written.
struct Waiting {
    ticket: u64,
    record: Vec<u8>,
    writer: Option<Arc<Confinement>>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    outcomes: HashMap<u64, Result<Receipt, String>>,
    last_ticket: u64,
    is_writing: bool,
    is_crowded: bool,
    /// The stream of each session that writes one.
    attached: Vec<u64>,
    /// How many sessions each guest has.
    connections: HashMap<String, usize>,
}

impl SharedLog {
    /// Reads the log. A blank medium becomes one.
    pub fn open(medium: Box<dyn Medium>) -> Result<Arc<Self>, OpenError> {
        let store = Store::open(medium)?;
        Ok(Arc::new(Self {
            largest_group: store.largest_group(),
            store: Mutex::new(store),
            queue: Mutex::default(),
            group_done: Condvar::new(),
        }))
    }

    pub fn session(self: &Arc<Self>) -> Session {
        Session { log: self.clone(), stream: None, confinement: None }
    }

    /// Makes the next opening quick. The log can still be used.
    pub fn rest(&self) -> io::Result<()> {
        lock(&self.store).rest()
    }

    fn append(&self, record: Vec<u8>, writer: Option<Arc<Confinement>>) -> io::Result<Receipt> {
        let mut queue = lock(&self.queue);
        queue.last_ticket += 1;
        let ticket = queue.last_ticket;
        queue.waiting.push_back(Waiting { ticket, record, writer });
        loop {
            if let Some(outcome) = queue.outcomes.remove(&ticket) {
                let is_crowded = queue.is_crowded;
                return outcome.map(|it| Receipt { is_crowded, ..it }).map_err(io::Error::other);
            }
            if queue.is_writing {
                queue = self.group_done.wait(queue).expect("a panic aborts");
                continue;
            }
            // Each record is judged by what is in the log, so a group has one of a stream at most.
            let (mut bytes, mut streams) = (0, HashSet::new());
            let fitting = queue.waiting.iter().take_while(|Waiting { record, .. }| {
                bytes += record.len();
                let stream = Record::parse(record).map(|record| record.stream).ok();
                bytes <= self.largest_group && streams.insert(stream)
            });
            let count = fitting.count().max(1);
            let group: Vec<_> = queue.waiting.drain(..count).collect();
            queue.is_writing = true;
            drop(queue);

            let (outcomes, is_crowded) = self.write(&group);
            queue = lock(&self.queue);
            queue.outcomes.extend(outcomes);
            (queue.is_writing, queue.is_crowded) = (false, is_crowded);
            self.group_done.notify_all();
        }
    }

    fn write(&self, group: &[Waiting]) -> (HashMap<u64, Result<Receipt, String>>, bool) {
        let mut store = lock(&self.store);
        let (mut outcomes, mut taken, mut bytes) = (HashMap::new(), Vec::new(), 0);
        for Waiting { ticket, record, writer } in group {
            let admit = |record| store.admit(record, bytes, writer.as_deref());
            let outcome = match Record::parse(record).and_then(admit) {
                Ok(Admission::Take) => {
                    taken.push((*ticket, &record[..]));
                    bytes += record.len();
                    continue;
                }
                Ok(Admission::Repeated) => Ok(Receipt { is_taken: true, ..Receipt::default() }),
                Ok(Admission::Full) => Ok(Receipt::default()),
                Err(error) => Err(error.to_string()),
            };
            outcomes.insert(*ticket, outcome);
        }
        if !taken.is_empty() {
            let before = store.written();
            let appended = store.append(&taken.iter().map(|it| it.1).collect::<Vec<_>>());
            let appended = appended.map_err(|error| format!("cannot write the log: {error}"));
            for (ticket, record) in taken {
                let written = (store.written() - before) * record.len() as u64 / bytes as u64;
                let receipt = Receipt { is_taken: true, is_crowded: false, written };
                outcomes.insert(ticket, appended.clone().map(|()| receipt));
            }
        }
        (outcomes, store.is_crowded())
    }
}

/// A [`Log`] in this process. The stream that it has last written is attached while it lives.
pub struct Session {
    log: Arc<SharedLog>,
    stream: Option<u64>,
    confinement: Option<Arc<Confinement>>,
}

impl Session {
    /// Limits it, for good, to one guest's streams.
    pub fn confine(&mut self, confinement: Confinement) -> io::Result<()> {
        if self.confinement.is_some() {
            return Err(trespass());
        }
        let mut queue = lock(&self.log.queue);
        let connections = queue.connections.entry(confinement.guest.clone()).or_default();
        if *connections == MOST_CONNECTIONS {
            return Err(io::Error::other("the guest has too many connections to the log"));
        }
        *connections += 1;
        drop(queue);
        self.attach(None);
        self.confinement = Some(Arc::new(confinement));
        Ok(())
    }

    /// The guest that it is confined to.
    pub(crate) fn guest(&self) -> Option<&str> {
        self.confinement.as_ref().map(|confinement| &*confinement.guest)
    }

    pub(crate) fn largest_record(&self) -> usize {
        self.log.largest_group
    }

    /// The store is locked while a group is written, so the attached stream is not looked up again.
    fn check_reach(&self, stream: u64) -> io::Result<()> {
        let is_foreign = |confinement: &Confinement| {
            self.stream != Some(stream)
                && lock(&self.log.store).label(stream).is_some_and(|it| !confinement.covers(it))
        };
        if self.confinement.as_deref().is_some_and(is_foreign) { Err(trespass()) } else { Ok(()) }
    }

    fn attach(&mut self, stream: Option<u64>) {
        if self.stream != stream {
            let attached = &mut lock(&self.log.queue).attached;
            if let Some(index) = attached.iter().position(|&it| Some(it) == self.stream) {
                attached.swap_remove(index);
            }
            attached.extend(stream);
            self.stream = stream;
        }
    }

    /// As [`Log::append`], without its copy.
    pub(crate) fn append_owned(&mut self, bytes: Vec<u8>) -> io::Result<Receipt> {
        if bytes.is_empty() {
            return Ok(Receipt {
                is_crowded: lock(&self.log.queue).is_crowded,
                ..Receipt::default()
            });
        }
        let record = Record::parse(&bytes)?;
        if record.bytes.len() != bytes.len() {
            return Err(crate::malformed("a record for the log"));
        }
        if let Some(confinement) = &self.confinement
            && !confinement.allows(record)?
        {
            return Err(trespass());
        }
        self.check_reach(record.stream)?;
        if record.kind != Kind::End {
            self.attach(Some(record.stream));
        }
        self.log.append(bytes, self.confinement.clone())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.attach(None);
        if let Some(guest) = self.guest() {
            let connections = &mut lock(&self.log.queue).connections;
            connections.entry(guest.into()).and_modify(|count| *count -= 1);
            connections.retain(|_, count| *count > 0);
        }
    }
}

impl Log for Session {
    fn append(&mut self, record: &[u8]) -> io::Result<Receipt> {
        self.append_owned(record.into())
    }

    fn survey(&mut self) -> io::Result<Survey> {
        // A stream that is seen detached must be seen complete, so this is read first.
        let attached = lock(&self.log.queue).attached.clone();
        let blocks = (self.log.largest_group - RECORD_HEADER - RELIANCE) / LARGEST_CHANGE;
        let mut streams = lock(&self.log.store).streams(|it| attached.contains(&it));
        if let Some(confinement) = &self.confinement {
            streams.retain(|stream| confinement.covers(&stream.label));
        }
        Ok(Survey { largest_commit: blocks.min(LARGEST_COMMIT) as u32, streams })
    }

    fn read(&mut self, stream: u64, number: u64) -> io::Result<Vec<u8>> {
        let store = lock(&self.log.store);
        let is_own = |own: &Confinement| store.label(stream).is_some_and(|it| own.covers(it));
        if !self.confinement.as_deref().is_none_or(is_own) {
            return Err(trespass());
        }
        store.read(stream, number)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::thread;

    use super::*;
    use crate::{Label, SMALLEST_LOG, record, superblock};

    fn label(stream: u64) -> Vec<u8> {
        let superblock = vec![0; superblock::SIZE];
        Label { path: "d".into(), offset: 0, blocks: 1, was_clean: true, superblock }
            .to_record(stream, 0)
    }

    /// A log that has stream 9, and its file.
    fn open() -> (Arc<SharedLog>, File) {
        let file = tempfile::tempfile().unwrap();
        file.set_len(SMALLEST_LOG).unwrap();
        let log = SharedLog::open(Box::new(file.try_clone().unwrap())).unwrap();
        log.append(label(9), None).unwrap();
        (log, file)
    }

    /// Has the records wait together, in this order, and says which were taken.
    fn append_together<const N: usize>(log: &SharedLog, records: [Vec<u8>; N]) -> [bool; N] {
        lock(&log.queue).is_writing = true;
        thread::scope(|scope| {
            let appends = records.map(|record| {
                let ahead = lock(&log.queue).waiting.len();
                let append =
                    scope.spawn(move || log.append(record, None).is_ok_and(|it| it.is_taken));
                while lock(&log.queue).waiting.len() == ahead {
                    thread::yield_now();
                }
                append
            });
            lock(&log.queue).is_writing = false;
            log.group_done.notify_all();
            appends.map(|append| append.join().unwrap())
        })
    }

    #[test]
    fn records_that_wait_together_share_one_group() {
        let (log, _) = open();
        let before = lock(&log.store).written();
        assert_eq!(append_together(&log, [0, 1, 2].map(label)), [true; 3]);
        assert_eq!(lock(&log.store).written() - before, 4096);
        assert_eq!(log.session().survey().unwrap().streams.len(), 4);
    }

    #[test]
    fn a_commit_that_waits_behind_its_streams_end_does_not_spoil_the_log() {
        let (log, file) = open();
        let records = [Kind::End, Kind::Commit].map(|kind| record::build(9, 0, kind, |_| ()));
        assert_eq!(append_together(&log, records), [true, false]);
        assert!(SharedLog::open(Box::new(file)).is_ok());
    }
}
