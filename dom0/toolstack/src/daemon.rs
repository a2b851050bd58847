//! Runs `holdfast recover` whenever a guest needs it, so that no operator has to.
//!
//! It keeps no state and no guest depends on it, so it can be killed and started at any time.

use std::collections::HashMap;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdfast_driver::Hypervisor;
use holdfast_storage::Lock;

use crate::guest::{Guest, open_hypervisor};
use crate::operator::Operator;
use crate::recovery::Journals;
pub use crate::run_directory::daemon_is_running as is_running;
use crate::run_directory::{DAEMON_LOCK, open_marker};
use crate::{journals, lifecycle};

/// How often it looks at the guests.
const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// The tries that one domain has had.
#[derive(Default)]
struct Tries {
    is_busy: bool,
    last_ended: Option<Instant>,
    pause: Duration,
    complaint: Option<String>,
}

impl Tries {
    fn begin(&mut self) -> bool {
        let is_due = !self.is_busy && self.last_ended.is_none_or(|end| end.elapsed() >= self.pause);
        self.is_busy |= is_due;
        is_due
    }

    /// Each cause is logged once, however long it lasts.
    fn end(&mut self, outcome: Result<()>, operator: &dyn Operator) {
        let complaint = outcome.err().map(|error| format!("{error:#}"));
        if complaint != self.complaint {
            complaint.as_deref().inspect(|complaint| operator.complain(complaint));
        }
        let pause = (self.pause * 2).clamp(INTERVAL, LONGEST_PAUSE);
        *self = Self { is_busy: false, last_ended: Some(Instant::now()), pause, complaint };
    }
}

/// `holdfast daemon`.
pub fn run(operator: &dyn Operator) -> Result<()> {
    let hypervisor = &open_hypervisor()?;
    let lock = open_marker(DAEMON_LOCK).context("cannot create the daemon's lock")?;
    ensure!(Lock::Exclusive.try_take(&lock)?, "a daemon is running already");

    let tries = Mutex::new(HashMap::<u32, Tries>::new());
    let tries = || tries.lock().expect("a panic aborts");
    thread::scope(|scope| {
        loop {
            let guests = Guest::all(hypervisor)?;
            tries().retain(|&domain, _| guests.iter().any(|guest| guest.info.domain == domain));
            for guest in guests {
                let domain = guest.info.domain;
                // If that cannot be told, the try says why.
                if needs_help(hypervisor, &guest).unwrap_or(true)
                    && tries().entry(domain).or_default().begin()
                {
                    // A disk that hangs must hold up only its own guest.
                    scope.spawn(move || {
                        let outcome =
                            lifecycle::recover_one(hypervisor, &guest, Journals::Replay, operator);
                        tries().entry(domain).or_default().end(outcome, operator);
                    });
                }
            }
            thread::sleep(INTERVAL);
        }
    })
}

/// A guest that is only just being created also seems to, and then the try does nothing.
fn needs_help(hypervisor: &Hypervisor, guest: &Guest) -> Result<bool> {
    Ok(!guest.is_owned()? || !journals::handed_over(hypervisor, guest.info.domain)?.is_empty())
}
