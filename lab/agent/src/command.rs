//! Runs the user's command and relays its output to the link.
//!
//! The command writes to pipes, so that it does not take its output for a terminal. The relay has
//! real-time priority and so runs before the writer's `write` returns: on one CPU, not even a
//! command that crashes the kernel with its next system call loses output.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use holdfast_agent::link::Message;
use holdfast_agent::plan::{COMMAND_PATH, FILES_PATH};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionread, retry_on_intr};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::uplink::Uplink;

/// One of the command's two output pipes.
struct Output {
    pipe: File,
    /// Held so that the pipe never reports a hang-up, whatever the command closes.
    _writer: OwnedFd,
    message: fn(Vec<u8>) -> Message,
}

impl Output {
    fn new(message: fn(Vec<u8>) -> Message) -> Result<(Self, Stdio)> {
        let (reader, writer) = io::pipe()?;
        let pipe = OwnedFd::from(reader).into();
        Ok((Self { pipe, _writer: writer.try_clone()?.into(), message }, writer.into()))
    }

    /// Sends what is in the pipe now.
    fn flush(&mut self, link: &Uplink) -> Result<()> {
        let mut bytes = vec![0; ioctl_fionread(&self.pipe)? as usize];
        self.pipe.read_exact(&mut bytes)?;
        bytes.chunks(1 << 16).try_for_each(|chunk| link.send(&(self.message)(chunk.to_vec())))
    }
}

/// The command, and whatever it has left in the background.
pub struct Running<'a> {
    link: &'a Uplink,
    shell: Child,
    /// Readable once the shell has ended. `None` when that has been noticed.
    ended: Option<OwnedFd>,
    outputs: [Output; 2],
}

impl<'a> Running<'a> {
    pub fn start(link: &'a Uplink) -> Result<Self> {
        let text = fs::read(COMMAND_PATH)?;
        let (stdout, stdout_writer) = Output::new(Message::Stdout)?;
        let (stderr, stderr_writer) = Output::new(Message::Stderr)?;
        preempt_children()?;
        let shell = Command::new("/bin/sh")
            .args(["-c", "--"])
            .arg(OsStr::from_bytes(&text))
            .arg0("sh")
            .process_group(0)
            .current_dir(FILES_PATH)
            .stdin(Stdio::null())
            .stdout(stdout_writer)
            .stderr(stderr_writer)
            .spawn()
            .context("cannot start the command")?;
        let ended = Some(pidfd_open(Pid::from_child(&shell), PidfdFlags::empty())?);
        Ok(Self { link, shell, ended, outputs: [stdout, stderr] })
    }

    /// Relays output until the command ends, and returns its status; or until the deadline.
    pub fn relay(&mut self, deadline: Option<Instant>) -> Result<Option<u8>> {
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let timeout = left.map(Timespec::try_from).transpose()?;
            let pipes = self.outputs.iter().map(|output| PollFd::new(&output.pipe, PollFlags::IN));
            let ended = self.ended.iter().map(|ended| PollFd::new(ended, PollFlags::IN));
            let mut watched: Vec<_> = pipes.chain(ended).collect();
            retry_on_intr(|| poll(&mut watched, timeout.as_ref()))?;

            let status = if self.ended.is_some() { self.shell.try_wait()? } else { None };
            self.flush()?;
            if let Some(status) = status {
                self.ended = None;
                return Ok(Some(shell_status(status)));
            }
            if left.is_some_and(|left| left.is_zero()) {
                return Ok(None);
            }
        }
    }

    /// Relays output until the command ends, and returns its status.
    pub fn finish(&mut self) -> Result<u8> {
        self.relay(None)?.context("the command has no status")
    }

    /// Sends the output that has been written so far.
    pub fn flush(&mut self) -> Result<()> {
        self.outputs.iter_mut().try_for_each(|output| output.flush(self.link))
    }
}

/// The number that a shell would put in `$?`.
pub fn shell_status(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(255) as u8
}

/// Gives this thread real-time priority, which its children do not inherit.
fn preempt_children() -> Result<()> {
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the call only reads the parameter, which outlives it.
    match unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority: 1 }) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()).context("cannot get real-time priority"),
    }
}
