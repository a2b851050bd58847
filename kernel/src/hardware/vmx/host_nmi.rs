//! Carries the machine's NMIs to dom0.
//!
//! VT-x cannot hold an NMI off while the hypervisor runs, and one that ends a vCPU's run is used
//! up by that. So each CPU has a flag, at the base of GS, that says that dom0 is owed one.

use super::controls::Primary;
use super::vmcs::PRIMARY_CONTROLS;
use crate::{CpuId, MAX_CPUS};
use core::arch::{asm, naked_asm};
use core::sync::atomic::AtomicBool;

static OWED: [AtomicBool; MAX_CPUS] = [const { AtomicBool::new(false) }; _];

pub fn owed(cpu: CpuId) -> &'static AtomicBool {
    &OWED[cpu.0]
}

/// Runs the handler for an NMI that has ended a vCPU's run. Its `iret` lets the next one in, which
/// Bochs 2.7 does not do at the next entry.
pub fn take() {
    // SAFETY: the handler is installed before any vCPU runs, and preserves every register.
    unsafe { asm!("int 2") }
}

/// Sets the flag. The hypervisor may be past its last look at it, so this also asks for an exit
/// as soon as the current vCPU, if there is one, could take an NMI.
///
/// # Safety
///
/// It is an interrupt handler, for a CPU that has VMX on and its flag at the base of GS.
#[unsafe(naked)]
pub unsafe extern "sysv64" fn handler() {
    naked_asm!(
        "push rax; push rcx",
        "mov byte ptr gs:[0], 1",
        "mov ecx, {controls}",
        "vmread rax, rcx",
        "jbe 2f",
        "or eax, {window}",
        "vmwrite rcx, rax",
        "2: pop rcx; pop rax",
        "iretq",
        controls = const PRIMARY_CONTROLS.encoding(),
        window = const Primary::NMI_WINDOW.bits(),
    )
}
