//! The supervisor, as its device model sees it.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};

use crate::channel::{Channel, Descriptors, LONGEST_MESSAGE};
use crate::protocol::{Message, Order};

type Connection = Result<UnixStream, String>;

pub struct Supervisor {
    channel: Channel,
    connections: Sender<Connection>,
    /// Held by the one thread that waits for a connection to the log.
    connected: Mutex<Receiver<Connection>>,
}

/// As much of `text` as is sure to fit in a message, where a character can take six bytes.
pub fn fitted(text: &str) -> String {
    text.chars().take(LONGEST_MESSAGE / 8).collect()
}

impl Supervisor {
    pub fn new(channel: Channel) -> Self {
        let (connections, connected) = mpsc::channel();
        Self { channel, connections, connected: Mutex::new(connected) }
    }

    pub fn tell(&self, message: Message) {
        // A supervisor that has hung up or died is about to be this process's end.
        let _ = self.channel.send_up(&message);
    }

    pub fn warn(&self, text: &str) {
        self.tell(Message::Warning(fitted(text)));
    }

    /// The next order but for [`Order::Log`]. Some thread must keep calling this.
    pub fn next_order(&self) -> io::Result<(Order, Descriptors)> {
        loop {
            match self.channel.receive_down()? {
                (Order::Log(slot), mut descriptors) => {
                    _ = self.connections.send(slot.map(|slot| descriptors.take(slot)));
                }
                order => return Ok(order),
            }
        }
    }

    pub fn connect_to_log(&self) -> io::Result<UnixStream> {
        let connected = self.connected.lock().expect("a panic aborts");
        self.channel.send_up(&Message::WantsLog)?;
        connected.recv().map_err(io::Error::other)?.map_err(io::Error::other)
    }
}
