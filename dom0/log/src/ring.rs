//! The log as it lies on its medium: two copies of a header, and then a ring of groups.
//!
//! A *position* counts all the bytes that the ring has ever taken, so no two groups share one. A
//! group is written only once the one before it is flushed. So a group that cannot be read is a
//! torn tail if none follows it, and damage if one does.

use std::io;

use xxhash_rust::xxh64::xxh64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Medium, random};

/// In bytes. An eighth of it holds twice the least transaction that a guest can work with.
pub const SMALLEST_LOG: u64 = 32 << 20;

const VERSION: u64 = 1;
const HEADER_MAGIC: [u8; 16] = *b"Holdfast's log\n\0";
const GROUP_MAGIC: [u8; 8] = *b"HFgroup\0";
/// No write shares a page, and so a physical sector, with an earlier one.
const PAGE: u64 = 4096;
const RING_START: u64 = 2 * PAGE;
/// So much of a medium must be zero for it to become a log. Every common superblock lies within.
const BLANK_BYTES: usize = 128 << 10;
/// The most that the search for damage has to read is this much, and one group.
const HORIZON_STEP: u64 = 32 << 20;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 16],
    version: U64,
    /// Seeds the groups' checksums, so that neither a guest's data nor an older log passes for one.
    id: U64,
    capacity: U64,
    /// The position of the first group that may be needed.
    tail: U64,
    /// No group ends past this position.
    horizon: U64,
    checksum: U64,
}

impl Header {
    fn sum(&self) -> u64 {
        xxh64(&self.as_bytes()[..size_of::<Self>() - size_of::<U64>()], 0)
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct GroupHeader {
    magic: [u8; 8],
    /// Of the rest of this header, and the payload.
    checksum: U64,
    position: U64,
    length: U64,
}

pub const GROUP_HEADER: usize = size_of::<GroupHeader>();
const CHECKED_FROM: usize = std::mem::offset_of!(GroupHeader, position);

/// Why a medium cannot serve as a log.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is not a Holdfast log, and not blank; to make it one, zero its first 128 KiB")]
    NotALog,
    #[error("it has {0} bytes, and a log needs at least 32 MiB")]
    TooSmall(u64),
    #[error("it has format {0}, which only a later Holdfast can read")]
    LaterFormat(u64),
    #[error("it has shrunk to {0} bytes")]
    Shrunk(u64),
    #[error("it is damaged at byte {0}, before its end, so none of it is replayed")]
    Damaged(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The room that a group with so much payload takes.
pub fn span(payload: usize) -> u64 {
    ((GROUP_HEADER + payload) as u64).next_multiple_of(PAGE)
}

pub struct Ring {
    medium: Box<dyn Medium>,
    header: Header,
    /// A copy of the header that is known to be sound.
    sound_copy: u64,
    /// Whether both copies are known to say what `header` does.
    copies_agree: bool,
    head: u64,
    /// Bytes, since it was opened.
    pub written: u64,
}

/// The first sound copy of the header and its index, or `None` if the medium is blank.
fn read_header(medium: &dyn Medium) -> Result<Option<(Header, u64)>, OpenError> {
    let mut start = vec![0; medium.size()?.min(BLANK_BYTES as u64) as usize];
    medium.read(0, &mut start)?;
    let copies = start.chunks(PAGE as usize).zip(0..2);
    let copies =
        copies.filter_map(|(it, index)| Some((Header::read_from_prefix(it).ok()?.0, index)));
    let copies: Vec<_> = copies.filter(|(it, _)| it.magic == HEADER_MAGIC).collect();
    match copies.iter().find(|(it, _)| it.checksum == it.sum()) {
        Some((it, _)) if it.version != VERSION => Err(OpenError::LaterFormat(it.version.get())),
        Some(&found) => Ok(Some(found)),
        None if !copies.is_empty() => Err(OpenError::Damaged(0)),
        None if start.iter().any(|&byte| byte != 0) => Err(OpenError::NotALog),
        None => Ok(None),
    }
}

/// Whether opening the medium would make a new log of it.
pub fn is_blank(medium: &dyn Medium) -> bool {
    matches!(read_header(medium), Ok(None))
}

/// Makes a damaged log an empty one.
pub fn wipe(medium: Box<dyn Medium>) -> Result<(), OpenError> {
    match read_header(&*medium) {
        Ok(_) | Err(OpenError::Damaged(_)) => Ring::format(medium).map(drop),
        Err(error) => Err(error),
    }
}

impl Ring {
    /// Hands each group's position and payload to `visit`, in order. A blank medium becomes a log.
    pub fn open(
        medium: Box<dyn Medium>,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> Result<Self, OpenError> {
        // What a killed server wrote last may be only in the page cache.
        medium.flush()?;
        let Some((header, sound_copy)) = read_header(&*medium)? else {
            return Self::format(medium);
        };
        let (size, capacity, head) = (medium.size()?, header.capacity.get(), header.tail.get());
        if capacity == 0 || !capacity.is_multiple_of(PAGE) {
            return Err(OpenError::Damaged(0));
        }
        if size.saturating_sub(RING_START) < capacity {
            return Err(OpenError::Shrunk(size));
        }
        let mut ring = Self { medium, header, sound_copy, copies_agree: false, head, written: 0 };
        while let Some(group) = ring.read_group(ring.head)? {
            visit(ring.head, &group[GROUP_HEADER..])?;
            ring.head += span(group.len() - GROUP_HEADER);
        }
        for later in (ring.head + PAGE..header.horizon.get()).step_by(PAGE as usize) {
            if ring.read_group(later)?.is_some() {
                return Err(OpenError::Damaged(RING_START + ring.head % capacity));
            }
        }
        Ok(ring)
    }

    fn format(medium: Box<dyn Medium>) -> Result<Self, OpenError> {
        let size = medium.size()?;
        if size < SMALLEST_LOG {
            return Err(OpenError::TooSmall(size));
        }
        let header = Header {
            magic: HEADER_MAGIC,
            version: VERSION.into(),
            id: random().into(),
            capacity: (size / PAGE * PAGE - RING_START).into(),
            tail: U64::ZERO,
            horizon: U64::ZERO,
            checksum: U64::ZERO,
        };
        let mut ring =
            Self { medium, header, sound_copy: 0, copies_agree: false, head: 0, written: 0 };
        ring.write_header(0, 0)?;
        Ok(ring)
    }

    pub fn capacity(&self) -> u64 {
        self.header.capacity.get()
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn tail(&self) -> u64 {
        self.header.tail.get()
    }

    pub fn free(&self) -> u64 {
        self.capacity() - (self.head - self.tail())
    }

    /// Where a position is on the medium, and how much of `len` comes before the ring wraps.
    fn locate(&self, position: u64, len: usize) -> (u64, usize) {
        let at = position % self.capacity();
        (RING_START + at, (self.capacity() - at).min(len as u64) as usize)
    }

    pub fn read(&self, position: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (offset, first) = self.locate(position, bytes.len());
        let (first, rest) = bytes.split_at_mut(first);
        self.medium.read(offset, first)?;
        self.medium.read(RING_START, rest)
    }

    /// The group that starts at `position`, with its header, if it is whole.
    fn read_group(&self, position: u64) -> io::Result<Option<Vec<u8>>> {
        let mut group = vec![0; GROUP_HEADER];
        self.read(position, &mut group)?;
        let header = GroupHeader::read_from_bytes(&group).expect("the sizes are equal");
        let length = header.length.get();
        if header.magic != GROUP_MAGIC
            || header.position != position
            || length > self.capacity() / 2
        {
            return Ok(None);
        }
        group.resize(GROUP_HEADER + length as usize, 0);
        self.read(position + GROUP_HEADER as u64, &mut group[GROUP_HEADER..])?;
        let is_whole = header.checksum == xxh64(&group[CHECKED_FROM..], self.header.id.get());
        Ok(is_whole.then_some(group))
    }

    /// Either copy alone is then enough, and one of them is sound throughout.
    fn write_header(&mut self, tail: u64, horizon: u64) -> io::Result<()> {
        let mut header = Header { tail: tail.into(), horizon: horizon.into(), ..self.header };
        header.checksum = header.sum().into();
        let mut page = header.as_bytes().to_vec();
        page.resize(PAGE as usize, 0);
        self.copies_agree = false;
        for _ in 0..2 {
            let other = 1 - self.sound_copy;
            self.medium.write(other * PAGE, &page)?;
            self.medium.flush()?;
            self.sound_copy = other;
            self.written += PAGE;
        }
        (self.header, self.copies_agree) = (header, true);
        Ok(())
    }

    /// Gives up all that lies before `tail`.
    pub fn reclaim(&mut self, tail: u64) -> io::Result<()> {
        self.write_header(tail, self.header.horizon.get())
    }

    /// The same, and spares the next opening its search for damage.
    pub fn rest(&mut self, tail: u64) -> io::Result<()> {
        if tail == self.tail() && self.header.horizon == self.head {
            return Ok(());
        }
        self.write_header(tail, self.head)
    }

    /// Writes and flushes one group, which must fit, and returns its position. If the header has
    /// to be written too, the tail moves to `oldest_needed`.
    pub fn append(
        &mut self,
        records: &[&[u8]],
        oldest_needed: impl FnOnce() -> u64,
    ) -> io::Result<u64> {
        let (position, length) = (self.head, records.iter().map(|it| it.len()).sum());
        let end = position + span(length);
        assert!(span(length) <= self.free(), "the store makes room first");
        if !self.copies_agree || end > self.header.horizon.get() {
            self.write_header(oldest_needed(), end + HORIZON_STEP.min(self.capacity() / 4))?;
        }

        let header = GroupHeader {
            magic: GROUP_MAGIC,
            checksum: U64::ZERO,
            position: position.into(),
            length: (length as u64).into(),
        };
        let mut group = Vec::with_capacity(span(length) as usize);
        group.extend_from_slice(header.as_bytes());
        records.iter().for_each(|record| group.extend_from_slice(record));
        let checksum = xxh64(&group[CHECKED_FROM..], self.header.id.get());
        group[GROUP_MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        group.resize(span(length) as usize, 0);

        let (offset, first) = self.locate(position, group.len());
        self.medium.write(offset, &group[..first])?;
        self.medium.write(RING_START, &group[first..])?;
        self.medium.flush()?;
        self.written += group.len() as u64;
        self.head = end;
        Ok(position)
    }
}
