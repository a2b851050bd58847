//! Runs `holdfast recover` whenever a guest needs it, so that no operator has to.
//!
//! It keeps no state and no guest depends on it, so it can be killed and started at any time.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdfast_driver::Hypervisor;

use crate::guest::{Guest, open_hypervisor};
use crate::lock::Lock;
use crate::record::{marker_path, open_marker};
use crate::recovery::{self, Journals};
use crate::{lifecycle, text};

/// How often it looks at the guests.
pub const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LOCK_FILE: &str = "daemon";

/// Whether there is a daemon.
pub fn is_running() -> bool {
    File::open(marker_path(LOCK_FILE))
        .is_ok_and(|file| matches!(Lock::Shared.is_free(&file), Ok(false)))
}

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
    fn end(&mut self, outcome: Result<()>) {
        let complaint = outcome.err().map(|error| format!("{error:#}"));
        if complaint != self.complaint {
            complaint.as_deref().map(text::complain);
        }
        let pause = (self.pause * 2).clamp(INTERVAL, LONGEST_PAUSE);
        *self = Self { is_busy: false, last_ended: Some(Instant::now()), pause, complaint };
    }
}

/// `holdfast daemon`.
pub fn run() -> Result<()> {
    let hypervisor = &open_hypervisor()?;
    let lock = open_marker(LOCK_FILE).context("cannot create the daemon's lock")?;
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
                        let outcome = lifecycle::recover_one(hypervisor, &guest, Journals::Replay);
                        tries().entry(domain).or_default().end(outcome);
                    });
                }
            }
            thread::sleep(INTERVAL);
        }
    })
}

/// A guest that is only just being created also seems to, and then the try does nothing.
fn needs_help(hypervisor: &Hypervisor, guest: &Guest) -> Result<bool> {
    Ok(!guest.is_owned()? || !recovery::handed_over(hypervisor, guest.info.domain)?.is_empty())
}
