//! Child processes that never outlive the lab, whether it returns, is interrupted or is killed.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{self as sys, Pid, Signal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// How long a process gets to tidy up after `SIGTERM`.
const GRACE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(10);

static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Turns Ctrl-C and its like into an error from [`pause`], so that destructors run.
pub fn catch_interrupts() -> Result<()> {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register_usize(signal, Arc::clone(&SIGNAL), signal as usize)?;
    }
    Ok(())
}

/// The signal that has asked the lab to stop, if one has.
pub fn interruption() -> Option<i32> {
    Some(SIGNAL.load(Ordering::Relaxed) as i32).filter(|&signal| signal != 0)
}

/// Sleeps for a moment. Every loop that waits calls this.
pub fn pause() -> Result<()> {
    sleep(TICK);
    ensure!(interruption().is_none(), "interrupted");
    Ok(())
}

/// A child that is ended when this is dropped, or when the thread that started it dies.
pub struct Process {
    child: Child,
    /// Whether it leads a process group, which then ends with it.
    leads_group: bool,
    /// The signal that asks it to end.
    farewell: Signal,
}

impl Process {
    /// Starts a child in a process group of its own, with no standard input.
    pub fn start(command: &mut Command) -> Result<Self> {
        Self::spawn(command.process_group(0).stdin(Stdio::null()), true, Signal::TERM)
    }

    /// Starts a child that ignores `SIGTERM`. It may open the terminal, but has no standard input.
    pub fn start_deaf(command: &mut Command) -> Result<Self> {
        Self::spawn(command.stdin(Stdio::null()), false, Signal::KILL)
    }

    /// Starts a child that may use the terminal.
    pub fn start_in_foreground(command: &mut Command) -> Result<Self> {
        Self::spawn(command, false, Signal::TERM)
    }

    fn spawn(command: &mut Command, leads_group: bool, farewell: Signal) -> Result<Self> {
        let die_with_parent = move || Ok(sys::set_parent_process_death_signal(Some(farewell))?);
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(die_with_parent) };
        let child = command.spawn().with_context(|| format!("cannot start {}", name(command)))?;
        Ok(Self { child, leads_group, farewell })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The child's status, if it has ended.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        loop {
            match self.status()? {
                Some(status) => return Ok(status),
                None => pause()?,
            }
        }
    }

    /// Sends a signal to the child and its group, unless it has ended.
    pub fn signal(&mut self, signal: Signal) {
        if let Ok(None) = self.child.try_wait() {
            let send = if self.leads_group { sys::kill_process_group } else { sys::kill_process };
            // This fails only if the child has just ended by itself.
            let _ = send(Pid::from_child(&self.child), signal);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(self.farewell);
        let deadline = Instant::now() + GRACE;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            sleep(TICK);
        }
        self.signal(Signal::KILL);
        let _ = self.child.wait();
    }
}

/// What a finished child printed.
pub struct Captured {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// Runs a command to its end, whatever its status.
pub fn capture(command: &mut Command) -> Result<Captured> {
    let (mut stdout, mut stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
    let status = Process::start(command)?.wait()?;
    let [stdout, stderr] = [&mut stdout, &mut stderr].map(|file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| bytes)
    });
    Ok(Captured { status, stdout: stdout?, stderr: String::from_utf8_lossy(&stderr?).into() })
}

/// Runs a command that must succeed, and returns its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let Captured { status, stdout, stderr } = capture(command)?;
    ensure!(status.success(), "{} failed ({status}):\n{}", name(command), stderr.trim_end());
    Ok(String::from_utf8_lossy(&stdout).into())
}

fn name(command: &Command) -> String {
    command.get_program().to_string_lossy().into()
}

/// Where `mkfs.ext4` and its like are. Debian keeps them off the path of ordinary users.
pub fn system_program(name: &str) -> PathBuf {
    Path::new("/sbin").join(name)
}
