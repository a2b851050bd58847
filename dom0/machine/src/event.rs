//! What a running machine tells its owner.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use crate::StopReason;

/// A guest can cause warnings at will, so only this many are passed on in a period.
const WARNINGS_PER_PERIOD: usize = 16;
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// What a running machine tells its owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The domain's information lists one or more new wild writes.
    WildWrite,
    /// The guest, which runs on, has handed one or more journals over for replay.
    JournalHeld,
    /// A line for the guest's log: a device was misused, or its backing file failed.
    Warning(String),
    /// The guest has ended. Call [`crate::Machine::finish`] next.
    Stopped {
        reason: StopReason,
        /// Where the vCPU was, after a triple fault.
        rip: Option<u64>,
    },
}

/// The events that the owner has yet to take. However slow it is, they stay few.
#[derive(Default)]
pub struct Events {
    state: Mutex<State>,
    posted: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Event>,
    stopped: Option<Event>,
    period_start: Option<Instant>,
    warnings: usize,
}

impl Events {
    pub fn post(&self, event: Event) {
        let mut state = self.state.lock().unwrap();
        match event {
            Event::Stopped { .. } => _ = state.stopped.get_or_insert(event),
            _ if state.queue.contains(&event) => {}
            Event::Warning(_) if !state.admit_warning() => {}
            _ => state.queue.push_back(event),
        }
        self.posted.notify_all();
    }

    pub fn next(&self) -> Event {
        let mut state = self.state.lock().unwrap();
        loop {
            if let Some(event) = state.queue.pop_front().or_else(|| state.stopped.clone()) {
                return event;
            }
            state = self.posted.wait(state).unwrap();
        }
    }
}

impl State {
    fn admit_warning(&mut self) -> bool {
        if self.period_start.is_none_or(|start| start.elapsed() >= WARNING_PERIOD) {
            self.period_start = Some(Instant::now());
            self.warnings = 0;
        }
        let admit = self.warnings.max(self.queue.len()) < WARNINGS_PER_PERIOD;
        self.warnings += usize::from(admit);
        admit
    }
}
