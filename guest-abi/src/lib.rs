//! Holdfast's hypercall interface. `docs/hypercalls.md` is its manual.
//!
//! A hypercall is `vmmcall` (AMD) or `vmcall` (Intel), executed in ring 0 of 64-bit mode:
//!
//! | register | holds |
//! | --- | --- |
//! | `rax` | the call, `CALL_*`; afterwards the result: zero or more, or a negated [`Error`] |
//! | `rdi` | the operation: `LOG_OP_*` or `CONTROL_*` |
//! | `rsi` | the physical address, in the caller's memory, of the operation's struct |
//! | `rdx` | the size of that struct |
//!
//! No other register changes. From user mode the instruction raises #UD. Fields named
//! `reserved` and unknown flags must be zero, so that later versions can give them a meaning.

#![no_std]
#![forbid(unsafe_code)]

#[macro_use]
mod c_header;
pub mod control;
mod error;
pub mod journal;
pub mod readout;
pub mod vcpu;

pub use c_header::write_c_header;
pub use error::Error;

constants! {
    /// Raised when an operation, flag or struct size is added. Nothing is ever taken away.
    ABI_VERSION: u32 = 5;
    /// The version that has all that a guest uses. Asking for no more, it runs on older hosts.
    GUEST_ABI_VERSION: u32 = 1;
    /// The version that brought dom0's log, and with it `INIT_FLUSHES`.
    LOG_ABI_VERSION: u32 = 4;
    /// The version that brought `CONTROL_READ_JOURNAL` and `WATCH_KEEP_CHANGES`.
    READOUT_ABI_VERSION: u32 = 5;
    /// The version that has all that dom0's driver uses.
    DRIVER_ABI_VERSION: u32 = 2;
    /// The size of a frame, and of a journalled block.
    PAGE_SIZE: u64 = 4096;

    /// The first CPUID leaf that may hold [`SIGNATURE`]. The leaf after the one that does
    /// has [`ABI_VERSION`] in `eax`, `CPUID_FLAG_*` in `ebx` and the caller's domain in `ecx`.
    CPUID_FIRST_BASE: u32 = 0x4000_0000;
    /// The distance between the leaves that may hold [`SIGNATURE`].
    CPUID_BASE_STEP: u32 = 0x100;
    /// The caller is dom0.
    CPUID_FLAG_DOM0: u32 = 1;
    /// The hypercall instruction is `vmmcall`, not `vmcall`.
    CPUID_FLAG_VMMCALL: u32 = 2;

    /// Returns [`ABI_VERSION`], and does nothing else.
    CALL_VERSION: u64 = 0x4846_0000;
    /// The five `LOG_OP_*` operations of [`journal`].
    CALL_VM_JOURNAL: u64 = 0x4846_0001;
    /// The `CONTROL_*` operations of [`control`], for dom0 alone.
    CALL_CONTROL: u64 = 0x4846_0002;

    /// A guest's RAM starts at 0 and runs up to here. Devices lie above.
    GUEST_LOW_RAM_END: u64 = 0xc000_0000;
    /// RAM that does not fit below [`GUEST_LOW_RAM_END`] goes on from here.
    GUEST_HIGH_RAM_START: u64 = 0x1_0000_0000;
}

/// What CPUID returns in `ebx`, `ecx` and `edx` at Holdfast's base leaf.
pub const SIGNATURE: &[u8; 12] = b"HoldfastVMM\0";
