//! AMD-V with nested paging: AMD APM, volume 2, chapter 15.

mod processor;
mod vmcb;

use super::context::Switching;
use super::page::Page;
use super::{RAM, ThisCpu, cpuid, has_bit, msr};
use crate::frames::Pool;
use crate::memory_types::MemoryTypes;
use crate::nested_table::{LeafBits, PageSize};
use crate::vendor::{Processor, Role, Vendor};
use crate::{CpuId, MachineFrame};
use alloc::boxed::Box;
use core::arch::x86_64::CpuidResult;
use core::ops::Range;
use guest_abi::{Error, PAGE_SIZE};
use x86_64::registers::model_specific::{Efer, EferFlags};

const MSR_VM_CR: u32 = 0xc001_0114;
const MSR_HOST_SAVE_AREA: u32 = 0xc001_0117;
const VM_CR_DISABLED: u32 = 4;
const CPUID_SVM: u32 = 2;
const CPUID_SKINIT: u32 = 12;
const EFER_AUTOMATIC_IBRS: u64 = 1 << 21;

/// Accessed and dirty, so that the CPU need not set them. Memory types come from the MTRRs.
const LEAF_BITS: LeafBits = LeafBits(0b11 << 5);

pub fn is_offered() -> bool {
    has_bit(cpuid(0x8000_0001, 0).ecx, CPUID_SVM)
}

pub struct Svm {
    switching: Switching,
    memory_types: MemoryTypes,
    bitmaps: Box<Bitmaps>,
    saves_next_rip: bool,
    flushes_by_asid: bool,
}

/// A set bit makes an access exit.
#[repr(C, align(4096))]
struct Bitmaps {
    guest_ports: [u8; 0x3000],
    guest_msrs: [u8; 0x2000],
    dom0_msrs: [u8; 0x2000],
}

impl Svm {
    pub fn new() -> Result<Self, &'static str> {
        let features = cpuid(0x8000_000a, 0).edx;
        if has_bit(msr::read(MSR_VM_CR), VM_CR_DISABLED) {
            return Err("AMD-V is turned off in the firmware's settings");
        }
        if !has_bit(features, 0) {
            return Err("this CPU has AMD-V but no nested paging (NPT)");
        }
        // Its branch and bus-lock traps are dom0's, and would go off in a guest.
        let switching = Switching::detect(&ThisCpu, &[msr::DEBUGCTL])?;
        let mut bitmaps =
            Box::new(Bitmaps { guest_ports: [!0; _], guest_msrs: [!0; _], dom0_msrs: [0; _] });
        switching
            .guest_msrs()
            .for_each(|number| set_msr_exits(&mut bitmaps.guest_msrs, number, false));
        for number in [msr::EFER, msr::PAT, MSR_VM_CR, MSR_HOST_SAVE_AREA] {
            set_msr_exits(&mut bitmaps.dom0_msrs, number, true);
        }
        Ok(Self {
            switching,
            memory_types: MemoryTypes::read(&ThisCpu),
            bitmaps,
            saves_next_rip: has_bit(features, 3),
            flushes_by_asid: has_bit(features, 6),
        })
    }

    /// The machine addresses of the port and MSR bitmaps.
    fn bitmaps(&self, role: Role) -> (u64, u64) {
        let msrs = match role {
            Role::Dom0 => &self.bitmaps.dom0_msrs,
            Role::Guest => &self.bitmaps.guest_msrs,
        };
        (RAM.address_of(self.bitmaps.guest_ports.as_ptr()), RAM.address_of(msrs.as_ptr()))
    }
}

/// The bitmap has a read bit and a write bit for each MSR in three ranges of 8,192.
fn set_msr_exits(bitmap: &mut [u8; 0x2000], number: u32, exits: bool) {
    let range = [0, 0xc000_0000, 0xc001_0000].iter().position(|&first| first == number & !0x1fff);
    let index = range.expect("the bitmap covers the MSR") * 0x2000 + (number & 0x1fff) as usize;
    let (byte, bits) = (&mut bitmap[index / 4], 0b11 << (index % 4 * 2));
    *byte = if exits { *byte | bits } else { *byte & !bits };
}

impl Vendor for Svm {
    fn name(&self) -> &'static str {
        "AMD-V with NPT"
    }

    fn abi_number(&self) -> u32 {
        guest_abi::control::VENDOR_AMD
    }

    fn cpuid_flags(&self) -> u32 {
        guest_abi::CPUID_FLAG_VMMCALL
    }

    fn hide_features(&self, leaf: u32, _subleaf: u32, result: &mut CpuidResult) {
        match leaf {
            0x8000_0001 => result.ecx &= !((1 << CPUID_SVM) | (1 << CPUID_SKINIT)),
            // SVM's own features, and memory encryption.
            0x8000_000a | 0x8000_001f => *result = CpuidResult { eax: 0, ebx: 0, ecx: 0, edx: 0 },
            // INVLPGB works inside a vCPU only if the VMCB turns it on.
            0x8000_0008 => result.ebx &= !(1 << 3),
            _ => {}
        }
    }

    fn guest_leaf_bits(&self) -> LeafBits {
        LEAF_BITS
    }

    fn guest_page_size(&self) -> PageSize {
        PageSize::Large
    }

    fn dom0_leaf_bits(&self, page: Range<u64>) -> Option<LeafBits> {
        let huge = page.end - page.start == PageSize::Huge.frames() * PAGE_SIZE;
        let possible = !huge || has_bit(cpuid(0x8000_0001, 0).edx, 26);
        self.memory_types.of_page(page).filter(|_| possible).map(|_| LEAF_BITS)
    }

    fn enable(&self, _cpu: CpuId, pool: &'static Pool) -> Result<(), &'static str> {
        let host_save_area = Page::<u8>::new(pool).map_err(|_| "too little memory")?;
        self.switching.enable();
        let ibrs = if self.switching.flaws.has_automatic_ibrs { EFER_AUTOMATIC_IBRS } else { 0 };
        // SAFETY: the CPU has SVM, and the save area is never freed. From `clgi` on, only a
        // running vCPU lets interrupts in; RFLAGS.IF then says whether they end a guest's run.
        unsafe {
            Efer::write_raw(
                Efer::read_raw() | EferFlags::SECURE_VIRTUAL_MACHINE_ENABLE.bits() | ibrs,
            );
            msr::write(MSR_HOST_SAVE_AREA, host_save_area.address());
            core::arch::asm!("clgi", "sti", options(nostack));
        }
        core::mem::forget(host_save_area);
        Ok(())
    }

    unsafe fn new_processor(
        &'static self,
        role: Role,
        root: MachineFrame,
        pool: &'static Pool,
    ) -> Result<Box<dyn Processor>, Error> {
        Ok(Box::new(processor::SvmProcessor::new(self, role, root, pool)?))
    }
}
