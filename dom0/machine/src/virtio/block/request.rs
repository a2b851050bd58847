//! Checks a disk request, and says what it asks for.

use std::ops::Range;

use virtio_bindings::virtio_blk::*;
use zerocopy::{FromBytes, IntoBytes};

use crate::virtio::queue::{Chain, QueueError};

pub const SECTOR: u64 = 512;
pub const MAX_SEGMENTS: u32 = 256;
pub const MAX_SEGMENT_BYTES: u32 = 32 << 10;
/// The most data in one request, all of which is in memory at once.
const MAX_REQUEST_BYTES: usize = (MAX_SEGMENTS * MAX_SEGMENT_BYTES) as usize;
/// The most that one request can discard or zero.
pub const MAX_CLEAR_SECTORS: u32 = (64 << 20) / SECTOR as u32;

/// What a request's last byte is set to.
#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Done = VIRTIO_BLK_S_OK as isize,
    Failed = VIRTIO_BLK_S_IOERR as isize,
    Unsupported = VIRTIO_BLK_S_UNSUPP as isize,
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Header {
    kind: u32,
    reserved: u32,
    sector: u64,
}

/// The data of a request to discard or zero.
#[derive(FromBytes)]
#[repr(C)]
struct Extent {
    sector: u64,
    sectors: u32,
    flags: u32,
}

/// What a valid request asks for. Offsets and lengths are in bytes, and inside the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Read { offset: u64 },
    Write { offset: u64 },
    Flush,
    Identify,
    Discard { offset: u64, len: u64 },
    Zero { offset: u64, len: u64, may_free: bool },
}

impl Operation {
    pub fn changes_disk(self) -> bool {
        matches!(self, Self::Write { .. } | Self::Discard { .. } | Self::Zero { .. })
    }
}

pub struct Request {
    pub chain: Chain,
    pub header: Header,
    /// Its data's place in the server's buffer. Empty if it has none, or too much.
    pub data: Range<usize>,
    /// What it asks for, or why it has failed. It is failed until it has been checked.
    pub operation: Result<Operation, Status>,
}

impl Request {
    /// Its kind, offset and length, if it is one that a trace records.
    pub fn traced(&self) -> Option<(&'static str, u64, u64)> {
        Some(match self.operation.ok()? {
            Operation::Read { offset } => ("read", offset, self.data.len() as u64),
            Operation::Write { offset } => ("write", offset, self.data.len() as u64),
            Operation::Flush => ("flush", 0, 0),
            Operation::Discard { offset, len } => ("discard", offset, len),
            Operation::Zero { offset, len, .. } => ("zero", offset, len),
            Operation::Identify => return None,
        })
    }

    /// A request whose data starts at `position` in the server's buffer.
    pub fn new(chain: Chain, position: usize) -> Result<Self, QueueError> {
        if chain.readable.len() < size_of::<Header>() || chain.writable.len() == 0 {
            return Err(QueueError::Broken("a request lacks its header or its status"));
        }
        let operation = Err(Status::Failed);
        let mut request = Self { chain, header: Header::default(), data: 0..0, operation };
        let len = request.bytes_from_guest() + request.bytes_to_guest();
        request.data = position..position + if len <= MAX_REQUEST_BYTES { len } else { 0 };
        Ok(request)
    }

    pub fn bytes_from_guest(&self) -> usize {
        self.chain.readable.len() - size_of::<Header>()
    }

    pub fn bytes_to_guest(&self) -> usize {
        self.chain.writable.len() - 1
    }

    pub fn status(&self) -> Status {
        self.operation.err().unwrap_or(Status::Done)
    }

    /// Checks the request, once its header and its `data` have been copied whole.
    pub fn parse(&self, data: &[u8], sectors: u64, read_only: bool) -> Result<Operation, Status> {
        let (from_guest, to_guest) = (self.bytes_from_guest(), self.bytes_to_guest());
        let locate = |sector: u64, len: u64| {
            let inside = sector.checked_add(len / SECTOR).is_some_and(|end| end <= sectors);
            require(inside && len.is_multiple_of(SECTOR)).map(|()| sector * SECTOR)
        };
        require(from_guest + to_guest == data.len())?;
        match self.header.kind {
            VIRTIO_BLK_T_IN => {
                require(from_guest == 0)?;
                Ok(Operation::Read { offset: locate(self.header.sector, to_guest as u64)? })
            }
            VIRTIO_BLK_T_OUT => {
                require(to_guest == 0 && !read_only)?;
                Ok(Operation::Write { offset: locate(self.header.sector, from_guest as u64)? })
            }
            VIRTIO_BLK_T_FLUSH => Ok(Operation::Flush),
            VIRTIO_BLK_T_GET_ID => require(from_guest == 0).map(|()| Operation::Identify),
            kind @ (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES) => {
                let extent = Extent::read_from_bytes(data).map_err(|_| Status::Failed)?;
                require(to_guest == 0 && !read_only && extent.sectors <= MAX_CLEAR_SECTORS)?;
                let len = u64::from(extent.sectors) * SECTOR;
                let offset = locate(extent.sector, len)?;
                match (kind, extent.flags) {
                    (VIRTIO_BLK_T_DISCARD, 0) => Ok(Operation::Discard { offset, len }),
                    (VIRTIO_BLK_T_WRITE_ZEROES, 0 | VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP) => {
                        Ok(Operation::Zero { offset, len, may_free: extent.flags != 0 })
                    }
                    _ => Err(Status::Unsupported),
                }
            }
            _ => Err(Status::Unsupported),
        }
    }

    /// Whether `next` goes on where this read or write ends, so that one system call serves both.
    pub fn adjoins(&self, next: &Self) -> bool {
        match (self.operation, next.operation) {
            (Ok(Operation::Read { offset }), Ok(Operation::Read { offset: next }))
            | (Ok(Operation::Write { offset }), Ok(Operation::Write { offset: next })) => {
                offset + self.data.len() as u64 == next
            }
            _ => false,
        }
    }
}

fn require(valid: bool) -> Result<(), Status> {
    valid.then_some(()).ok_or(Status::Failed)
}
