//! A virtio disk (virtio 1.2, section 5.2).

mod device;
mod helpers;
mod image;
mod logged;
mod request;
mod server;
mod service;

pub use device::{Block, DiskCounters};
pub use helpers::MOST_HELPERS;
pub use server::serve;
pub use service::Service;
