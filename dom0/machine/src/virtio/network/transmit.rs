//! The thread that takes a guest's frames to its tap. A burst of them costs three copies.

use std::convert::Infallible;

use super::card::{BURST_BYTES, Card, HEADER_BYTES, MAX_FRAME_BYTES, TRANSMIT};
use crate::error::Ended;
use crate::virtio::queue::{Queue, QueueError};

impl Card {
    /// Sends until the guest ends.
    pub fn transmit(&self) -> Result<Infallible, Ended> {
        loop {
            self.doorbells[TRANSMIT].wait()?;
            while self.link.serve(TRANSMIT, |queue| self.send_burst(queue))? == Some(true) {}
        }
    }

    /// Says whether more frames wait.
    fn send_burst(&self, queue: &mut Queue) -> Result<bool, QueueError> {
        let chains = queue.chains()?;
        let (mut burst, mut bytes) = (Vec::new(), 0);
        while bytes < BURST_BYTES
            && let Some(chain) = chains.pop_front()
        {
            let len = chain.readable.len();
            if !(HEADER_BYTES..=MAX_FRAME_BYTES).contains(&len) {
                return Err(QueueError::Broken("a frame has no header, or is too long"));
            }
            bytes += len;
            burst.push((chain, vec![0; len]));
        }
        if burst.is_empty() {
            return Ok(false);
        }

        let mut batch = Vec::new();
        burst.iter_mut().for_each(|(chain, frame)| chain.readable.read(0, frame, &mut batch));
        self.link.fetch(&mut batch)?;
        burst.iter().for_each(|(_, frame)| self.send(frame));
        let used: Vec<_> = burst.iter().map(|(chain, _)| chain.used(0)).collect();
        queue.complete(Vec::new(), &used)
    }

    /// dom0's kernel checks the header. Like a cable, a tap that is down or full loses the frame.
    fn send(&self, frame: &[u8]) {
        let sent = rustix::io::retry_on_intr(|| rustix::io::write(&self.tap, frame));
        let counters = &mut *self.counters.lock().unwrap();
        if sent.is_ok() {
            counters.sent_frames += 1;
            counters.sent_bytes += (frame.len() - HEADER_BYTES) as u64;
        } else {
            counters.dropped_frames += 1;
        }
    }
}
