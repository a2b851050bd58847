//! The signals that ask a process to end, for those that must end in good order.

use std::mem::MaybeUninit;
use std::ptr;

use libc::{SIGHUP, SIGINT, SIGTERM, sigset_t};
use serde::{Deserialize, Serialize};

/// One of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    HangUp,
    Interrupt,
    Terminate,
}

impl Ending {
    pub fn name(self) -> &'static str {
        match self {
            Self::HangUp => "SIGHUP",
            Self::Interrupt => "SIGINT",
            Self::Terminate => "SIGTERM",
        }
    }
}

fn all() -> sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises the set, and neither call fails for a valid signal.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            libc::sigaddset(set.as_mut_ptr(), signal);
        }
        set.assume_init()
    }
}

/// Keeps them from ending the process. Threads inherit this, so call it while there is only one.
pub fn block() {
    // SAFETY: The call reads a valid set, and writes nothing.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &all(), ptr::null_mut()) };
}

/// Waits for one, after [`block`].
pub fn wait() -> Ending {
    let mut signal = 0;
    // SAFETY: The call reads a valid set, and writes one integer.
    unsafe { libc::sigwait(&all(), &mut signal) };
    match signal {
        SIGHUP => Ending::HangUp,
        SIGINT => Ending::Interrupt,
        _ => Ending::Terminate,
    }
}
