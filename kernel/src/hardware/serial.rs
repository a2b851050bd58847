//! The log: a ring for dom0 to read, and the hypervisor's only driver, a serial port.

use crate::log_ring::LOG;
use core::fmt::{self, Write};
use log::{Level, LevelFilter, Log, Metadata, Record};
use spin::Mutex;
use uart_16550::SerialPort;

static PORT: Mutex<Option<SerialPort>> = Mutex::new(None);

/// Starts the log, or changes its settings.
///
/// # Safety
///
/// `port` must be the I/O address of a 16550, or of nothing.
pub unsafe fn start_log(port: Option<u16>, level: LevelFilter) {
    *PORT.lock() = port.map(|port| {
        // SAFETY: the caller's promise.
        let mut serial = unsafe { SerialPort::new(port) };
        serial.init();
        // The crate sets 38,400 baud and turns interrupts on. Consoles expect 115,200 baud, and
        // nobody would take the interrupts.
        for (register, value) in [(3, 0x80), (0, 1), (1, 0), (3, 0x03), (1, 0)] {
            // SAFETY: these are the 16550's line control, divisor and interrupt registers.
            unsafe { x86_64::instructions::port::Port::<u8>::new(port + register).write(value) };
        }
        serial
    });
    // This fails only if the logger is set already.
    let _ = log::set_logger(&Logger);
    log::set_max_level(level);
}

/// Reports why the hypervisor cannot go on, and halts. It waits for no lock, since the caller
/// may hold any.
pub fn fatal(reason: fmt::Arguments<'_>) -> ! {
    if let Some(port) = (0..1_000_000).find_map(|_| PORT.try_lock()).as_deref_mut() {
        write_line(port, format_args!("fatal: {reason}"));
    }
    super::halt()
}

fn write_line(port: &mut Option<SerialPort>, line: fmt::Arguments<'_>) {
    if let Some(port) = port {
        // Writing to the port cannot fail.
        let _ = write!(port, "holdfast: {line}\r\n");
    }
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let prefix = if record.level() <= Level::Warn { "warning: " } else { "" };
        // Writing to the ring cannot fail.
        let _ = writeln!(LOG.lock(), "{prefix}{}", record.args());
        write_line(&mut PORT.lock(), format_args!("{prefix}{}", record.args()));
    }

    fn flush(&self) {}
}
