//! A channel: a virtio console with one port (virtio 1.2, section 5.3).

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

use super::queue::{Queue, QueueError};
use super::{Device, Link};
use crate::Channel;
use crate::doorbell::Doorbell;
use crate::guest::Guest;

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
/// Linux gives each entry of the receive queue a page.
const QUEUE_SIZE: u16 = 16;
/// The most bytes that are moved at once, however long a buffer claims to be.
const STEP: usize = 64 << 10;

const CLASS_OTHER_COMMUNICATION: u16 = 0x0780;

pub struct Console {
    link: Link,
    output: Mutex<Box<dyn Write + Send>>,
    /// Rung when the driver may have added room for input.
    room: Arc<Doorbell>,
    /// Held while sending input, because a doorbell serves one waiter.
    sender: Mutex<()>,
}

impl Console {
    pub fn new(guest: &Arc<Guest>, index: usize, channel: Channel) -> Self {
        Self {
            link: Link::new(guest, format!("channel {index}"), 2, QUEUE_SIZE),
            output: Mutex::new(channel.output),
            room: guest.doorbell(),
            sender: Mutex::default(),
        }
    }

    pub fn input(self: Arc<Self>) -> Box<dyn Write + Send> {
        Box::new(Input(self))
    }

    /// Passes one chain on, and says whether there are more.
    fn transmit(&self, queue: &mut Queue) -> Result<bool, QueueError> {
        let Some(chain) = queue.chains()?.pop_front() else { return Ok(false) };
        let len = chain.readable.len();
        for offset in (0..len).step_by(STEP) {
            let mut bytes = vec![0; STEP.min(len - offset)];
            let mut batch = Vec::new();
            chain.readable.read(offset, &mut bytes, &mut batch);
            self.link.fetch(&mut batch)?;
            let mut output = self.output.lock().unwrap();
            if let Err(error) = output.write_all(&bytes).and_then(|()| output.flush()) {
                self.link.warn(format_args!("output is lost: {error}"));
                break;
            }
        }
        queue.complete(Vec::new(), &[chain.used(0)])
    }

    /// Fills one chain from `bytes`, and says how many it took.
    fn receive(&self, queue: &mut Queue, bytes: &[u8]) -> Result<usize, QueueError> {
        let Some(chain) = queue.chains()?.pop_front() else { return Ok(0) };
        let len = bytes.len().min(chain.writable.len()).min(STEP);
        if len == 0 {
            return Err(QueueError::Broken("a buffer for input has no room"));
        }
        let mut replies = Vec::new();
        chain.writable.write(0, &bytes[..len], &mut replies);
        queue.complete(replies, &[chain.used(len)])?;
        Ok(len)
    }
}

impl Device for Console {
    fn kind(&self) -> u32 {
        VIRTIO_ID_CONSOLE
    }

    fn class(&self) -> u16 {
        CLASS_OTHER_COMMUNICATION
    }

    fn features(&self) -> u64 {
        0
    }

    fn link(&self) -> &Link {
        &self.link
    }

    fn notify(&self, queue: usize) {
        if queue == RECEIVE {
            return self.room.ring();
        }
        // Linux spins until its output is taken, so a thread for it would only add delay.
        while let Ok(Some(true)) = self.link.serve(TRANSMIT, |queue| self.transmit(queue)) {}
    }
}

struct Input(Arc<Console>);

impl Write for Input {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        let console = &self.0;
        let _turn = console.sender.lock().unwrap();
        loop {
            match console.link.serve(RECEIVE, |queue| console.receive(queue, bytes))? {
                None | Some(0) => console.room.wait()?,
                Some(taken) => return Ok(taken),
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
