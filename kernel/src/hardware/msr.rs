//! The MSRs that both vendors' modules deal with.

use x86_64::registers::model_specific::{EferFlags, Msr};

pub const APIC_BASE: u32 = 0x1b;
pub const SPEC_CTRL: u32 = 0x48;
pub const PRED_CMD: u32 = 0x49;
pub const FLUSH_CMD: u32 = 0x10b;
pub const DEBUGCTL: u32 = 0x1d9;
pub const PAT: u32 = 0x277;
pub const PERF_GLOBAL_CTRL: u32 = 0x38f;
pub const XSS: u32 = 0xda0;
pub const EFER: u32 = 0xc000_0080;
pub const GS_BASE: u32 = 0xc000_0101;
pub const TSC_AUX: u32 = 0xc000_0103;

/// STAR, LSTAR, CSTAR, FMASK and KERNEL_GS_BASE.
pub const SYSCALL: [u32; 5] = [0xc000_0081, 0xc000_0082, 0xc000_0083, 0xc000_0084, 0xc000_0102];
/// The three SYSENTER registers, FS_BASE and GS_BASE: both vendors' control blocks hold them.
pub const IN_CONTROL_BLOCK: [u32; 5] = [0x174, 0x175, 0x176, 0xc000_0100, GS_BASE];

pub const PAT_AT_RESET: u64 = 0x0007_0406_0007_0406;

/// Reads an MSR that the CPU is known to have.
pub fn read(msr: u32) -> u64 {
    // SAFETY: none of the MSRs that the hypervisor reads changes by being read.
    unsafe { Msr::new(msr).read() }
}

/// # Safety
///
/// The CPU must have the MSR, and the value must not harm the hypervisor.
pub unsafe fn write(msr: u32, value: u64) {
    // SAFETY: the caller's promise.
    unsafe { Msr::new(msr).write(value) }
}

/// Each of the eight entries must be one of the types 0, 1 and 4 to 7.
pub fn is_valid_pat(value: u64) -> bool {
    value.to_le_bytes().iter().all(|entry| matches!(entry, 0 | 1 | 4..=7))
}

/// What EFER becomes when a vCPU writes `value`, or `None` for #GP. `extra` has the bits, beyond
/// those of every x86-64 CPU, that it may set.
pub fn written_efer(current: u64, value: u64, paging: bool, extra: u64) -> Option<u64> {
    const ENABLE: u64 = EferFlags::LONG_MODE_ENABLE.bits();
    const ACTIVE: u64 = EferFlags::LONG_MODE_ACTIVE.bits();
    let common = EferFlags::SYSTEM_CALL_EXTENSIONS | EferFlags::NO_EXECUTE_ENABLE;
    let known = value & !(common.bits() | ENABLE | ACTIVE | extra) == 0;
    let mode_is_kept = !paging || (current ^ value) & ENABLE == 0;
    (known && mode_is_kept).then_some((value & !ACTIVE) | (current & ACTIVE))
}
