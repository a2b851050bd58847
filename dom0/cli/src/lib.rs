//! `holdfast`: runs guests, and replays their journals when they crash.
//!
//! This crate parses arguments and prints. `holdfast-toolstack` does the work, and
//! `docs/commands.md` is the manual.

mod arguments;
mod commands;
mod console;
mod manual;
mod metrics;
mod status;
mod terminal;
mod text;
mod top;

pub use self::commands::main;
