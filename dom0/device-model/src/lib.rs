//! The device model: the process that runs one guest's vCPUs and devices, inside a sandbox.
//!
//! Its supervisor, in `holdfast-toolstack`, starts it with a [`Channel`] as its standard input, and
//! sends it a [`protocol::Job`] with the descriptors that this needs. It then shuts itself in
//! (`sandbox/`), and only after that reads the guest's kernel or runs the guest (`process.rs`).
//!
//! A guest that finds a flaw here gains these descriptors, and nothing else. `SECURITY.md` has what
//! that amounts to.

mod channel;
mod domain;
mod logging;
mod process;
pub mod protocol;
mod sandbox;
pub mod signals;
mod supervisor;
mod tap;

pub use self::channel::{Channel, Descriptors, LONGEST_MESSAGE, Slot};
pub use self::process::Confined;
