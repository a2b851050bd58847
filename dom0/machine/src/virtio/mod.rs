//! Virtio 1.2 devices on PCI.
//!
//! The transport serves the registers, and hands each queue that the driver sets up to a
//! [`Link`]. A [`Device`] serves the queues through that link.

pub mod block;
pub mod console;
mod device;
pub mod entropy;
mod link;
pub mod network;
mod queue;
mod transport;

pub use device::Device;
use link::Link;
pub use transport::plug;
