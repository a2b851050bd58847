//! The registers with which a vCPU begins, in each [`StartMode`].

use crate::vendor::StartMode;
use crate::vendor::register::{RAX, RBX, RSI};
use x86_64::registers::control::{Cr0Flags, Cr4Flags, EferFlags};

pub const RFLAGS_AT_RESET: u64 = 2;
pub const DR6_AT_RESET: u64 = 0xffff_0ff0;
pub const DR6_SINGLE_STEP: u64 = 1 << 14;
pub const DR7_AT_RESET: u64 = 0x400;

/// A segment register with its hidden part.
#[derive(Clone, Copy)]
pub struct Segment {
    pub selector: u16,
    pub base: u64,
    pub limit: u32,
    /// Bits 40 to 55 of a descriptor, less the limit: VT-x's format.
    pub rights: u16,
}

impl Segment {
    pub const LONG: u16 = 1 << 13;
    pub const DEFAULT_32: u16 = 1 << 14;
    const PAGE_GRANULAR: u16 = 1 << 15;
    const CODE: u16 = 0x9b;
    const DATA: u16 = 0x93;

    /// A busy task state segment. Nothing uses it before the vCPU loads its own.
    pub const TASK: Self = Self::small(0, 0x8b);
    pub const LOCAL_TABLE: Self = Self::small(0, 0x82);

    const fn small(selector: u16, rights: u16) -> Self {
        Self { selector, base: selector as u64 * 16, limit: 0xffff, rights }
    }

    const fn flat(selector: u16, rights: u16) -> Self {
        Self { selector, base: 0, limit: u32::MAX, rights: rights | Self::PAGE_GRANULAR }
    }
}

/// The width of the code in a segment with these rights.
pub fn code_bits(rights: u16, efer: u64) -> u32 {
    let long_mode = efer & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
    match (long_mode && rights & Segment::LONG != 0, rights & Segment::DEFAULT_32 != 0) {
        (true, _) => 64,
        (false, true) => 32,
        (false, false) => 16,
    }
}

/// The descriptor tables start out empty, so an early exception is a triple fault.
pub struct StartState {
    pub general: [u64; 16],
    pub rip: u64,
    pub cr0: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub efer: u64,
    pub code: Segment,
    pub data: Segment,
}

impl StartState {
    pub fn new(mode: StartMode) -> Self {
        // The selectors are those of Linux's boot protocol.
        let mut state = Self {
            general: [0; 16],
            rip: 0,
            cr0: (Cr0Flags::EXTENSION_TYPE | Cr0Flags::PROTECTED_MODE_ENABLE).bits(),
            cr3: 0,
            cr4: 0,
            efer: 0,
            code: Segment::flat(0x10, Segment::CODE | Segment::DEFAULT_32),
            data: Segment::flat(0x18, Segment::DATA | Segment::DEFAULT_32),
        };
        match mode {
            StartMode::Real { page } => {
                state.cr0 = Cr0Flags::EXTENSION_TYPE.bits();
                state.code = Segment::small(u16::from(page) << 8, Segment::CODE);
                state.data = Segment::small(0, Segment::DATA);
            }
            StartMode::Protected { eip, eax, ebx, esi } => {
                state.rip = eip.into();
                state.general[RAX] = eax.into();
                state.general[RBX] = ebx.into();
                state.general[RSI] = esi.into();
            }
            StartMode::Long { rip, cr3 } => {
                (state.rip, state.cr3) = (rip, cr3);
                state.cr0 |= (Cr0Flags::PAGING | Cr0Flags::NUMERIC_ERROR).bits();
                state.cr4 = Cr4Flags::PHYSICAL_ADDRESS_EXTENSION.bits();
                // ACPI does not promise NX, but Linux loads tables that use it before it sets EFER.
                let long_mode = EferFlags::LONG_MODE_ENABLE | EferFlags::LONG_MODE_ACTIVE;
                state.efer = (long_mode | EferFlags::NO_EXECUTE_ENABLE).bits();
                state.code = Segment::flat(0x10, Segment::CODE | Segment::LONG);
            }
        }
        state
    }
}
