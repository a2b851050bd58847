//! The sandbox. A device model enters it by itself, before it reads anything of its guest's.
//!
//! Each wall is meant to hold without the others: an unprivileged user with nothing to see
//! (`privileges.rs`), and a short list of system calls (`system_calls.rs`).

mod privileges;
mod system_calls;

use std::io;

use anyhow::{Context, Result};
use rustix::process::{self, DumpableBehavior, Signal};
use rustix::thread;

use crate::protocol::Job;

/// Closes all but standard input, output and error.
pub fn close_inherited_descriptors() -> io::Result<()> {
    // SAFETY: The process has just started, and nothing in it owns a descriptor yet.
    match unsafe { libc::syscall(libc::SYS_close_range, libc::STDERR_FILENO + 1, u32::MAX, 0) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// The process must have only one thread, since most of this acts on the calling one.
pub fn enter(job: &Job) -> Result<()> {
    thread::set_name(c"device model")?;
    privileges::limit_resources(&job.limits).context("cannot limit its resources")?;
    // `holdfast check` also runs for ordinary users and in containers. The filter is then the wall.
    let required =
        |step: Result<()>| step.or_else(|error| job.guest.as_ref().map_or(Ok(()), |_| Err(error)));
    required(privileges::isolate().context("cannot give it namespaces and an empty root"))?;
    required(privileges::become_user(job.limits.user).context("cannot change its user"))?;
    privileges::drop_capabilities().context("cannot drop its capabilities")?;

    // A change of user resets both of these.
    process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    anyhow::ensure!(
        std::os::unix::process::parent_id() == job.limits.supervisor,
        "its supervisor has died"
    );

    thread::set_no_new_privs(true)?;
    system_calls::restrict(&job.limits).context("cannot install its seccomp filter")
}
