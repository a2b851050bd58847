//! dom0's ends of a guest's serial port and channels.
//!
//! The device model has only pipes, or the file of a channel. Sockets, their clients and the
//! console's log stay here, outside the sandbox.

use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_config::{Channel, Config, Connection};
use holdfast_device_model::Descriptors;
use holdfast_device_model::protocol::Console;

use super::relay::{LINGER, Overflow, Relay};
use super::scaffold::Scaffold;
use crate::event_log::console_path;
use crate::rotating_file::RotatingFile;

/// A serial port gives a byte at a time. After a read, more may gather for so long.
const SERIAL_PAUSE: Duration = Duration::from_millis(5);

/// One console that clients reach by a socket.
struct Port {
    listener: UnixListener,
    relay: Arc<Relay>,
    input: PipeWriter,
    /// Disconnects once all of the device model's output is in the relay.
    pumped: Mutex<Receiver<()>>,
}

impl Port {
    /// The serial port is the one that has a `log`.
    fn new(
        listener: UnixListener,
        log: Option<RotatingFile>,
        files: &mut Descriptors,
    ) -> Result<(Arc<Self>, Console)> {
        let relay =
            Relay::new(if log.is_some() { Overflow::DropOldest } else { Overflow::GuestWaits });
        let ((from_guest, output), (to_guest, input)) = (io::pipe()?, io::pipe()?);
        let ((is_pumping, pumped), target) = (mpsc::channel(), Arc::clone(&relay));
        thread::Builder::new().name("console".into()).spawn(move || {
            pump(from_guest, &target, log);
            drop(is_pumping);
        })?;
        let console = Console { output: files.add(output), input: Some(files.add(to_guest)) };
        Ok((Arc::new(Self { listener, relay, input, pumped: Mutex::new(pumped) }), console))
    }

    fn attach(&self, client: UnixStream) {
        if let Ok(input) = self.input.try_clone() {
            self.relay.attach(client, Box::new(input));
        }
    }

    fn await_output(&self, patience: Duration) {
        let _ = self.pumped.lock().expect("a panic aborts").recv_timeout(patience);
    }
}

fn pump(mut output: PipeReader, relay: &Relay, mut log: Option<RotatingFile>) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(len @ 1..) = output.read(&mut buffer) {
        log.iter_mut().for_each(|log| log.append(&buffer[..len]));
        relay.push(&buffer[..len]);
        if log.is_some() {
            thread::sleep(SERIAL_PAUSE);
        }
    }
}

pub struct Consoles {
    serial: Arc<Port>,
    channels: Vec<(Arc<Port>, PathBuf)>,
}

impl Consoles {
    /// Also returns the device model's ends of the serial port, and of each channel.
    pub fn open(
        config: &Config,
        serial_socket: UnixListener,
        scaffold: &mut Scaffold,
        files: &mut Descriptors,
    ) -> Result<(Self, (Console, Vec<Console>))> {
        let log_path = console_path(&config.name);
        scaffold.will_create(&log_path);
        let (serial, serial_end) =
            Port::new(serial_socket, Some(RotatingFile::open(&log_path)?), files)?;
        let (mut channels, mut ends) = (Vec::new(), Vec::new());
        for channel in &config.channels {
            if channel.connection == Connection::Socket {
                let listener = scaffold.listen(&channel.path).context(channel.place.clone())?;
                let (port, end) = Port::new(listener, None, files)?;
                channels.push((port, channel.path.clone()));
                ends.push(end);
            } else {
                scaffold.will_create(&channel.path);
                ends.push(Console { output: files.add(open_file(channel)?), input: None });
            }
        }
        Ok((Self { serial, channels }, (serial_end, ends)))
    }

    fn ports(&self) -> impl Iterator<Item = &Arc<Port>> {
        [&self.serial].into_iter().chain(self.channels.iter().map(|(port, _)| port))
    }

    /// Serves clients from now on. `first` is one for the serial port.
    pub fn accept(&self, first: Option<UnixStream>) {
        first.into_iter().for_each(|client| self.serial.attach(client));
        for port in self.ports().cloned() {
            thread::spawn(move || {
                port.listener.incoming().flatten().for_each(|it| port.attach(it))
            });
        }
    }

    /// Once the device model has ended: logs the guest's last words, and frees the channels' paths.
    pub fn note_end(&self) {
        self.serial.await_output(Duration::MAX);
        self.channels.iter().for_each(|(_, path)| _ = fs::remove_file(path));
    }

    /// Gives each client a moment to take what is left, and hangs up.
    pub fn hang_up(&self) {
        for port in self.ports() {
            port.await_output(LINGER);
            port.relay.close();
        }
    }
}

fn open_file(channel: &Channel) -> Result<File> {
    let path = &channel.path;
    // A FIFO that is also open for reading needs no reader to be there yet.
    let is_fifo = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
    let mut options = File::options();
    options.append(true).create(true).read(is_fifo).custom_flags(libc::O_NOCTTY);
    options.open(path).with_context(|| format!("{}: cannot open {}", channel.place, path.display()))
}
