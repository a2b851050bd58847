//! What any of a disk's threads does with requests: checks them, carries them out, and answers.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use holdfast_log::LoggedDisk;
use holdfast_storage::Discard;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_ID_BYTES};
use zerocopy::IntoBytes;

use super::Block;
use super::image::Image;
use super::logged;
use super::request::{Header, Operation, Request, Status};
use crate::error::Ended;
use crate::guest::Guest;
use crate::virtio::queue::{Queue, QueueError};
use crate::{Disk, Error, Segment, register};

pub struct Service {
    pub block: Arc<Block>,
    image: Image,
    logged: Option<Arc<LoggedDisk>>,
    id: [u8; VIRTIO_BLK_ID_BYTES as usize],
}

impl Service {
    pub fn new(
        guest: &Arc<Guest>,
        index: usize,
        disk: Disk,
        logged: Option<Arc<LoggedDisk>>,
        frees_space: bool,
        discard: Option<Discard>,
    ) -> Result<Self, Error> {
        let image = Image::new(disk.file, discard)
            .map_err(|source| Error::Io { action: "find the size and kind of a disk", source })?;
        let block = Arc::new(Block::new(guest, index, &image, disk.read_only, frees_space));
        let mut service = Self { block, image, logged, id: Default::default() };
        register::write(&mut service.id, 0, disk.id.as_bytes());
        Ok(service)
    }

    /// Copies the requests in and checks them. One that is not copied whole stays failed.
    pub fn gather(&self, requests: &mut [Request], buffer: &mut [u8]) -> Result<(), Ended> {
        let (mut batch, mut shares) = (Vec::new(), Vec::new());
        let mut rest = &mut *buffer;
        for Request { chain, header, data, .. } in requests.iter_mut() {
            let first = batch.len();
            let (bytes, after) = rest.split_at_mut(data.len());
            rest = after;
            chain.readable.read(0, header.as_mut_bytes(), &mut batch);
            chain.readable.read(size_of::<Header>(), bytes, &mut batch);
            shares.push(first..batch.len());
        }
        let copied = self.copy(batch, shares)?;
        for (request, _) in requests.iter_mut().zip(copied).filter(|(_, copied)| *copied) {
            let data = &buffer[request.data.clone()];
            request.operation = request.parse(data, self.image.sectors(), self.block.read_only);
            if matches!(request.operation, Ok(Operation::Discard { .. })) && !self.block.frees_space
            {
                request.operation = Err(Status::Unsupported);
            }
            if let Ok(Operation::Zero { may_free, .. }) = &mut request.operation {
                *may_free &= self.block.frees_space;
            }
        }
        Ok(())
    }

    /// Carries out a run of reads if dom0's cache has all of it, and says whether it did.
    pub fn read_from_cache(&self, run: &mut [Request], buffer: &mut [u8]) -> bool {
        let Ok(operation @ Operation::Read { offset }) = run[0].operation else { return false };
        let data = &mut buffer[data_of(run)];
        if !self.image.read_from_cache(offset, data) {
            return false;
        }
        match self.logged {
            // The log may have newer blocks.
            Some(_) => self.carry_out(run, buffer),
            None => self.count(operation, run.len() as u64, data.len() as u64),
        }
        true
    }

    /// Hands the guest what was read, and each request's status. Says whether more requests wait.
    pub fn answer(
        &self,
        queue: &mut Queue,
        requests: &mut [Request],
        buffer: &[u8],
    ) -> Result<bool, QueueError> {
        let guest = &self.block.link.guest;
        guest.trace.record(self.block.index, requests.iter().filter_map(Request::traced));
        self.scatter(requests, buffer)?;

        let statuses: Vec<_> = requests.iter().map(|request| [request.status() as u8]).collect();
        let (mut replies, mut used) = (Vec::new(), Vec::new());
        for (request, status) in requests.iter().zip(&statuses) {
            request.chain.writable.write(request.bytes_to_guest(), status, &mut replies);
            used.push(request.chain.used(reply(request).len() + 1));
        }
        queue.complete(replies, &used)
    }

    /// Copies out what was read. A request whose pages refuse it fails.
    fn scatter(&self, requests: &mut [Request], buffer: &[u8]) -> Result<(), Ended> {
        let (mut batch, mut shares) = (Vec::new(), Vec::new());
        for request in requests.iter() {
            let first = batch.len();
            request.chain.writable.write(0, &buffer[reply(request)], &mut batch);
            shares.push(first..batch.len());
        }
        let copied = self.copy(batch, shares)?;
        for (request, _) in requests.iter_mut().zip(copied).filter(|(_, copied)| !*copied) {
            self.block
                .link
                .warn(format_args!("a read is aimed at a protected page or outside RAM"));
            request.operation = Err(Status::Failed);
        }
        Ok(())
    }

    /// Carries out `batch`, and says of each share of it whether that was copied whole.
    fn copy(&self, mut batch: Vec<Segment>, shares: Vec<Range<usize>>) -> Result<Vec<bool>, Ended> {
        self.block.link.guest.copy(&mut batch)?;
        let whole = |share: Range<usize>| batch[share].iter().all(|part| part.error.is_none());
        Ok(shares.into_iter().map(whole).collect())
    }

    /// Carries out one request, or several that adjoin.
    pub fn carry_out(&self, run: &mut [Request], buffer: &mut [u8]) {
        let Ok(operation) = run[0].operation else { return };
        let data = &mut buffer[data_of(run)];
        let had_ignored_discard = self.image.has_ignored_discard();
        match self.operate(operation, data) {
            Ok(()) => self.count(operation, run.len() as u64, data.len() as u64),
            Err(error) => {
                self.block.link.warn(format_args!("the guest gets an I/O error: {error}"));
                run.iter_mut().for_each(|request| request.operation = Err(Status::Failed));
            }
        }
        if self.image.has_ignored_discard() && !had_ignored_discard {
            self.block
                .link
                .warn(format_args!("its storage takes no discards, so none frees space"));
        }
    }

    fn operate(&self, operation: Operation, data: &mut [u8]) -> io::Result<()> {
        match (operation, &self.logged) {
            (Operation::Identify, _) => register::read(&self.id, 0, data),
            (_, Some(disk)) => {
                logged::operate(disk, &self.block.link.guest, &self.image, operation, data)?
            }
            (_, None) => self.image.operate(operation, data)?,
        }
        // A driver that cannot flush counts on every change being durable when it completes.
        if operation.changes_disk() && !self.block.link.has_feature(VIRTIO_BLK_F_FLUSH) {
            self.operate(Operation::Flush, &mut [])?;
        }
        Ok(())
    }

    fn count(&self, operation: Operation, requests: u64, bytes: u64) {
        let mut counters = self.block.counters.lock().unwrap();
        match operation {
            Operation::Read { .. } => {
                counters.reads += requests;
                counters.read_bytes += bytes;
            }
            Operation::Write { .. } => {
                counters.writes += requests;
                counters.write_bytes += bytes;
            }
            Operation::Flush => counters.flushes += requests,
            Operation::Discard { len, .. } | Operation::Zero { len, .. } => {
                counters.cleared_bytes = counters.cleared_bytes.saturating_add(len);
            }
            Operation::Identify => {}
        }
    }
}

/// The part of the buffer that has the data of requests that adjoin.
pub fn data_of(run: &[Request]) -> Range<usize> {
    run[0].data.start..run[run.len() - 1].data.end
}

/// The part of the buffer that goes back to the guest.
fn reply(request: &Request) -> Range<usize> {
    match request.operation {
        Ok(Operation::Read { .. } | Operation::Identify) => request.data.clone(),
        _ => 0..0,
    }
}
