//! One mounted file system, whose commits go to the log, and from there home.

mod background;
mod marker;
mod pipeline;
mod requests;
mod state;

pub use self::background::start;
pub use self::pipeline::Volume;
