//! Limits how many emulators the tests run at once.

use std::sync::{Condvar, Mutex};

const SLOTS: usize = 2;

static TAKEN: Mutex<usize> = Mutex::new(0);
static FREED: Condvar = Condvar::new();

/// The right to run one emulator. [`Script`](crate::Script) takes its own.
pub struct EmulatorSlot(());

impl EmulatorSlot {
    pub fn take() -> Self {
        *FREED.wait_while(TAKEN.lock().unwrap(), |taken| *taken == SLOTS).unwrap() += 1;
        Self(())
    }
}

impl Drop for EmulatorSlot {
    fn drop(&mut self) {
        *TAKEN.lock().unwrap() -= 1;
        FREED.notify_one();
    }
}
