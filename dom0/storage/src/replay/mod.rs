//! Replay: writes a journal that the hypervisor holds to its disk.

mod comparison;
mod held;
mod rounds;
#[cfg(test)]
mod tests;

pub use self::comparison::{Tuples, Verdict, compare};
pub use self::held::HeldJournal;
pub use self::rounds::{Error, Journal, Outcome, Round, replay};
