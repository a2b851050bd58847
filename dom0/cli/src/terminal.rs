//! Has the operator's terminal pass on each key at once, and restores it afterwards.

use std::{io, thread};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::termios::{self, SetArg, Termios};

/// The signals that ask a process to end.
pub fn ending_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM])
}

/// Whether the terminal still turns `\n` into a new line.
#[derive(PartialEq, Eq)]
pub enum Output {
    Raw,
    Lines,
}

/// Standard input in raw mode, with the settings to go back to.
pub struct RawTerminal(Termios);

impl RawTerminal {
    /// Returns `None` if standard input is no terminal. Otherwise a signal would leave it raw, so
    /// it calls `leave` instead. The caller must have only one thread.
    pub fn enter(output: Output, leave: impl FnOnce() + Send + 'static) -> Option<Self> {
        let saved = termios::tcgetattr(io::stdin()).ok()?;
        ending_signals().thread_block().ok()?;
        thread::spawn(move || ending_signals().wait().map(|_| leave()));
        let mut raw = saved.clone();
        termios::cfmakeraw(&mut raw);
        if output == Output::Lines {
            raw.output_flags = saved.output_flags;
        }
        termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &raw).ok()?;
        Some(Self(saved))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}
