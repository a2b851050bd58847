//! Forks a process that depends on nothing of its parent's: no terminal, directory or pipe.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use nix::libc;
use nix::unistd::{self, ForkResult};

/// Which of the two processes this is.
#[derive(PartialEq, Eq)]
pub enum Side {
    Parent,
    Child,
}

/// Forks. The child keeps only the descriptors in `keep`.
///
/// # Safety
///
/// The child must neither use nor drop any other descriptor that was open.
pub unsafe fn fork(keep: &[&UnixStream]) -> Result<Side> {
    ensure!(fs::read_dir("/proc/self/task")?.count() == 1, "the process has several threads");
    let names = fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name());
    let mut unwanted: Vec<RawFd> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
    let null = File::options().read(true).write(true).open("/dev/null")?;
    unwanted.retain(|&fd| {
        fd > libc::STDERR_FILENO
            && fd != null.as_raw_fd()
            && keep.iter().all(|stream| stream.as_raw_fd() != fd)
    });

    // SAFETY: The process has one thread, so the child inherits no lock that is held.
    if let ForkResult::Parent { .. } = unsafe { unistd::fork()? } {
        return Ok(Side::Parent);
    }
    unistd::setsid()?;
    unistd::chdir("/")?;
    unistd::dup2_stdin(&null)?;
    unistd::dup2_stdout(&null)?;
    unistd::dup2_stderr(&null)?;
    for fd in unwanted {
        // SAFETY: The caller gives these up.
        unsafe { libc::close(fd) };
    }
    Ok(Side::Child)
}
