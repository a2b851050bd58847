//! Everything that speaks to the real CPU. Host tests compile it but never call it.

#[macro_use]
mod world_switch;

pub mod apic;
mod context;
mod event;
pub mod exceptions;
mod flaws;
pub mod heap;
mod msr;
mod page;
pub mod serial;
mod start_state;
mod svm;
mod vmx;

use crate::CpuId;
use crate::ram::Ram;
use crate::vendor::{Host, Vendor};
use alloc::boxed::Box;
use core::arch::x86_64::{__cpuid_count, _rdtsc, CpuidResult};
use x86_64::instructions::random::RdRand;

/// Where the boot code maps all of machine memory. The first 4 GiB, and with them the
/// hypervisor's image, are also mapped one to one.
pub const DIRECT_MAP: usize = 0xffff_8000_0000_0000;

/// Machine memory, through the direct map.
// SAFETY: the boot code makes that mapping before any Rust runs, and only ever extends it.
pub const RAM: Ram = unsafe { Ram::new(DIRECT_MAP) };

/// The selectors in the boot code's descriptor table.
pub const CODE_SELECTOR: u16 = 0x08;
pub const DATA_SELECTOR: u16 = 0x10;

/// The CPU that calls.
pub struct ThisCpu;

impl Host for ThisCpu {
    fn cpuid(&self, leaf: u32, subleaf: u32) -> CpuidResult {
        #[allow(unused_unsafe, reason = "older compilers need it")]
        // SAFETY: every x86-64 CPU has the instruction, and it changes nothing.
        let ask = |leaf, subleaf| unsafe { __cpuid_count(leaf, subleaf) };
        // Intel's CPUs would answer with their last leaf.
        match leaf <= ask(leaf & 0x8000_0000, 0).eax {
            true => ask(leaf, subleaf),
            false => CpuidResult { eax: 0, ebx: 0, ecx: 0, edx: 0 },
        }
    }

    fn tsc(&self) -> u64 {
        // SAFETY: every x86-64 CPU has the instruction, and it changes nothing.
        unsafe { _rdtsc() }
    }

    fn random(&self) -> Option<u64> {
        RdRand::new()?.get_u64()
    }

    fn read_msr(&self, msr: u32) -> Option<u64> {
        exceptions::try_read_msr(msr)
    }

    unsafe fn write_msr(&self, msr: u32, value: u64) -> Option<()> {
        // SAFETY: the caller vouches for the value.
        unsafe { exceptions::try_write_msr(msr, value) }
    }

    fn set_xcr0(&self, value: u64) -> Option<()> {
        exceptions::try_set_xcr0(value)
    }

    fn kick(&self, cpu: CpuId, vector: u8) {
        apic::send_interrupt(cpu, vector);
    }
}

fn cpuid(leaf: u32, subleaf: u32) -> CpuidResult {
    ThisCpu.cpuid(leaf, subleaf)
}

fn has_bit(register: impl Into<u64>, bit: u32) -> bool {
    register.into() & (1 << bit) != 0
}

/// Picks the vendor's module for this machine, or says what the CPU lacks.
pub fn detect_vendor() -> Result<&'static dyn Vendor, &'static str> {
    if svm::is_offered() {
        Ok(Box::leak(Box::new(svm::Svm::new()?)))
    } else if vmx::is_offered() {
        Ok(Box::leak(Box::new(vmx::Vmx::new(&ThisCpu)?)))
    } else {
        Err("this CPU has no hardware virtualization (AMD-V or VT-x), or the firmware hides it")
    }
}

/// Stops the calling CPU for good.
pub fn halt() -> ! {
    loop {
        x86_64::instructions::interrupts::disable();
        x86_64::instructions::hlt();
    }
}

/// Resets the machine: by the chipset's reset register, or else by a triple fault.
pub fn reset() -> ! {
    use x86_64::instructions::{interrupts::int3, port::Port, tables};
    let no_table = tables::DescriptorTablePointer { limit: 0, base: x86_64::VirtAddr::zero() };
    // SAFETY: nothing runs afterwards.
    unsafe {
        Port::<u8>::new(0xcf9).write(6);
        tables::lidt(&no_table);
    }
    int3();
    halt()
}
