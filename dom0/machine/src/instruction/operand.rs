//! Reads and writes a general register by the name that an instruction gives it.

use guest_abi::vcpu::Registers;
use iced_x86::Register;

/// A register's index, shift and mask, if it is a general one.
fn locate(register: Register) -> Option<(usize, u32, u64)> {
    use Register::*;
    let from = |first: Register| register as usize - first as usize;
    let within = |first, last| (first..=last).contains(&register);
    Some(if within(AL, BL) {
        (from(AL), 0, 0xff)
    } else if within(AH, BH) {
        (from(AH), 8, 0xff)
    } else if within(SPL, R15L) {
        (4 + from(SPL), 0, 0xff)
    } else if within(AX, R15W) {
        (from(AX), 0, 0xffff)
    } else if within(EAX, R15D) {
        (from(EAX), 0, 0xffff_ffff)
    } else if within(RAX, R15) {
        (from(RAX), 0, u64::MAX)
    } else {
        return Option::None;
    })
}

pub fn is_general(register: Register) -> bool {
    locate(register).is_some()
}

pub fn get(registers: &Registers, register: Register) -> Option<u64> {
    let (index, shift, mask) = locate(register)?;
    Some(registers.general[index] >> shift & mask)
}

pub fn set(registers: &mut Registers, register: Register, value: u64) -> Option<()> {
    let (index, shift, mask) = locate(register)?;
    // Writing 32 bits clears the upper half. Writing fewer keeps the rest.
    let kept = if mask > 0xffff { 0 } else { registers.general[index] & !(mask << shift) };
    registers.general[index] = kept | (value & mask) << shift;
    Some(())
}
