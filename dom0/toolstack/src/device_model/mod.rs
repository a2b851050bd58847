//! A device model, seen from outside its sandbox. Nothing that it says or does is trusted.

mod link;
mod process;

pub use self::link::{Link, Notice};
pub use self::process::{DeviceModel, End, await_orphan, boot, limits, run};
