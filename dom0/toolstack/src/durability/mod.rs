//! The log of the levels `deferred` and `logged`: its server, and recovery from it.

mod commands;
mod disks;
mod guests;
mod place;
mod server;

pub(crate) use self::commands::recover_default;
pub use self::commands::{StreamRow, discard, recover, streams};
pub(crate) use self::guests::{before_start, check, check_disks, check_hypervisor};
pub(crate) use self::guests::{connect_device_model, discard_ended, recover_ended};
pub use self::server::serve;
