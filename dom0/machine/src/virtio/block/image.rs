//! The file or block device behind a disk.

use std::fs::File;
use std::io::{self, IoSliceMut, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use holdfast_storage::{Discard, punch};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{ReadWriteFlags, preadv2};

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
    /// Held during a flush, since only one of two at once would hear of an error.
    flush_failed: Mutex<bool>,
    stream: Mutex<Stream>,
    discard: Discard,
    has_ignored_discard: AtomicBool,
}

impl Image {
    pub fn new(mut file: File, discard: Option<Discard>) -> io::Result<Self> {
        let sectors = file.seek(SeekFrom::End(0))? / SECTOR;
        let discard = discard.map_or_else(|| Discard::of(&file), Ok)?;
        let (flush_failed, stream, has_ignored_discard) = Default::default();
        Ok(Self { file, sectors, flush_failed, stream, discard, has_ignored_discard })
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    pub fn discard_alignment(&self) -> u64 {
        self.discard.alignment()
    }

    /// Whether the storage has ever had no means to carry a discard out.
    pub fn has_ignored_discard(&self) -> bool {
        self.has_ignored_discard.load(SeqCst)
    }

    /// Fills `data` if that takes no wait, and says whether it did. If not, Linux has started to
    /// read what its cache lacks, unless the file's kind knows nothing of this.
    pub fn read_from_cache(&self, offset: u64, data: &mut [u8]) -> bool {
        let len = data.len();
        preadv2(&self.file, &mut [IoSliceMut::new(data)], offset, ReadWriteFlags::NOWAIT) == Ok(len)
    }

    pub fn operate(&self, operation: Operation, data: &mut [u8]) -> io::Result<()> {
        match operation {
            Operation::Read { offset } => self.file.read_exact_at(data, offset)?,
            Operation::Write { offset } => self.write(offset, data)?,
            Operation::Flush => self.flush()?,
            Operation::Discard { offset, len } => {
                let is_ignored = !self.discard.free(&self.file, offset, len)?;
                self.has_ignored_discard.fetch_or(is_ignored, SeqCst);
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

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        if self.stream.lock().unwrap().takes(offset, bytes.len()) {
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
    pub fn flush(&self) -> io::Result<()> {
        let mut has_failed = self.flush_failed.lock().unwrap();
        if *has_failed {
            return Err(io::Error::other("an earlier flush failed"));
        }
        holdfast_log::Medium::flush(&self.file).inspect_err(|_| *has_failed = true)
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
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
