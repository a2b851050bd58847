//! A source of random bytes (virtio 1.2, section 5.4), fed by dom0's kernel.

use std::sync::Arc;

use rustix::rand::{GetRandomFlags, getrandom};
use virtio_bindings::virtio_ids::VIRTIO_ID_RNG;

use super::queue::{Queue, QueueError};
use super::{Device, Link};
use crate::guest::Guest;

const QUEUE_SIZE: u16 = 8;
/// The most bytes in one answer. Up to this size `getrandom` is never cut short.
const STEP: usize = 256;
const CLASS_OTHER: u16 = 0x00ff;

pub struct Entropy(Link);

impl Entropy {
    pub fn new(guest: &Arc<Guest>) -> Self {
        Self(Link::new(guest, "random source".into(), 1, QUEUE_SIZE))
    }
}

/// Fills one chain, and says whether there are more.
fn answer(queue: &mut Queue) -> Result<bool, QueueError> {
    let Some(chain) = queue.chains()?.pop_front() else { return Ok(false) };
    let bytes = &mut [0; STEP][..chain.writable.len().min(STEP)];
    let len = rustix::io::retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()))
        .map_err(|_| QueueError::Broken("dom0 has no random bytes to give"))?;
    let mut replies = Vec::new();
    chain.writable.write(0, &bytes[..len], &mut replies);
    queue.complete(replies, &[chain.used(len)])
}

impl Device for Entropy {
    fn kind(&self) -> u32 {
        VIRTIO_ID_RNG
    }

    fn class(&self) -> u16 {
        CLASS_OTHER
    }

    fn features(&self) -> u64 {
        0
    }

    fn link(&self) -> &Link {
        &self.0
    }

    fn notify(&self, queue: usize) {
        while let Ok(Some(true)) = self.0.serve(queue, answer) {}
    }
}
