//! The registers that a switch of domains must not carry over, and that the CPU may not switch.
//!
//! The compiler uses none of them in this program, so they change only here.

use core::arch::asm;
use core::array::from_fn;

use x86_64::registers::control::{Cr4, Cr4Flags};
use x86_64::registers::model_specific::Msr;
use x86_64::registers::xcontrol::XCr0;

pub const XCR0_X87: u64 = 0b1;
pub const XCR0_SSE: u64 = 0b11;
pub const XCR0_AVX: u64 = 0b111;

const DR6_RESET: u64 = 0xffff_0ff0;
const DR7_RESET: u64 = 0x400;
const MXCSR_RESET: u32 = 0x1f80;

/// SYSENTER_CS, _ESP and _EIP; STAR, LSTAR, CSTAR and SFMASK; the FS, GS and kernel GS bases;
/// and TSC_AUX.
const MSRS: [u32; 11] = [
    0x174,
    0x175,
    0x176,
    0xc000_0081,
    0xc000_0082,
    0xc000_0083,
    0xc000_0084,
    0xc000_0100,
    0xc000_0101,
    0xc000_0102,
    0xc000_0103,
];

pub fn set_xcr0(features: u64) {
    // SAFETY: it only makes more instructions legal.
    unsafe {
        Cr4::update(|flags| *flags |= Cr4Flags::OSFXSR | Cr4Flags::OSXSAVE);
        XCr0::write_raw(features);
    }
}

/// XCR0, which is left as it is.
pub fn xcr0() -> u64 {
    // SAFETY: as above.
    unsafe { Cr4::update(|flags| *flags |= Cr4Flags::OSXSAVE) };
    XCr0::read_raw()
}

/// A group of registers.
pub trait Registers: PartialEq + core::fmt::Debug {
    /// Values that differ for each small `owner`. For 0 they are those of a reset CPU.
    fn of(owner: u64) -> Self;
    fn read() -> Self;
    fn write(&self);
}

#[derive(Debug, PartialEq)]
pub struct Vector {
    ymm: [[u64; 4]; 16],
    /// The x87 registers, as MMX sees them.
    mm: [u64; 8],
    mxcsr: u32,
}

impl Registers for Vector {
    fn of(owner: u64) -> Self {
        Self {
            ymm: from_fn(|n| from_fn(|lane| owner * (0x100 + 4 * n + lane) as u64)),
            mm: from_fn(|n| owner * (0x200 + n) as u64),
            mxcsr: MXCSR_RESET | owner as u32,
        }
    }

    fn read() -> Self {
        set_xcr0(XCR0_AVX);
        let mut state = Self::of(9);
        // SAFETY: the stores stay inside `state`.
        unsafe {
            asm!(
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
                r"vmovdqu [{ymm} + 32 * \n], ymm\n",
                ".endr",
                ".irp n, 0,1,2,3,4,5,6,7",
                r"movq [{mm} + 8 * \n], mm\n",
                ".endr",
                "stmxcsr [{mxcsr}]",
                ymm = in(reg) &mut state.ymm, mm = in(reg) &mut state.mm,
                mxcsr = in(reg) &mut state.mxcsr,
            );
        }
        state
    }

    fn write(&self) {
        set_xcr0(XCR0_AVX);
        // SAFETY: compiled code uses none of these registers.
        unsafe {
            asm!(
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
                r"vmovdqu ymm\n, [{ymm} + 32 * \n]",
                ".endr",
                ".irp n, 0,1,2,3,4,5,6,7",
                r"movq mm\n, [{mm} + 8 * \n]",
                ".endr",
                "ldmxcsr [{mxcsr}]",
                ymm = in(reg) &self.ymm, mm = in(reg) &self.mm, mxcsr = in(reg) &self.mxcsr,
            );
        }
    }
}

/// DR0 to DR3, DR6 and DR7.
#[derive(Debug, PartialEq)]
pub struct Debug([u64; 6]);

impl Registers for Debug {
    fn of(owner: u64) -> Self {
        // The owner shows in DR7 as the kind of the first breakpoint, which is not enabled.
        let (status, control) = (DR6_RESET | owner, DR7_RESET | owner << 16);
        Self([owner << 12, owner << 16, owner << 20, owner << 36, status, control])
    }

    fn read() -> Self {
        let mut dr = [0; 6];
        // SAFETY: it only reads.
        unsafe {
            asm!(
                "mov {}, dr0", "mov {}, dr1", "mov {}, dr2", "mov {}, dr3", "mov {}, dr6",
                "mov {}, dr7",
                out(reg) dr[0], out(reg) dr[1], out(reg) dr[2], out(reg) dr[3], out(reg) dr[4],
                out(reg) dr[5],
            );
        }
        Self(dr)
    }

    fn write(&self) {
        let dr = self.0;
        // SAFETY: no breakpoint is enabled.
        unsafe {
            asm!(
                "mov dr0, {}", "mov dr1, {}", "mov dr2, {}", "mov dr3, {}", "mov dr6, {}",
                "mov dr7, {}",
                in(reg) dr[0], in(reg) dr[1], in(reg) dr[2], in(reg) dr[3], in(reg) dr[4],
                in(reg) dr[5],
            );
        }
    }
}

/// CR2, the address of the last page fault.
#[derive(Debug, PartialEq)]
pub struct FaultAddress(u64);

impl Registers for FaultAddress {
    fn of(owner: u64) -> Self {
        Self(owner * 0x1_0000_1001)
    }

    fn read() -> Self {
        Self(x86_64::registers::control::Cr2::read_raw())
    }

    fn write(&self) {
        // SAFETY: the CPU itself never reads it.
        unsafe { asm!("mov cr2, {}", in(reg) self.0) }
    }
}

/// The [`MSRS`].
#[derive(Debug, PartialEq)]
pub struct SystemCall([u64; MSRS.len()]);

impl Registers for SystemCall {
    fn of(owner: u64) -> Self {
        Self(from_fn(|n| owner * (0x100 + 8 * n) as u64))
    }

    fn read() -> Self {
        // SAFETY: it only reads.
        Self(MSRS.map(|msr| unsafe { Msr::new(msr).read() }))
    }

    fn write(&self) {
        for (msr, value) in MSRS.into_iter().zip(self.0) {
            // SAFETY: the program makes no system calls, and uses neither FS nor GS.
            unsafe { Msr::new(msr).write(value) }
        }
    }
}
