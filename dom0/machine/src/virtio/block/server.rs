//! The thread that takes a disk's requests, a burst at a time and in order.
//!
//! It carries out at once what changes the disk, and the reads that dom0's cache can answer. Other
//! reads and flushes would wait for the storage, so helpers take those, and this thread answers each
//! when it is done. Thus a flush covers every write before it, and reads pass it. A write waits for it.
//!
//! A burst costs three copies, however many requests it has: the rings; the headers and the data
//! to write; the statuses and the used ring. Data that was read takes a fourth, because a status
//! must tell whether the data arrived.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::thread::{self, Scope};

use super::helpers::{Helpers, WHOLE_DISK};
use super::request::{Operation, Request};
use super::service::{Service, data_of};
use crate::buffer::page_aligned;
use crate::error::Ended;
use crate::virtio::queue::{Queue, QueueError};

/// A burst takes no further request once it has this much data.
const BURST_BYTES: usize = 2 << 20;
/// The most data in one job. A longer read is part of a stream, as a rule, and dom0 reads ahead of
/// that by itself.
const LARGEST_JOB: usize = 512 << 10;

/// One request, or several reads that adjoin, for a helper.
struct Job {
    run: Vec<Request>,
    /// For [`page_aligned`]. It holds the data of `run` alone.
    buffer: Vec<u8>,
    /// The [`Queue::identity`] of the queue that they came from.
    queue: Arc<()>,
}

impl Job {
    fn new(mut run: Vec<Request>, queue: &Queue) -> Self {
        let start = run[0].data.start;
        for request in &mut run {
            request.data = request.data.start - start..request.data.end - start;
        }
        Self { run, buffer: Vec::new(), queue: queue.identity().clone() }
    }

    fn parts(&mut self) -> (&mut [Request], &mut [u8]) {
        let len = data_of(&self.run).len();
        (&mut self.run, page_aligned(&mut self.buffer, len))
    }
}

struct Server {
    service: Service,
    helpers: Helpers<Job>,
}

/// Serves the disk until the guest ends and no request is in flight, and then closes it.
pub fn serve(service: Service) {
    let server = Server { service, helpers: Helpers::default() };
    thread::scope(|scope| {
        let Err(Ended) = server.take_requests(scope);
        server.helpers.dismiss();
    });
}

impl Server {
    fn take_requests<'a>(&'a self, scope: &'a Scope<'a, '_>) -> Result<Infallible, Ended> {
        let (block, mut buffer) = (&self.service.block, Vec::new());
        loop {
            block.requests.wait()?;
            let mut turn = |queue: &mut Queue| match self.answer_jobs(queue)? {
                Some(false) => Ok(false),
                _ => self.serve_burst(scope, queue, &mut buffer),
            };
            while block.link.serve(0, &mut turn)? == Some(true) {}
        }
    }

    /// Answers the jobs that helpers have finished. If there were any, says whether more requests wait.
    fn answer_jobs(&self, queue: &mut Queue) -> Result<Option<bool>, QueueError> {
        let mut has_more = None;
        for mut job in self.helpers.take_finished() {
            // After a reset the requests' buffers are the guest's again.
            if Arc::ptr_eq(&job.queue, queue.identity()) {
                let (run, buffer) = job.parts();
                has_more = Some(self.service.answer(queue, run, buffer)?);
            }
        }
        Ok(has_more)
    }

    /// Says whether more requests wait.
    fn serve_burst<'a>(
        &'a self,
        scope: &'a Scope<'a, '_>,
        queue: &mut Queue,
        buffer: &mut Vec<u8>,
    ) -> Result<bool, QueueError> {
        let chains = queue.chains()?;
        let (mut requests, mut bytes) = (Vec::new(), 0);
        while bytes < BURST_BYTES
            && let Some(chain) = chains.pop_front()
        {
            let request = Request::new(chain, bytes)?;
            bytes = request.data.end;
            requests.push(request);
        }
        if requests.is_empty() {
            return Ok(false);
        }
        let buffer = page_aligned(buffer, bytes);

        self.service.gather(&mut requests, buffer)?;
        let lengths: Vec<_> = requests.chunk_by(Request::adjoins).map(<[_]>::len).collect();
        let (mut requests, mut done) = (requests.into_iter(), Vec::new());
        for length in lengths {
            if self.service.block.link.guest.has_ended() {
                return Err(QueueError::Ended);
            }
            let mut run: Vec<_> = requests.by_ref().take(length).collect();
            let range = range_of(&run);
            let may_wait = match run[0].operation {
                Ok(Operation::Read { .. }) => data_of(&run).len() <= LARGEST_JOB,
                Ok(Operation::Flush) => data_of(&run).is_empty(),
                _ => false,
            };
            if may_wait && self.service.read_from_cache(&mut run, buffer) {
                done.append(&mut run);
            } else if may_wait && self.helpers.has_room(|| self.hire(scope)) {
                self.helpers.give(Job::new(run, queue), range);
            } else {
                if run[0].operation.is_ok_and(Operation::changes_disk) {
                    self.helpers.await_reads_of(&range);
                }
                self.service.carry_out(&mut run, buffer);
                done.append(&mut run);
            }
        }
        self.service.answer(queue, &mut done, buffer)
    }

    /// Starts one more helper, and says whether that worked.
    fn hire<'a>(&'a self, scope: &'a Scope<'a, '_>) -> bool {
        let name = format!("disk {} helper", self.service.block.index);
        let thread = thread::Builder::new().name(name).stack_size(256 << 10);
        thread.spawn_scoped(scope, || self.help()).is_ok()
    }

    /// A helper never takes the queue's lock, since the first thread may wait for it with that held.
    fn help(&self) {
        while let Some((mut job, range)) = self.helpers.next() {
            let (run, buffer) = job.parts();
            self.service.carry_out(run, buffer);
            self.helpers.finish(job, &range);
            self.service.block.requests.ring();
        }
    }
}

/// The bytes of the disk that requests which adjoin read or change.
fn range_of(run: &[Request]) -> Range<u64> {
    match run[0].operation {
        Ok(Operation::Read { offset } | Operation::Write { offset }) => {
            offset..offset + data_of(run).len() as u64
        }
        Ok(Operation::Discard { offset, len } | Operation::Zero { offset, len, .. }) => {
            offset..offset + len
        }
        Ok(Operation::Flush) => WHOLE_DISK,
        _ => 0..0,
    }
}
