//! Finds the hypervisor, and calls it with the instruction that it asks for.

use core::arch::asm;
use core::arch::x86_64::CpuidResult;

use guest_abi::*;

use crate::cpu::{self, cpuid};

/// The leaf after the one with Holdfast's signature.
pub fn information_leaf() -> Option<CpuidResult> {
    let mut bases = (0..16).map(|step| CPUID_FIRST_BASE + step * CPUID_BASE_STEP);
    let base = bases.find(|&base| {
        let CpuidResult { ebx, ecx, edx, .. } = cpuid(base);
        [ebx, ecx, edx].map(u32::to_le_bytes).as_flattened() == SIGNATURE
    })?;
    Some(cpuid(base + 1))
}

/// `CPUID_FLAG_*`, kept because each CPUID is an exit.
fn flags() -> u32 {
    use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
    const KNOWN: u32 = 1 << 31;
    static FLAGS: AtomicU32 = AtomicU32::new(0);
    if FLAGS.load(Relaxed) == 0 {
        FLAGS.store(information_leaf().map_or(CPUID_FLAG_DOM0, |leaf| leaf.ebx) | KNOWN, Relaxed);
    }
    FLAGS.load(Relaxed)
}

/// Also true with no hypervisor at all, so that this failure reaches the serial port.
pub fn is_dom0() -> bool {
    flags() & CPUID_FLAG_DOM0 != 0
}

pub fn uses_vmmcall() -> bool {
    flags() & CPUID_FLAG_VMMCALL != 0
}

/// # Safety
///
/// The hypervisor may write `size` bytes at `address`, and wherever those bytes point.
pub unsafe fn raw(call: u64, operation: u64, address: u64, size: usize) -> Result<u64, Error> {
    let result: i64;
    macro_rules! call_with {
        ($instruction:literal) => {
            asm!($instruction, inout("rax") call => result, in("rdi") operation,
                 in("rsi") address, in("rdx") size)
        };
    }
    // SAFETY: the caller answers for memory, and no register but `rax` changes.
    unsafe { if uses_vmmcall() { call_with!("vmmcall") } else { call_with!("vmcall") } }
    Error::check(result)
}

/// Makes a call with one of the interface's structs, as many times as it takes.
pub fn call<T: Copy>(call: u64, operation: u64, argument: &mut T) -> Result<u64, Error> {
    loop {
        // SAFETY: memory is mapped one to one, any bytes make a valid struct of the interface,
        // and those that tests point at are in `ram`'s scratch space or borrowed for the call.
        match unsafe { raw(call, operation, &raw mut *argument as u64, size_of::<T>()) } {
            Err(Error::Again) => cpu::let_interrupts_in(),
            Err(Error::StaleTlb) => crate::dom0::other_cpu::poke(),
            result => return result,
        }
    }
}

pub fn control<T: Copy>(operation: u64, argument: &mut T) -> Result<u64, Error> {
    call(CALL_CONTROL, operation, argument)
}

pub fn log_op<T: Copy>(operation: u64, argument: &mut T) -> Result<u64, Error> {
    call(CALL_VM_JOURNAL, operation, argument)
}
