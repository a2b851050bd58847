//! The log as it lies on its medium: two copies of a header, and then a ring of groups.
//!
//! A *position* counts all the bytes that the ring has ever taken, so no two groups share one. A
//! group is written only once the one before it is flushed. So a group that cannot be read is a
//! torn tail if none follows it, and damage if one does.
//!
//! Damage can also take the groups that followed. Two things show that, and neither costs a commit
//! a second flush: a *fence*, which is a page of known content ahead of the head, and a note in the
//! header of how far the log has been flushed.

use std::io;

use xxhash_rust::xxh64::xxh64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::header::{Header, PAGE};
use crate::{Medium, OpenError, random};

/// In bytes. An eighth of it holds twice the least transaction that a guest can work with.
pub const SMALLEST_LOG: u64 = 32 << 20;

const GROUP_MAGIC: [u8; 8] = *b"HFgroup\0";
const FENCE_MAGIC: [u8; 8] = *b"HFfence\0";
const RING_START: u64 = 2 * PAGE;
/// The most that the search for damage has to read is this much, and one group.
const HORIZON_STEP: u64 = 32 << 20;
/// How often the header notes what is flushed. On a hard disk that takes two seeks, which is as
/// long as five small groups take.
const GROUPS_PER_NOTE: u32 = 32;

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

/// The room that a group with so much payload takes.
pub fn span(payload: usize) -> u64 {
    ((GROUP_HEADER + payload) as u64).next_multiple_of(PAGE)
}

pub struct Ring {
    medium: Box<dyn Medium>,
    header: Header,
    /// A copy of the header that is known to be sound.
    sound_copy: u64,
    /// Whether both copies are known to have the tail and the horizon of `header`.
    copies_agree: bool,
    head: u64,
    groups_since_note: u32,
    /// Bytes, since it was opened.
    pub written: u64,
}

/// Whether opening the medium would make a new log of it.
pub fn is_blank(medium: &dyn Medium) -> bool {
    matches!(Header::read(medium), Ok(None))
}

/// Makes a damaged log an empty one.
pub fn wipe(medium: Box<dyn Medium>) -> Result<(), OpenError> {
    match Header::read(&*medium) {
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
        let Some((header, sound_copy)) = Header::read(&*medium)? else {
            return Self::format(medium);
        };
        let (size, capacity) = (medium.size()?, header.capacity);
        if capacity == 0 || !capacity.is_multiple_of(PAGE) {
            return Err(OpenError::Damaged(0));
        }
        if size.saturating_sub(RING_START) < capacity {
            return Err(OpenError::Shrunk(size));
        }
        let mut ring = Self::new(medium, header, sound_copy);
        while let Some(group) = ring.read_group(ring.head)? {
            visit(ring.head, &group[GROUP_HEADER..])?;
            ring.head += span(group.len() - GROUP_HEADER);
        }
        if ring.has_lost_groups()? {
            return Err(OpenError::Damaged(RING_START + ring.head % capacity));
        }
        Ok(ring)
    }

    fn new(medium: Box<dyn Medium>, header: Header, sound_copy: u64) -> Self {
        let (head, copies_agree) = (header.tail, false);
        Self { medium, header, sound_copy, copies_agree, head, groups_since_note: 0, written: 0 }
    }

    /// Whether more than a torn write has happened at the head.
    fn has_lost_groups(&self) -> io::Result<bool> {
        let Header { horizon, flushed, has_fence, .. } = self.header;
        if self.head < flushed {
            return Ok(true);
        }
        if has_fence {
            let (mut page, pattern) = ([0; PAGE as usize], self.fence_pattern(horizon));
            self.read(horizon, &mut page)?;
            // A fence can be written twice at one place, and the second write be torn.
            if !page.chunks(pattern.len()).any(|it| it == pattern) {
                return Ok(true);
            }
        }
        for later in (self.head + PAGE..horizon).step_by(PAGE as usize) {
            if self.read_group(later)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What a fence at `position` is filled with.
    fn fence_pattern(&self, position: u64) -> Vec<u8> {
        [FENCE_MAGIC, xxh64(&position.to_le_bytes(), self.header.id).to_le_bytes()].concat()
    }

    fn format(medium: Box<dyn Medium>) -> Result<Self, OpenError> {
        let size = medium.size()?;
        if size < SMALLEST_LOG {
            return Err(OpenError::TooSmall(size));
        }
        let capacity = size / PAGE * PAGE - RING_START;
        let mut ring = Self::new(medium, Header { id: random(), capacity, ..Header::default() }, 0);
        ring.write_header(ring.header)?;
        Ok(ring)
    }

    pub fn capacity(&self) -> u64 {
        self.header.capacity
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn tail(&self) -> u64 {
        self.header.tail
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
        let is_whole = header.checksum == xxh64(&group[CHECKED_FROM..], self.header.id);
        Ok(is_whole.then_some(group))
    }

    /// Either copy alone is then enough, and one of them is sound throughout.
    fn write_header(&mut self, header: Header) -> io::Result<()> {
        let header = Header { flushed: self.head, ..header };
        self.copies_agree = false;
        for _ in 0..2 {
            self.write_copy(header)?;
            self.medium.flush()?;
            self.sound_copy = 1 - self.sound_copy;
        }
        (self.header, self.copies_agree, self.groups_since_note) = (header, true, 0);
        Ok(())
    }

    /// Writes the copy of the header that is not relied on.
    fn write_copy(&mut self, header: Header) -> io::Result<()> {
        self.medium.write((1 - self.sound_copy) * PAGE, &header.to_page())?;
        self.written += PAGE;
        Ok(())
    }

    /// Gives up all that lies before `tail`.
    pub fn reclaim(&mut self, tail: u64) -> io::Result<()> {
        self.write_header(Header { tail, ..self.header })
    }

    /// The same, and spares the next opening its search for damage.
    pub fn rest(&mut self, tail: u64) -> io::Result<()> {
        if tail == self.tail() && self.header.horizon == self.head {
            return Ok(());
        }
        self.write_header(Header { tail, horizon: self.head, has_fence: false, ..self.header })
    }

    /// Makes way for a group that ends at `end`, and for many more.
    fn move_horizon(&mut self, tail: u64, end: u64) -> io::Result<()> {
        // The fence must lie in free room, and further along the medium than the head.
        let limit =
            (self.tail() + self.capacity()).min((end + 1).next_multiple_of(self.capacity()));
        let step = HORIZON_STEP.min(self.capacity() / 4).next_multiple_of(PAGE);
        let (horizon, has_fence) = ((end + step).min(limit - PAGE).max(end), end < limit);
        if has_fence {
            let pattern = self.fence_pattern(horizon);
            let page = pattern.repeat(PAGE as usize / pattern.len());
            self.medium.write(self.locate(horizon, page.len()).0, &page)?;
            self.medium.flush()?;
            self.written += PAGE;
        }
        self.write_header(Header { tail, horizon, has_fence, ..self.header })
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
        if !self.copies_agree || end > self.header.horizon {
            self.move_horizon(oldest_needed(), end)?;
        }
        let is_noted = self.groups_since_note >= GROUPS_PER_NOTE;
        if is_noted {
            self.write_copy(Header { flushed: position, ..self.header })?;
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
        let checksum = xxh64(&group[CHECKED_FROM..], self.header.id);
        group[GROUP_MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        group.resize(span(length) as usize, 0);

        let (offset, first) = self.locate(position, group.len());
        self.medium.write(offset, &group[..first])?;
        self.medium.write(RING_START, &group[first..])?;
        self.medium.flush()?;
        self.written += group.len() as u64;
        self.head = end;
        if is_noted {
            (self.sound_copy, self.groups_since_note) = (1 - self.sound_copy, 0);
        }
        self.groups_since_note += 1;
        Ok(position)
    }
}
