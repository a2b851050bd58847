//! Starts vCPU 1 as an operating system does, with INIT and startup IPIs.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use guest_abi::PAGE_SIZE;

use crate::cpu::{self, apic, traps};
use crate::ram::TRAMPOLINE;

static PROGRAM: AtomicUsize = AtomicUsize::new(0);

/// Has vCPU 1 run `program`, and then sleep between interrupts.
pub fn start(program: fn()) {
    unsafe extern "C" {
        static trampoline: u8;
        static trampoline_end: u8;
    }
    let (start, end) = (&raw const trampoline, &raw const trampoline_end);
    // SAFETY: the source is code in the image, and the destination is scratch space.
    unsafe { start.copy_to(TRAMPOLINE as *mut u8, end.addr() - start.addr()) };
    PROGRAM.store(program as usize, SeqCst);
    apic::send(1, apic::IPI_INIT);
    // The protocol sends two, and a vCPU that is already running must ignore the second.
    (0..2).for_each(|_| apic::send(1, apic::IPI_STARTUP | (TRAMPOLINE / PAGE_SIZE)));
}

pub extern "C" fn main() -> ! {
    traps::install();
    apic::enable();
    // SAFETY: `start` stored a `fn()` there.
    let program = unsafe { core::mem::transmute::<usize, fn()>(PROGRAM.load(SeqCst)) };
    program();
    loop {
        cpu::halt();
    }
}
