//! What the log needs of a file or a block device.

use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, fadvise};
use rustix::io::{pwritev, retry_on_intr};

/// Storage that, when the power fails, may lose, reorder or tear what it has not flushed.
pub trait Medium: Send + Sync {
    /// In bytes.
    fn size(&self) -> io::Result<u64>;
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// A hint that these bytes will soon be read.
    fn read_ahead(&self, _offset: u64, _len: u64) {}
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Writes all the pieces, end to end.
    fn write_pieces(&self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, &pieces.iter().map(|piece| &**piece).collect::<Vec<_>>().concat())
    }
    /// Makes every write so far durable. After an error, they must all be made again.
    fn flush(&self) -> io::Result<()>;
}

impl Medium for File {
    fn size(&self) -> io::Result<u64> {
        (&mut &*self).seek(SeekFrom::End(0))
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(bytes, offset)
    }

    fn read_ahead(&self, offset: u64, len: u64) {
        _ = fadvise(self, offset, len.try_into().ok(), Advice::WillNeed);
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn write_pieces(&self, mut offset: u64, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        while !pieces.is_empty() {
            let written = retry_on_intr(|| pwritev(self, pieces, offset))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut pieces, written);
            offset += written as u64;
        }
        Ok(())
    }

    /// Linux keeps a page whose write-back has failed, as a clean one. In a file on ext4 such a
    /// page can be written again and flushed, while its extent stays unwritten and reads as zeros.
    /// So a failure drops the cache, and the next write looks its block up afresh.
    fn flush(&self) -> io::Result<()> {
        self.sync_data().inspect_err(|_| _ = fadvise(self, 0, None, Advice::DontNeed))
    }
}
