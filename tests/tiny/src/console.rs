//! Text output: to the serial port in dom0, and by way of dom0 in a guest.

use core::fmt;

use x86_64::instructions::port::Port;

use crate::{guest, hypercall};

const COM1_DATA: u16 = 0x3f8;
const COM1_LINE_STATUS: u16 = COM1_DATA + 5;
const TRANSMITTER_READY: u8 = 1 << 5;

macro_rules! println {
    ($($argument:tt)*) => {
        $crate::console::print(format_args!("{}\n", format_args!($($argument)*)))
    };
}

/// Sends a byte to the serial port, which the hypervisor has set up for its log.
pub fn transmit(byte: u8) {
    // SAFETY: a 16550 cannot reach memory.
    unsafe {
        while Port::<u8>::new(COM1_LINE_STATUS).read() & TRANSMITTER_READY == 0 {}
        Port::new(COM1_DATA).write(byte);
    }
}

pub fn print(text: fmt::Arguments) {
    struct Console(fn(u8));

    impl fmt::Write for Console {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            text.bytes().for_each(self.0);
            Ok(())
        }
    }

    let mut console = Console(if hypercall::is_dom0() { transmit } else { guest::print_byte });
    let _ = fmt::write(&mut console, text);
}
