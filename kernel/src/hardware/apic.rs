//! Sends interrupts through the real local APIC. dom0 owns it, and may have it in either mode.
//!
//! dom0 makes no hypercall between its own two writes to the command register, so borrowing
//! that register is safe.

use super::{RAM, cpuid, has_bit, msr};
use crate::{CpuId, MAX_CPUS};
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

const BASE_X2APIC_MODE: u32 = 10;
const BASE_ADDRESS: u64 = 0x000f_ffff_ffff_f000;
const MSR_COMMAND: u32 = 0x830;
const COMMAND_LOW: u64 = 0x300;
const COMMAND_HIGH: u64 = 0x310;
const COMMAND_PENDING: u32 = 12;
const COMMAND_INIT: u32 = 5 << 8;
const COMMAND_STARTUP: u32 = 6 << 8;
const COMMAND_ASSERT: u32 = 1 << 14;

static APIC_IDS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; _];

/// The calling CPU's APIC id.
pub fn own_id() -> u32 {
    let topology = cpuid(0xb, 0);
    if topology.ebx != 0 { topology.edx } else { cpuid(1, 0).ebx >> 24 }
}

/// Notes that the calling CPU is `cpu`.
pub fn register(cpu: CpuId) {
    APIC_IDS[cpu.0].store(own_id(), SeqCst);
}

pub(super) fn send_interrupt(cpu: CpuId, vector: u8) {
    // SAFETY: a fixed interrupt only makes dom0 run its handler.
    unsafe { send(APIC_IDS[cpu.0].load(SeqCst), vector.into()) }
}

/// Outside x2APIC mode an id has eight bits, and the last one means every CPU.
pub fn can_reach(apic_id: u32) -> bool {
    apic_id < 0xff || has_bit(msr::read(msr::APIC_BASE), BASE_X2APIC_MODE)
}

/// Makes a CPU stop, and wait for [`send_startup`].
///
/// # Safety
///
/// That CPU must not be running the hypervisor.
pub unsafe fn send_init(apic_id: u32) {
    // SAFETY: the caller's promise.
    unsafe { send(apic_id, COMMAND_INIT) }
}

/// Starts a waiting CPU in real mode, at the start of `page`.
///
/// # Safety
///
/// The code there runs with all rights.
pub unsafe fn send_startup(apic_id: u32, page: u8) {
    // SAFETY: the caller's promise.
    unsafe { send(apic_id, COMMAND_STARTUP | u32::from(page)) }
}

/// # Safety
///
/// `command` must not reset a CPU that is running.
unsafe fn send(apic_id: u32, command: u32) {
    let base = msr::read(msr::APIC_BASE);
    let command = command | COMMAND_ASSERT;
    // SAFETY: these are the APIC's registers, in its present mode. The write to the MSR is not
    // serializing, so the fences make earlier stores visible before the interrupt is.
    unsafe {
        if has_bit(base, BASE_X2APIC_MODE) {
            core::arch::asm!("mfence", "lfence", options(nostack, preserves_flags));
            return msr::write(MSR_COMMAND, (u64::from(apic_id) << 32) | u64::from(command));
        }
        let register = |offset| RAM.pointer((base & BASE_ADDRESS) + offset).cast::<u32>();
        while has_bit(register(COMMAND_LOW).read_volatile(), COMMAND_PENDING) {
            core::hint::spin_loop();
        }
        register(COMMAND_HIGH).write_volatile(apic_id << 24);
        register(COMMAND_LOW).write_volatile(command);
    }
}
