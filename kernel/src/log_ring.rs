//! The last part of the hypervisor's log, kept for dom0 to read.

use core::fmt;
use spin::Mutex;

const CAPACITY: usize = 64 << 10;

/// The one log.
pub static LOG: Mutex<LogRing> = Mutex::new(LogRing { bytes: [0; CAPACITY], written: 0 });

/// Text that overwrites its own start when it is full.
pub struct LogRing {
    bytes: [u8; CAPACITY],
    written: u64,
}

impl LogRing {
    /// Copies text from `position` on, or from the oldest that is left. Returns the position
    /// after it, and its length.
    pub fn read(&self, position: u64, into: &mut [u8]) -> (u64, usize) {
        let start = position.clamp(self.written.saturating_sub(CAPACITY as u64), self.written);
        let len = into.len().min((self.written - start) as usize);
        for (position, byte) in (start..).zip(&mut into[..len]) {
            *byte = self.bytes[position as usize % CAPACITY];
        }
        (start + len as u64, len)
    }
}

impl fmt::Write for LogRing {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            self.bytes[self.written as usize % CAPACITY] = byte;
            self.written += 1;
        }
        Ok(())
    }
}
