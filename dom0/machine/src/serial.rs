//! The 16550 serial port, `ttyS0`.

use std::convert::Infallible;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use vm_superio::Trigger;
use vm_superio::serial::NoEvents;

use crate::doorbell::Doorbell;
use crate::error::Ended;
use crate::guest::Guest;
use crate::ioapic::Ioapic;
use crate::layout::SERIAL_IRQ;

const DATA: u8 = 0;
const MODEM_CONTROL: u8 = 4;

pub struct Serial {
    guest: Arc<Guest>,
    uart: Mutex<vm_superio::Serial<Irq, NoEvents, Box<dyn Write + Send>>>,
    /// Rung when the UART may take more input.
    room: Arc<Doorbell>,
    /// Held while typing, because a doorbell serves one waiter.
    typist: Mutex<()>,
}

struct Irq(Arc<Ioapic>);

impl Trigger for Irq {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        self.0.pulse(SERIAL_IRQ);
        Ok(())
    }
}

impl Serial {
    pub fn new(guest: &Arc<Guest>, ioapic: Arc<Ioapic>, output: Box<dyn Write + Send>) -> Self {
        let uart = Mutex::new(vm_superio::Serial::new(Irq(ioapic), output));
        Self { guest: guest.clone(), uart, room: guest.doorbell(), typist: Mutex::default() }
    }

    pub fn read(&self, offset: u8) -> u8 {
        let value = self.uart.lock().unwrap().read(offset);
        if offset == DATA {
            self.room.ring();
        }
        value
    }

    pub fn write(&self, offset: u8, value: u8) {
        // Output that cannot be written is lost, as on a line with nothing at its other end.
        _ = self.uart.lock().unwrap().write(offset, value);
        // The UART takes no input in loopback mode, which this may have ended.
        if offset == MODEM_CONTROL {
            self.room.ring();
        }
    }

    pub fn input(self: Arc<Self>) -> Box<dyn Write + Send> {
        Box::new(Input(self))
    }
}

struct Input(Arc<Serial>);

impl Write for Input {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let serial = &self.0;
        let _turn = serial.typist.lock().unwrap();
        while !serial.guest.has_ended() {
            let taken = serial.uart.lock().unwrap().enqueue_raw_bytes(bytes).unwrap_or(0);
            if taken > 0 || bytes.is_empty() {
                return Ok(taken);
            }
            serial.room.wait()?;
        }
        Err(Ended.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
