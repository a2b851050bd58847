//! Whole-file locks that belong to an open file, and so end with the process that holds them.
//!
//! They are the kind that QEMU and its tools take on disk images.

use std::fs::File;
use std::io;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// Whom a lock keeps out.
#[derive(Clone, Copy)]
pub enum Lock {
    /// Holders of an exclusive lock.
    Shared,
    /// Everyone.
    Exclusive,
}

impl Lock {
    fn whole_file(self) -> libc::flock {
        let kind = match self {
            Self::Shared => libc::F_RDLCK,
            Self::Exclusive => libc::F_WRLCK,
        };
        let l_whence = libc::SEEK_SET as i16;
        libc::flock { l_type: kind as i16, l_whence, l_start: 0, l_len: 0, l_pid: 0 }
    }

    /// Waits for the lock.
    pub fn take(self, file: &File) -> io::Result<()> {
        fcntl(file, FcntlArg::F_OFD_SETLKW(&self.whole_file()))?;
        Ok(())
    }

    /// Takes the lock if it is free, and says whether it was.
    pub fn try_take(self, file: &File) -> io::Result<bool> {
        match fcntl(file, FcntlArg::F_OFD_SETLK(&self.whole_file())) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Gives up the lock of either kind that `file` holds.
    pub fn release(file: &File) -> io::Result<()> {
        let unlock = libc::flock { l_type: libc::F_UNLCK as i16, ..Self::Shared.whole_file() };
        fcntl(file, FcntlArg::F_OFD_SETLK(&unlock))?;
        Ok(())
    }

    /// Whether the lock could be taken now.
    pub fn is_free(self, file: &File) -> io::Result<bool> {
        let mut lock = self.whole_file();
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
        Ok(lock.l_type == libc::F_UNLCK as i16)
    }
}
