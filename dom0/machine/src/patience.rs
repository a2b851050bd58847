//! Keeps a guest waiting while its log, or the disk behind that, fails.

use std::io::{self, ErrorKind};
use std::thread;
use std::time::Duration;

use holdfast_log::is_permanent;

use crate::error::Ended;
use crate::guest::Guest;
use crate::{Segment, StopReason};

/// The pause between tries.
const PAUSE: Duration = Duration::from_millis(250);

/// Repeats `action` until it works, its error `is_final`, or the guest has ended.
pub fn persist(
    guest: &Guest,
    is_final: fn(&io::Error) -> bool,
    mut action: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    let mut told = None;
    while !guest.has_ended() {
        match action() {
            Ok(()) => {
                told.inspect(|_| guest.warn("the guest's wait is over".into()));
                return Ok(());
            }
            Err(error) if is_final(&error) => return Err(error),
            Err(error) if told == Some(error.to_string()) => {}
            Err(error) => {
                guest.warn(format!("the guest waits for the log or its disk: {error}"));
                told = Some(error.to_string());
            }
        }
        thread::sleep(PAUSE);
    }
    Err(Ended.into())
}

/// For a hypercall that has succeeded, so that the guest cannot be told of an error.
/// It waits instead, or is destroyed if no wait can help.
pub fn persist_or_destroy(guest: &Guest, action: impl Fn() -> io::Result<()>) -> Option<()> {
    let is_final =
        |error: &io::Error| error.kind() == ErrorKind::InvalidInput || is_permanent(error);
    persist(guest, is_final, action)
        .inspect_err(|error| destroy(guest, &format!("its journal cannot be logged ({error})")))
        .ok()
}

/// If the guest has just been stopped, that reason stands.
pub fn destroy(guest: &Guest, cause: &str) {
    if !guest.has_ended() && guest.copy(&mut [Segment::read(0, &mut [0])]).is_ok() {
        guest.warn(format!("{cause}, so it is destroyed"));
        guest.end(StopReason::Destroyed);
    }
}
