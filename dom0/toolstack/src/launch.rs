//! Starts a supervisor or a log's server, as a process that depends on nothing of its starter's: no
//! terminal, directory, pipe or control group.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, io, thread};

use anyhow::{Context, Result, bail};
use holdfast_config::Config;

use crate::control::{self, Failure};
use crate::record::Owner;

/// How a new guest starts.
#[derive(Clone, Copy, Default)]
pub struct Start {
    /// With a client on its serial console.
    pub console: bool,
    /// Paused before its first instruction.
    pub paused: bool,
}

const RESTART: [&str; 2] = ["supervisor", "--restart"];

/// Returns once the guest runs. With `start.console`, returns a connection to the serial console
/// that has missed nothing.
pub fn create(config: &Config, start: Start) -> Result<Option<UnixStream>> {
    let (ours, theirs) = UnixStream::pair()?;
    let (terminal, console) = start.console.then(UnixStream::pair).transpose()?.unzip();
    let mut command = in_own_scope(&config.name);
    command.arg("supervisor").stdin(OwnedFd::from(theirs));
    command.args(start.console.then_some("--console")).args(start.paused.then_some("--paused"));
    command.stdout(console.map_or_else(Stdio::null, |console| OwnedFd::from(console).into()));
    detach(command)?;

    control::send(&ours, config).context("cannot hand the config to the supervisor")?;
    match control::receive_outcome(&ours) {
        Ok(()) => Ok(terminal),
        Err(Failure::Refused(cause)) => bail!(cause),
        Err(_) => bail!("the supervisor died while it built the guest; run `holdfast recover`"),
    }
}

/// Hands a recovered guest to a new supervisor, which owns it until it has started it again.
pub fn restart(owner: Owner) -> Result<()> {
    let mut command = in_own_scope(&owner.record.report.name);
    command.args(RESTART).stdin(owner.into_file()).stdout(Stdio::null());
    detach(command)
}

/// Starts the server of a log, which must outlast the guests as they outlast their starter.
pub fn log_server(log: &Path, listener: UnixListener) -> Result<()> {
    let mut command = in_own_scope(".log");
    command.arg("log-server").arg(log).stdin(OwnedFd::from(listener)).stdout(Stdio::null());
    detach(command)
}

/// As [`restart`], but this process becomes the new supervisor. That ends its threads and
/// closes its sockets, and keeps what the operator set for it, such as its CPUs.
pub fn restart_in_place(owner: Owner) -> io::Error {
    Command::new(program()).args(RESTART).stdin(owner.into_file()).exec()
}

/// This program, or the one that an upgrade has put in its place.
fn program() -> PathBuf {
    let path = env::current_exe().unwrap_or_default();
    let bytes = path.as_os_str().as_bytes();
    let path = Path::new(OsStr::from_bytes(bytes.strip_suffix(b" (deleted)").unwrap_or(bytes)));
    if path.exists() { path.to_owned() } else { "/proc/self/exe".into() }
}

/// Under systemd, a guest must not end with the login or the service that started it. At shutdown
/// it must outlast `holdfast drain`, and end before its storage goes.
fn in_own_scope(guest: &str) -> Command {
    let scope = || {
        let mut command = Command::new("systemd-run");
        command.args(["--scope", "--quiet", "--collect", "--description=Holdfast guest"]);
        command.arg(format!("--slice={}", slice_name(guest)));
        command.args([
            "--property=Before=holdfast-guests.service",
            "--property=After=local-fs.target remote-fs.target network.target",
            "--property=TimeoutStopSec=infinity",
            "--",
        ]);
        command
    };
    // Where systemd refuses, a guest in the wrong control group is better than none.
    let works = || scope().arg("true").output().is_ok_and(|output| output.status.success());
    if !Path::new("/run/systemd/system").is_dir() || !works() {
        return Command::new(program());
    }
    let mut command = scope();
    command.arg(program());
    command
}

/// In a slice's name, `-` would start a further level.
fn slice_name(guest: &str) -> String {
    format!("holdfast-{}.slice", guest.replace(|c: char| !c.is_ascii_alphanumeric(), "_"))
}

fn detach(mut command: Command) -> Result<()> {
    let leave_starter = || {
        rustix::process::setsid()?;
        let (first, flags) = (libc::STDERR_FILENO + 1, libc::CLOSE_RANGE_CLOEXEC);
        // SAFETY: This only marks descriptors to be closed by the `exec` that follows.
        unsafe { libc::syscall(libc::SYS_close_range, first, u32::MAX, flags) };
        Ok(())
    };
    // SAFETY: The closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(leave_starter) };
    let child = command.current_dir("/").stderr(Stdio::null()).spawn();
    let mut child = child.context("cannot start a process")?;
    thread::spawn(move || child.wait());
    Ok(())
}
