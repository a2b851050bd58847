//! The file or block device behind a disk.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use holdfast_storage::{Discard, punch};
use rustix::fs::{FallocateFlags, fallocate};

use super::request::{Operation, SECTOR};

/// A write of this size is worth a seek, and gains nothing by waiting for its neighbours.
const LARGE_WRITE: usize = 512 << 10;

/// Where the last large write ended, or the last of those that continued it.
#[derive(Default)]
struct Stream(Option<u64>);

impl Stream {
    /// Says whether this write starts a stream or continues one.
    fn takes(&mut self, offset: u64, len: usize) -> bool {
        let takes = len >= LARGE_WRITE || self.0 == Some(offset);
        if takes {
            self.0 = Some(offset + len as u64);
        }
        takes
    }
}

pub struct Image {
    file: File,
    sectors: u64,
    flush_failed: bool,
    stream: Stream,
    discard: Discard,
    /// The storage has had no means to carry a discard out.
    pub has_ignored_discard: bool,
}

impl Image {
    pub fn new(mut file: File, discard: Option<Discard>) -> io::Result<Self> {
        let sectors = file.seek(SeekFrom::End(0))? / SECTOR;
        let (stream, discard) =
            (Stream::default(), discard.map_or_else(|| Discard::of(&file), Ok)?);
        Ok(Self { file, sectors, flush_failed: false, stream, discard, has_ignored_discard: false })
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    pub fn discard_alignment(&self) -> u64 {
        self.discard.alignment()
    }

    pub fn operate(&mut self, operation: Operation, data: &mut [u8]) -> io::Result<()> {
        match operation {
            Operation::Read { offset } => self.file.read_exact_at(data, offset)?,
            Operation::Write { offset } => self.write(offset, data)?,
            Operation::Flush => self.flush()?,
            Operation::Discard { offset, len } => {
                self.has_ignored_discard |= !self.discard.free(&self.file, offset, len)?;
            }
            Operation::Zero { offset, len, may_free } => {
                if !(may_free && punch(&self.file, offset, len).is_ok()) {
                    self.zero(offset, len)?;
                }
            }
            Operation::Identify => {}
        }
        Ok(())
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        if self.stream.takes(offset, bytes.len()) {
            self.start_writeback(offset, bytes.len());
        }
        Ok(())
    }

    /// Has the disk work while the guest does, and not only once the guest flushes. This does not
    /// wait for the result, and so leaves any error for the next flush to report.
    #[allow(unsafe_code)]
    fn start_writeback(&self, offset: u64, len: usize) {
        let (file, flags) = (self.file.as_raw_fd(), libc::SYNC_FILE_RANGE_WRITE);
        // SAFETY: the call takes no pointer.
        unsafe { libc::sync_file_range(file, offset as i64, len as i64, flags) };
    }

    /// Once a flush has failed, all do. Linux reports lost writes once and then forgets them,
    /// and a guest that saw a later flush succeed would release their only copy from its journal.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.flush_failed {
            return Err(io::Error::other("an earlier flush failed"));
        }
        holdfast_log::Medium::flush(&self.file).inspect_err(|_| self.flush_failed = true)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        const STEP: u64 = 256 << 10;
        let mode = FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE;
        if fallocate(&self.file, mode, offset, len).is_ok() {
            return Ok(());
        }
        let zeros = vec![0; len.min(STEP) as usize];
        (0..len)
            .step_by(STEP as usize)
            .try_for_each(|done| self.write(offset + done, &zeros[..STEP.min(len - done) as usize]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_writes_and_their_sequels_start_early() {
        let (mut stream, end) = (Stream::default(), LARGE_WRITE as u64);
        let writes = [(0, 4096), (4096, 4096), (0, LARGE_WRITE), (1 << 30, 4096), (end, 4096)];
        let taken = writes.map(|(offset, len)| stream.takes(offset, len));
        assert_eq!(taken, [false, false, true, false, true]);
    }
}
