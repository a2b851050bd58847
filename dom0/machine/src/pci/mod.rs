//! A guest's PCI bus, and what its functions have in common.

mod bus;
mod config;
mod msix;

pub use bus::{Bus, Function};
pub use config::{Config, Identity, Space};
pub use msix::Msix;
