//! Group commit. Whoever finds the log idle writes all the records that wait, for everyone.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Condvar, Mutex};

use crate::changes::{LARGEST_CHANGE, RELIANCE};
use crate::record::{Kind, RECORD_HEADER, Record};
use crate::ring::OpenError;
use crate::store::{Admission, Store};
use crate::{Log, Medium, Receipt, Survey, lock};

/// In blocks, however large the log is. It bounds what a device model holds in memory.
const LARGEST_COMMIT: usize = 8192;

/// An open log, which any number of threads use.
pub struct SharedLog {
    store: Mutex<Store>,
    queue: Mutex<Queue>,
    group_done: Condvar,
    largest_group: usize,
}

#[derive(Default)]
struct Queue {
    /// Each record has a ticket.
    waiting: VecDeque<(u64, Vec<u8>)>,
    outcomes: HashMap<u64, Result<Receipt, String>>,
    last_ticket: u64,
    is_writing: bool,
    is_crowded: bool,
    /// The stream of each session that writes one.
    attached: Vec<u64>,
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
        Session { log: self.clone(), stream: None }
    }

    /// Makes the next opening quick. The log can still be used.
    pub fn rest(&self) -> io::Result<()> {
        lock(&self.store).rest()
    }

    fn append(&self, record: Vec<u8>) -> io::Result<Receipt> {
        let mut queue = lock(&self.queue);
        queue.last_ticket += 1;
        let ticket = queue.last_ticket;
        queue.waiting.push_back((ticket, record));
        loop {
            if let Some(outcome) = queue.outcomes.remove(&ticket) {
                let is_crowded = queue.is_crowded;
                return outcome.map(|it| Receipt { is_crowded, ..it }).map_err(io::Error::other);
            }
            if queue.is_writing {
                queue = self.group_done.wait(queue).expect("a panic aborts");
                continue;
            }
            let mut bytes = 0;
            let fitting = queue.waiting.iter().take_while(|(_, record)| {
                bytes += record.len();
                bytes <= self.largest_group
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

    fn write(&self, group: &[(u64, Vec<u8>)]) -> (HashMap<u64, Result<Receipt, String>>, bool) {
        let mut store = lock(&self.store);
        let (mut outcomes, mut taken, mut bytes) = (HashMap::new(), Vec::new(), 0);
        for (ticket, record) in group {
            let outcome = match Record::parse(record).and_then(|it| store.admit(it, bytes)) {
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
}

impl Session {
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
        if record.kind != Kind::End {
            self.attach(Some(record.stream));
        }
        self.log.append(bytes)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.attach(None);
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
        Ok(Survey {
            largest_commit: blocks.min(LARGEST_COMMIT) as u32,
            streams: lock(&self.log.store).streams(|it| attached.contains(&it)),
        })
    }

    fn read(&mut self, stream: u64, number: u64) -> io::Result<Vec<u8>> {
        lock(&self.log.store).read(stream, number)
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::{Label, SMALLEST_LOG, superblock};

    #[test]
    fn records_that_wait_together_share_one_group() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(SMALLEST_LOG).unwrap();
        let log = SharedLog::open(Box::new(file)).unwrap();
        let superblock = vec![0; superblock::SIZE];
        let label = Label { path: "d".into(), offset: 0, blocks: 1, was_clean: true, superblock };
        log.append(label.to_record(9, 0)).unwrap();

        lock(&log.queue).is_writing = true;
        let (log, before) = (&log, lock(&log.store).written());
        thread::scope(|scope| {
            for record in (0..3).map(|stream| label.to_record(stream, 0)) {
                scope.spawn(move || assert!(log.append(record).unwrap().is_taken));
            }
            while lock(&log.queue).waiting.len() < 3 {
                thread::yield_now();
            }
            lock(&log.queue).is_writing = false;
            log.group_done.notify_all();
        });
        assert_eq!(lock(&log.store).written() - before, 4096);
        assert_eq!(log.session().survey().unwrap().streams.len(), 4);
    }
}
