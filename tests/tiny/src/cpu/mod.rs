//! The processor, as dom0 and guests alike use it.

#[macro_use]
pub mod traps;
pub mod apic;
pub mod state;

use core::arch::x86_64::{__cpuid_count, _rdtsc, CpuidResult};
use core::arch::{asm, global_asm};

global_asm!(
    include_str!("entry.s"),
    main = sym crate::main,
    second_main = sym crate::guest::second_vcpu::main,
    woken_main = sym crate::dom0::other_cpu::main,
    trap = sym traps::handle,
    options(att_syntax),
);

#[allow(unused_unsafe, reason = "the intrinsic is safe only in later versions of Rust")]
pub fn cpuid(leaf: u32) -> CpuidResult {
    // SAFETY: every 64-bit CPU has the instruction.
    unsafe { __cpuid_count(leaf, 0) }
}

/// The TSC, in which the tests count all time.
pub fn now() -> u64 {
    // SAFETY: it only reads the counter.
    unsafe { _rdtsc() }
}

pub fn spin_until(time: u64) {
    while now() < time {}
}

/// Takes the interrupts that are pending. At all other times they are off.
pub fn let_interrupts_in() {
    // SAFETY: the handlers preserve every register.
    unsafe { asm!("sti", "nop", "nop", "cli") }
}

/// Sleeps until an interrupt has been taken.
pub fn halt() {
    // SAFETY: as above.
    unsafe { asm!("sti", "hlt", "cli") }
}

/// Forgets the stack, and runs `next` on an empty one.
pub fn restart(next: extern "C" fn() -> !) -> ! {
    // SAFETY: nothing on the old stack is used again.
    unsafe { asm!("lea rsp, [rip + stack_top]", "call {}", in(reg) next, options(noreturn)) }
}
