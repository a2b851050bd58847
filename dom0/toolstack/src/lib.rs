//! The toolstack: all that the `holdfast` command does, apart from parsing and printing.
//!
//! [`life`] is the place to start reading. It has the states that a guest goes through, and the one
//! function that leads from each to the next. A guest's [`supervisor`] takes it through all of them.
//! If that dies or fails, [`lifecycle::recover`] or the [`daemon`] does what is left.
//!
//! No process is central. The hypervisor knows which guests exist, and a guest's record has the rest.

mod admission;
pub mod check;
mod control;
pub mod daemon;
mod device_model;
pub mod durability;
mod event_log;
pub mod guest;
pub mod host;
mod journals;
mod launch;
pub mod life;
pub mod lifecycle;
mod operator;
pub mod power;
mod record;
mod recovery;
mod restart;
mod room;
mod rotating_file;
mod run_directory;
pub mod status;
pub mod supervisor;
mod tap;
pub mod text;
pub mod usage;
mod wish;

pub use holdfast_device_model::signals;

pub use self::device_model::{Link, Notice, run as run_device_model};
pub use self::launch::Start;
pub use self::operator::Operator;
pub use self::record::Report;
