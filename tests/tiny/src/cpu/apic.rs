//! The local APIC: dom0's real one in xAPIC mode, or a guest's virtual x2APIC.

use x86_64::registers::model_specific::Msr;

use crate::hypercall;

// Registers, by their offset in the xAPIC's page.
const ID: u32 = 0x20;
pub const TASK_PRIORITY: u32 = 0x80;
pub const END_OF_INTERRUPT: u32 = 0xb0;
const SPURIOUS_VECTOR: u32 = 0xf0;
const INTERRUPT_COMMAND: u32 = 0x300;
const INTERRUPT_DESTINATION: u32 = 0x310;
pub const TIMER: u32 = 0x320;
pub const LINT0: u32 = 0x350;
pub const INITIAL_COUNT: u32 = 0x380;
pub const CURRENT_COUNT: u32 = 0x390;
pub const DIVIDE: u32 = 0x3e0;
pub const SELF_IPI: u32 = 0x3f0;

pub const MASKED: u64 = 1 << 16;
pub const TIMER_PERIODIC: u64 = 1 << 17;
const TIMER_DEADLINE: u64 = 2 << 17;
pub const DIVIDE_BY_1: u64 = 0b1011;
pub const DIVIDE_BY_128: u64 = 0b1010;
pub const IPI_NMI: u64 = 0x4400;
pub const IPI_INIT: u64 = 0x4500;
pub const IPI_STARTUP: u64 = 0x4600;
const SOFTWARE_ENABLE: u64 = 1 << 8;

/// Also the base of MSI addresses.
pub const XAPIC_BASE: u64 = 0xfee0_0000;
const X2APIC_BASE: u32 = 0x800;
const TSC_DEADLINE: u32 = 0x6e0;

fn xapic(register: u32) -> *mut u32 {
    (XAPIC_BASE + u64::from(register)) as *mut u32
}

fn x2apic(register: u32) -> Msr {
    Msr::new(X2APIC_BASE + register / 16)
}

pub fn read(register: u32) -> u64 {
    // SAFETY: the APIC cannot reach memory.
    unsafe {
        if hypercall::is_dom0() {
            xapic(register).read_volatile().into()
        } else {
            x2apic(register).read()
        }
    }
}

pub fn write(register: u32, value: u64) {
    // SAFETY: the APIC cannot reach memory, and every vector has a handler.
    unsafe {
        if hypercall::is_dom0() {
            xapic(register).write_volatile(value as u32);
        } else {
            x2apic(register).write(value);
        }
    }
}

pub fn enable() {
    write(SPURIOUS_VECTOR, SOFTWARE_ENABLE | 0xff);
    write(DIVIDE, DIVIDE_BY_1);
}

pub fn own_id() -> u64 {
    if hypercall::is_dom0() { read(ID) >> 24 } else { read(ID) }
}

/// `command` is a vector, or `IPI_*`.
pub fn send(id: u64, command: u64) {
    if hypercall::is_dom0() {
        write(INTERRUPT_DESTINATION, id << 24);
    }
    write(INTERRUPT_COMMAND, id << 32 | command);
}

/// Guests only. A `time` of zero stops the timer.
pub fn set_deadline(vector: u8, time: u64) {
    write(TIMER, TIMER_DEADLINE | u64::from(vector));
    // SAFETY: as in `write`.
    unsafe { Msr::new(TSC_DEADLINE).write(time) }
}

/// Guests only. Zero once the timer has fired.
pub fn deadline() -> u64 {
    // SAFETY: as in `read`.
    unsafe { Msr::new(TSC_DEADLINE).read() }
}
