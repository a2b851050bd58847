//! Known bytes at the end of a disk, past its file system, for a device to read into memory.
//!
//! `O_DIRECT` on a file would not do: where data is journalled, the processor copies it.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use crate::change::Data;

pub const SIZE: u64 = 1 << 20;
/// The well holds the [`Data`] of each seed below this.
pub(crate) const SEEDS: u64 = 4;
const SLOT: u64 = SIZE / SEEDS;

/// Makes an image [`SIZE`] bytes longer.
pub fn append_to(image: &Path) -> io::Result<()> {
    let slots = (0..SEEDS).flat_map(|seed| Data { len: SLOT as usize, seed }.to_vec());
    let file = File::options().write(true).open(image)?;
    file.write_all_at(&slots.collect::<Vec<_>>(), file.metadata()?.len())
}

pub struct Well {
    disk: File,
    start: u64,
}

impl Well {
    pub fn open(disk: &Path) -> io::Result<Self> {
        let mut disk = File::options().read(true).custom_flags(libc::O_DIRECT).open(disk)?;
        let start = disk.seek(SeekFrom::End(-(SIZE as i64)))?;
        Ok(Self { disk, start })
    }

    /// `bytes` must start and end at a multiple of a block.
    pub(crate) fn draw(&self, seed: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.disk.read_exact_at(bytes, self.start + seed * SLOT)
    }
}
