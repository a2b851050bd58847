//! A virtio disk (virtio 1.2, section 5.2).

mod device;
mod image;
mod logged;
mod request;
mod server;

pub use device::{Block, DiskCounters};
pub use server::Server;
