//! The *mark*: a disk's own word that a log has commits for it, and how far it has got.
//!
//! It keeps a disk from passing for complete without its log, and a snapshot from passing for the
//! disk. It lies in the padding behind the superblock, which `mkfs` zeroes and to which ext4
//! gives no meaning.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use xxhash_rust::xxh64::xxh64;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{BLOCK, Medium, random, superblock};

/// The size of one copy: a sector.
pub const COPY: usize = size_of::<Stored>();
/// Where the two copies lie in block 0.
pub const AREA: Range<usize> = BLOCK - 2 * COPY..BLOCK;

const MAGIC: [u8; 16] = *b"Holdfast's mark\n";
const LONGEST_PATH: usize = 464;
/// The upper half of the id of a stream that marks its disk.
const MARKING: u64 = u32::from_le_bytes(*b"mark") as u64;
/// The same for a confined stream whose disk has no room for a mark.
const BARE: u64 = u32::from_le_bytes(*b"bare") as u64;

pub fn new_bare_stream() -> u64 {
    BARE << 32 | random() >> 32
}

/// Whether a sandboxed device model may have written the stream. The log's server has then checked
/// the path in its label, and all the rest may be made up.
pub fn is_untrusted(stream: u64) -> bool {
    [MARKING, BARE].contains(&(stream >> 32))
}

pub fn new_marking_stream() -> u64 {
    MARKING << 32 | random() >> 32
}

pub fn is_marking(stream: u64) -> bool {
    stream >> 32 == MARKING
}

/// The default names no stream: it says that the commits are given up.
#[derive(Clone, Default)]
pub struct Mark {
    pub stream: u64,
    /// The disk has all the commits before this number.
    pub checkpointed: u64,
    /// The commits before this number find on the disk what was written around the log for them.
    pub prepared: u64,
    /// Only for messages. A long one is cut short.
    pub log: PathBuf,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    magic: [u8; 16],
    stream: U64,
    checkpointed: U64,
    prepared: U64,
    log: [u8; LONGEST_PATH],
    checksum: U64,
}

impl Stored {
    fn sum(&self) -> u64 {
        xxh64(&self.as_bytes()[..COPY - size_of::<U64>()], 0)
    }
}

impl Mark {
    pub fn parse(copy: &[u8]) -> Option<Self> {
        let stored = Stored::read_from_bytes(copy).ok()?;
        let log = stored.log.split(|&byte| byte == 0).next()?;
        (stored.magic == MAGIC && stored.checksum == stored.sum()).then(|| Self {
            stream: stored.stream.get(),
            checkpointed: stored.checkpointed.get(),
            prepared: stored.prepared.get(),
            log: OsStr::from_bytes(log).into(),
        })
    }

    /// Grows with each write of the mark.
    pub fn progress(&self) -> (u64, u64) {
        (self.checkpointed, self.prepared)
    }

    /// The newer copy in a file system's block 0, if that has room for a mark.
    pub fn of(block: &[u8; BLOCK]) -> Option<Self> {
        if !superblock::has_room_for_mark(superblock::within(block)) {
            return None;
        }
        block[AREA].chunks(COPY).filter_map(Self::parse).max_by_key(Self::progress)
    }

    /// The mark of the file system at `start`.
    pub fn read(disk: &dyn Medium, start: u64) -> io::Result<Option<Self>> {
        let mut block = [0; BLOCK];
        disk.read(start, &mut block).map(|()| Self::of(&block))
    }

    /// Both copies.
    pub fn to_area(&self) -> Vec<u8> {
        let mut stored = Stored {
            magic: MAGIC,
            stream: self.stream.into(),
            checkpointed: self.checkpointed.into(),
            prepared: self.prepared.into(),
            log: [0; LONGEST_PATH],
            checksum: U64::ZERO,
        };
        let path = self.log.as_os_str().as_bytes();
        stored.log.iter_mut().zip(path).for_each(|(stored, &byte)| *stored = byte);
        stored.checksum = stored.sum().into();
        stored.as_bytes().repeat(2)
    }
}
