//! The supervisor: the privileged process that takes one guest through its life.
//!
//! It opens all that the guest needs and hands that to a sandboxed device model (`build.rs`),
//! serves the operator while the guest runs (`running.rs`), and then replays and restarts.

mod build;
mod consoles;
mod equipment;
mod process;
mod relay;
mod running;
mod scaffold;

pub use self::process::{restart, start};
