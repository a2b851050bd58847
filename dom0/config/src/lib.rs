//! Reads a guest's config, which is in the syntax of Xen's xl.cfg. `docs/config.md` is its manual.

#![forbid(unsafe_code)]

mod actions;
mod channel;
mod disk;
mod disk_options;
mod disk_syntax;
mod durability;
mod encoding;
mod guest;
mod network;
mod place;
mod reader;
mod settings;
mod syntax;
#[cfg(test)]
mod tests;
mod vdev;
mod xen_names;

pub use self::actions::{Action, Actions};
pub use self::channel::{Channel, Connection};
pub use self::disk::Disk;
pub use self::durability::{DEFAULT_LOG, Durability, Level};
pub use self::guest::{Config, WildWrite, check_name};
pub use self::network::Vif;
pub use self::place::{Place, Problem};
pub use self::reader::{load, parse};
