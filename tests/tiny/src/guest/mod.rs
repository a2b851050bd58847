//! A guest's life, and the ports through which it talks to dom0.

pub mod fs;
pub mod second_vcpu;

use x86_64::instructions::port::{Port, PortWrite};

use crate::cpu::apic;

pub const PORT_TEXT: u16 = 0x500;
pub const PORT_PAUSE: u16 = 0x504;
pub const PORT_FINISHED: u16 = 0x508;
pub const PORT_FAILED: u16 = 0x50c;

/// Runs the function that dom0 named.
pub fn start(program: u32) -> ! {
    // SAFETY: dom0 took the address from a `fn()` in its copy of this image.
    let program = unsafe { core::mem::transmute::<usize, fn()>(program as usize) };
    apic::enable();
    program();
    loop {
        write_port(PORT_FINISHED, 0u8);
    }
}

pub fn fail() -> ! {
    loop {
        write_port(PORT_FAILED, 0u8);
    }
}

pub fn print_byte(byte: u8) {
    write_port(PORT_TEXT, byte);
}

/// Lets dom0's side of the test go on.
pub fn pause() {
    report(0);
}

/// Pauses, with a number for dom0.
pub fn report(value: u32) {
    write_port(PORT_PAUSE, value);
}

pub fn write_port<T: PortWrite>(port: u16, value: T) {
    // SAFETY: a guest's ports lead only to dom0's side of the test.
    unsafe { Port::new(port).write(value) }
}
