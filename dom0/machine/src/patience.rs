//! Keeps a guest waiting while its log, or the disk behind that, fails.

use std::time::Duration;
use std::{io, thread};

use crate::guest::{Ended, Guest};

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
