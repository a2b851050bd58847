//! The thread that takes a disk's requests, a burst at a time and in order.
//!
//! It carries out at once what changes the disk, and the reads that dom0's cache can answer. Other
//! reads and flushes would wait for the storage, so helpers take those, and answer each when it is
//! done. Thus a flush covers every write before it, and holds up no other request.
//!
//! A burst costs three copies, however many requests it has: the rings; the headers and the data
//! to write; the statuses and the used ring. Data that was read takes a fourth, because a status
//! must tell whether the data arrived.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::thread::{self, Scope};

use super::helpers::Helpers;
use super::request::{Operation, Request};
use super::service::{Service, data_of};
use crate::buffer::page_aligned;
use crate::error::Ended;
use crate::virtio::queue::{Queue, QueueError};

/// A burst takes no further request once it has this much data.
const BURST_BYTES: usize = 2 << 20;
/// Each helper keeps a buffer of this size at most. A longer read is part of a stream, as a rule,
/// and dom0 reads ahead of that by itself.
const LONGEST_HELPED_READ: usize = 512 << 10;

/// One request, or several reads that adjoin, for a helper.
struct Job {
    run: Vec<Request>,
    /// The [`Queue::identity`] of the queue that they came from.
    queue: Arc<()>,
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
            while block.link.serve(0, |queue| self.serve_burst(scope, queue, &mut buffer))?
                == Some(true)
            {}
        }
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
                Ok(Operation::Read { .. }) => data_of(&run).len() <= LONGEST_HELPED_READ,
                operation => operation == Ok(Operation::Flush),
            };
            if may_wait && self.service.read_from_cache(&mut run, buffer) {
                done.append(&mut run);
            } else if may_wait && self.helpers.has_room(|| self.hire(scope)) {
                self.helpers.give(Job { run, queue: queue.identity().clone() }, range);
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

    fn help(&self) {
        let (block, mut buffer) = (&self.service.block, Vec::new());
        while let Some((Job { mut run, queue: origin }, reading)) = self.helpers.next() {
            let data = data_of(&run);
            for request in &mut run {
                request.data = request.data.start - data.start..request.data.end - data.start;
            }
            let buffer = page_aligned(&mut buffer, data.len());
            self.service.carry_out(&mut run, buffer);
            // The first thread may be waiting for this, with the queue's lock held.
            drop(reading);

            // After a reset the requests' buffers are the guest's again.
            let has_more =
                block.link.serve(0, |queue| match Arc::ptr_eq(queue.identity(), &origin) {
                    true => self.service.answer(queue, &mut run, buffer),
                    false => Ok(false),
                });
            if matches!(has_more, Ok(Some(true))) {
                block.requests.ring();
            }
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
        _ => 0..0,
    }
}
