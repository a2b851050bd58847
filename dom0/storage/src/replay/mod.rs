//! Replay: writes a journal that the hypervisor holds to its disk.

mod held;
mod rounds;
#[cfg(test)]
mod tests;

pub use self::held::HeldJournal;
pub use self::rounds::{Error, Journal, Outcome, Round, replay};
