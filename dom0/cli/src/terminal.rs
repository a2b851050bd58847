//! Has the operator's terminal pass on each key at once, and restores it afterwards.

use std::{io, thread};

use holdfast_toolstack::signals;
use rustix::termios::{self, OptionalActions, Termios};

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
        signals::block();
        thread::spawn(move || {
            signals::wait();
            leave();
        });
        let mut raw = saved.clone();
        raw.make_raw();
        if output == Output::Lines {
            raw.output_modes = saved.output_modes;
        }
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok()?;
        Some(Self(saved))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}
