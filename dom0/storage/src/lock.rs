//! Whole-file locks that belong to an open file, and so end with the process that holds them.
//!
//! They are the kind that QEMU and its tools take on disk images.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Whom a lock keeps out.
#[derive(Clone, Copy)]
pub enum Lock {
    /// Holders of an exclusive lock.
    Shared,
    /// Everyone.
    Exclusive,
}

impl Lock {
    fn kind(self) -> libc::c_int {
        match self {
            Self::Shared => libc::F_RDLCK,
            Self::Exclusive => libc::F_WRLCK,
        }
    }

    /// Waits for the lock.
    pub fn take(self, file: &File) -> io::Result<()> {
        request(file, libc::F_OFD_SETLKW, self.kind()).map(drop)
    }

    /// Takes the lock if it is free, and says whether it was.
    pub fn try_take(self, file: &File) -> io::Result<bool> {
        match request(file, libc::F_OFD_SETLK, self.kind()) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            outcome => outcome.map(|_| true),
        }
    }

    /// Gives up the lock of either kind that `file` holds.
    pub fn release(file: &File) -> io::Result<()> {
        request(file, libc::F_OFD_SETLK, libc::F_UNLCK).map(drop)
    }

    /// Whether the lock could be taken now.
    pub fn is_free(self, file: &File) -> io::Result<bool> {
        Ok(request(file, libc::F_OFD_GETLK, self.kind())? == libc::F_UNLCK)
    }
}

/// Returns the kind of lock that the kernel has written back.
fn request(file: &File, command: libc::c_int, kind: libc::c_int) -> io::Result<libc::c_int> {
    let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
    let mut whole_file = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: The `F_OFD_*` commands read and write nothing but the `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut whole_file) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(whole_file.l_type.into()),
    }
}
