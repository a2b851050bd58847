//! Wakes a device's thread when there may be work for it, and when the guest ends.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use crate::error::Ended;

/// A signal for one waiter. A ring is remembered until the next wait.
#[derive(Default)]
pub struct Doorbell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rung: bool,
    closed: bool,
}

impl State {
    fn is_quiet(&mut self) -> bool {
        !self.rung && !self.closed
    }

    fn answer(&mut self) -> Result<(), Ended> {
        self.rung = false;
        if self.closed { Err(Ended) } else { Ok(()) }
    }
}

impl Doorbell {
    pub fn ring(&self) {
        if !std::mem::replace(&mut self.state.lock().unwrap().rung, true) {
            self.changed.notify_one();
        }
    }

    /// Makes every wait fail, from now on.
    pub fn close(&self) {
        self.state.lock().unwrap().closed = true;
        self.changed.notify_all();
    }

    pub fn wait(&self) -> Result<(), Ended> {
        self.changed.wait_while(self.state.lock().unwrap(), State::is_quiet).unwrap().answer()
    }

    pub fn wait_at_most(&self, time: Duration) -> Result<(), Ended> {
        let state = self.state.lock().unwrap();
        self.changed.wait_timeout_while(state, time, State::is_quiet).unwrap().0.answer()
    }
}
