//! What a virtio device shares with its transport: the live queues and their interrupts.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::queue::{Queue, QueueError};
use crate::Segment;
use crate::error::Ended;
use crate::guest::Guest;
use crate::pci::Msix;

/// The MSI-X vector of an event that raises no interrupt.
pub const NO_VECTOR: u16 = 0xffff;

pub struct Link {
    pub guest: Arc<Guest>,
    /// The device's name in warnings.
    name: String,
    pub msix: Arc<Msix>,
    pub max_queue_size: u16,
    /// The features that the driver has accepted.
    pub features: AtomicU64,
    pub config_vector: AtomicU16,
    /// The driver broke a queue.
    pub needs_reset: AtomicBool,
    /// A device holds a queue's lock while it uses the queue's buffers, so a reset waits for it.
    pub queues: Vec<Mutex<Option<Queue>>>,
}

impl Link {
    pub fn new(guest: &Arc<Guest>, name: String, queues: usize, max_queue_size: u16) -> Self {
        Self {
            guest: guest.clone(),
            name,
            msix: Arc::new(Msix::new(guest.clone(), queues + 1)),
            max_queue_size,
            features: AtomicU64::new(0),
            config_vector: AtomicU16::new(NO_VECTOR),
            needs_reset: AtomicBool::new(false),
            queues: (0..queues).map(|_| Mutex::new(None)).collect(),
        }
    }

    pub fn has_feature(&self, bit: u32) -> bool {
        self.features.load(SeqCst) & 1 << bit != 0
    }

    /// Does `work` on a queue, and gives `None` if the queue is not live or proves broken.
    pub fn serve<T>(
        &self,
        index: usize,
        work: impl FnOnce(&mut Queue) -> Result<T, QueueError>,
    ) -> Result<Option<T>, Ended> {
        let mut queue = self.queues[index].lock().unwrap();
        if self.guest.has_ended() {
            return Err(Ended);
        }
        match queue.as_mut().map(work).transpose() {
            Ok(result) => Ok(result),
            Err(QueueError::Ended) => Err(Ended),
            Err(QueueError::Broken(why)) => {
                *queue = None;
                self.report_broken(index, why);
                Ok(None)
            }
        }
    }

    /// Reads a driver's buffers. One that cannot be read breaks its queue.
    pub fn fetch(&self, batch: &mut [Segment<'_>]) -> Result<(), QueueError> {
        self.guest.copy(batch)?;
        if batch.iter().any(|segment| segment.error.is_some()) {
            return Err(QueueError::Broken("a buffer is outside RAM"));
        }
        Ok(())
    }

    pub fn report_broken(&self, queue: usize, why: &str) {
        self.warn(format_args!("queue {queue} is stopped until the guest resets it: {why}"));
        self.needs_reset.store(true, SeqCst);
        self.msix.signal(self.config_vector.load(SeqCst));
    }

    pub fn warn(&self, text: std::fmt::Arguments<'_>) {
        self.guest.warn(format!("{}: {text}", self.name));
    }

    /// Drops the queues. Once this returns, the device touches none of their buffers.
    pub fn reset(&self) {
        self.queues.iter().for_each(|queue| *queue.lock().unwrap() = None);
        self.features.store(0, SeqCst);
        self.config_vector.store(NO_VECTOR, SeqCst);
        self.needs_reset.store(false, SeqCst);
    }
}
