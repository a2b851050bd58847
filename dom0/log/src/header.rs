//! The first two pages of a log. Each is a copy of its header, and one of them is always sound.

use xxhash_rust::xxh64::xxh64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Medium, OpenError};

const VERSION: u64 = 1;
const MAGIC: [u8; 16] = *b"Holdfast's log\n\0";
/// No write shares a page, and so a physical sector, with an earlier one.
pub const PAGE: u64 = 4096;
/// So much of a medium must be zero for it to become a log. Every context superblock lies within.
const BLANK_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Default)]
pub struct Header {
    /// Seeds the checksums, so that neither a guest's data nor an older log passes for a group.
    pub id: u64,
    pub capacity: u64,
    /// The position of the first group that may be needed.
    pub tail: u64,
    /// No group ends past this position.
    pub horizon: u64,
    /// Every group before this position was flushed, and so cannot be torn.
    pub flushed: u64,
    /// Whether the page at the horizon is a fence.
    pub has_fence: bool,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Bounds {
    magic: [u8; 16],
    version: U64,
    id: U64,
    capacity: U64,
    tail: U64,
    horizon: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Progress {
    flushed: U64,
    has_fence: U64,
}

/// A log can lack the second part, which is why that has its own checksum.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    bounds: Bounds,
    bounds_checksum: U64,
    progress: Progress,
    progress_checksum: U64,
}

impl Stored {
    fn is_sound(&self) -> bool {
        self.bounds_checksum == xxh64(self.bounds.as_bytes(), 0)
    }

    fn progress(&self, id: u64) -> Option<&Progress> {
        (self.progress_checksum == xxh64(self.progress.as_bytes(), id)).then_some(&self.progress)
    }
}

impl Header {
    /// The header and the index of a sound copy, or `None` if the medium is blank.
    pub fn read(medium: &dyn Medium) -> Result<Option<(Self, u64)>, OpenError> {
        let mut start = vec![0; medium.size()?.min(BLANK_BYTES as u64) as usize];
        medium.read(0, &mut start)?;
        let copies = start.chunks(PAGE as usize).zip(0..2);
        let copies =
            copies.filter_map(|(it, index)| Some((Stored::read_from_prefix(it).ok()?.0, index)));
        let copies: Vec<_> = copies.filter(|(it, _)| it.bounds.magic == MAGIC).collect();
        let (stored, index) = match copies.iter().find(|(it, _)| it.is_sound()) {
            Some(found) => found,
            None if !copies.is_empty() => return Err(OpenError::Damaged(0)),
            None if start.iter().any(|&byte| byte != 0) => return Err(OpenError::NotALog),
            None => return Ok(None),
        };
        let Bounds { version, id, capacity, tail, horizon, .. } = stored.bounds;
        if version != VERSION {
            return Err(OpenError::LaterFormat(version.get()));
        }
        let flushed =
            copies.iter().filter_map(|(it, _)| Some(it.progress(id.get())?.flushed.get()));
        let header = Self {
            id: id.get(),
            capacity: capacity.get(),
            tail: tail.get(),
            horizon: horizon.get(),
            flushed: flushed.max().unwrap_or(0),
            has_fence: stored.progress(id.get()).is_some_and(|it| it.has_fence != 0),
        };
        Ok(Some((header, *index)))
    }

    pub fn to_page(self) -> Vec<u8> {
        let bounds = Bounds {
            magic: MAGIC,
            version: VERSION.into(),
            id: self.id.into(),
            capacity: self.capacity.into(),
            tail: self.tail.into(),
            horizon: self.horizon.into(),
        };
        let progress =
            Progress { flushed: self.flushed.into(), has_fence: u64::from(self.has_fence).into() };
        let stored = Stored {
            bounds_checksum: xxh64(bounds.as_bytes(), 0).into(),
            progress_checksum: xxh64(progress.as_bytes(), self.id).into(),
            bounds,
            progress,
        };
        let mut page = stored.as_bytes().to_vec();
        page.resize(PAGE as usize, 0);
        page
    }
}
