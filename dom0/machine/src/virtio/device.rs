//! What the transport needs of a virtio device.

use super::Link;

/// The part of a virtio device that depends on its type.
pub trait Device: Send + Sync {
    /// `VIRTIO_ID_*`.
    fn kind(&self) -> u32;

    /// The PCI base class and subclass.
    fn class(&self) -> u16;

    /// The feature bits of its type that it offers.
    fn features(&self) -> u64;

    /// Its configuration structure, which the driver cannot change.
    fn config(&self) -> &[u8] {
        &[]
    }

    fn link(&self) -> &Link;

    /// The driver has settled its features, and is about to use the queues.
    fn start(&self) {}

    /// The driver has added buffers to a queue. This runs on a vCPU's thread.
    fn notify(&self, queue: usize);
}
