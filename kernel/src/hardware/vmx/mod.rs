//! VT-x with EPT: Intel SDM, volume 3, the chapters on the virtual machine extensions.

mod controls;
mod exits;
mod host_nmi;
mod processor;
mod vmcs;

#[cfg(test)]
mod tests;

use super::context::Switching;
use super::page::Page;
use super::{RAM, cpuid, exceptions, has_bit, msr};
use crate::frames::Pool;
use crate::memory_types::{MemoryType, MemoryTypes};
use crate::nested_table::{LeafBits, PageSize};
use crate::vendor::{Host, Processor, Role, Vendor};
use crate::{CpuId, MachineFrame};
use alloc::boxed::Box;
use alloc::vec::Vec;
use controls::{Controls, Secondary};
use core::arch::x86_64::CpuidResult;
use core::ops::Range;
use guest_abi::{Error, PAGE_SIZE};
use vmcs::FlushScope;
use x86_64::registers::control::{Cr4, Cr4Flags};

const MSR_FEATURE_CONTROL: u32 = 0x3a;
const FEATURES_LOCKED: u64 = 1 << 0;
const FEATURE_VMX: u64 = 1 << 2;
const MSR_EPT_CAPABILITIES: u32 = 0x48c;
/// Four levels, write-back tables, 2 MiB pages and INVEPT.
const EPT_NEEDED: u64 = (1 << 6) | (1 << 14) | (1 << 16) | (1 << 20);
const EPT_HUGE_PAGES: u32 = 17;
const EPT_FLUSHES_ONE_TABLE: u32 = 25;
const EPT_IGNORE_PAT: u64 = 1 << 6;
const CPUID_VMX: u32 = 5;

pub fn is_offered() -> bool {
    has_bit(cpuid(1, 0).ecx, CPUID_VMX)
}

/// The firmware sets [`MSR_FEATURE_CONTROL`] on each CPU, so each is checked.
fn check_turned_on(features: u64) -> Result<(), &'static str> {
    match features & (FEATURES_LOCKED | FEATURE_VMX) {
        FEATURES_LOCKED => Err("VT-x is turned off in the firmware's settings"),
        _ => Ok(()),
    }
}

pub struct Vmx {
    revision: u32,
    dom0_controls: Controls,
    guest_controls: Controls,
    switching: Switching,
    memory_types: MemoryTypes,
    /// dom0's, then the guests'.
    msr_bitmaps: Box<[MsrBitmap; 2]>,
    has_huge_pages: bool,
    flush_scope: FlushScope,
}

/// A set bit makes an access exit: reads of two ranges of 8,192 MSRs, then writes.
#[repr(C, align(4096))]
struct MsrBitmap([u8; 4096]);

impl MsrBitmap {
    fn allow(&mut self, number: u32) {
        let range = [0, 0xc000_0000].iter().position(|&first| first == number & !0x1fff);
        let index = range.expect("the bitmap covers the MSR") * 0x2000 + (number & 0x1fff) as usize;
        for half in self.0.chunks_mut(2048) {
            half[index / 8] &= !(1 << (index % 8));
        }
    }
}

impl Vmx {
    pub fn new(host: &dyn Host) -> Result<Self, &'static str> {
        let read = |msr| host.read_msr(msr).unwrap_or(0);
        check_turned_on(read(MSR_FEATURE_CONTROL))?;
        let dom0_controls = Controls::negotiate(host, Role::Dom0)?;
        let ept = read(MSR_EPT_CAPABILITIES);
        if ept & EPT_NEEDED != EPT_NEEDED {
            return Err("this CPU's EPT lacks large pages or INVEPT");
        }
        // dom0's counters stop while a guest runs. Emulators can announce counters and lack the
        // MSR, so CPUID is not asked.
        let counters = host.read_msr(msr::PERF_GLOBAL_CTRL).map(|_| msr::PERF_GLOBAL_CTRL);
        let switched: Vec<u32> = msr::SYSCALL.into_iter().chain(counters).collect();
        let switching = Switching::detect(host, &switched)?;
        let mut msr_bitmaps = Box::new([MsrBitmap([0; _]), MsrBitmap([!0; _])]);
        for number in switching.guest_msrs().chain([msr::EFER, msr::PAT]) {
            msr_bitmaps[1].allow(number);
        }
        Ok(Self {
            revision: read(controls::MSR_BASIC) as u32,
            dom0_controls,
            guest_controls: Controls::negotiate(host, Role::Guest)?,
            switching,
            memory_types: MemoryTypes::read(host),
            msr_bitmaps,
            has_huge_pages: has_bit(ept, EPT_HUGE_PAGES),
            flush_scope: match has_bit(ept, EPT_FLUSHES_ONE_TABLE) {
                true => FlushScope::OneTable,
                false => FlushScope::AllTables,
            },
        })
    }

    /// The controls, and the machine address of the MSR bitmap.
    fn settings(&self, role: Role) -> (Controls, u64) {
        let (controls, bitmap) = match role {
            Role::Dom0 => (self.dom0_controls, &self.msr_bitmaps[0]),
            Role::Guest => (self.guest_controls, &self.msr_bitmaps[1]),
        };
        (controls, RAM.address_of(bitmap.0.as_ptr()))
    }

    /// A frame that the CPU will accept as a VMCS, or as its VMXON region.
    fn new_region(&self, pool: &'static Pool) -> Result<Page<u32>, Error> {
        let mut region = Page::new(pool)?;
        *region = self.revision;
        Ok(region)
    }
}

fn leaf_bits(kind: MemoryType) -> u64 {
    u64::from(kind.0) << 3
}

impl Vendor for Vmx {
    fn name(&self) -> &'static str {
        "VT-x with EPT"
    }

    fn abi_number(&self) -> u32 {
        guest_abi::control::VENDOR_INTEL
    }

    fn cpuid_flags(&self) -> u32 {
        0
    }

    fn hide_features(&self, leaf: u32, subleaf: u32, result: &mut CpuidResult) {
        // These instructions raise #UD in a vCPU unless a control allows them.
        let unless = |control, bit: u32| match self.dom0_controls.secondary.contains(control) {
            true => !0,
            false => !(1 << bit),
        };
        match (leaf, subleaf) {
            // VMX and SMX.
            (1, _) => result.ecx &= !(0b11 << CPUID_VMX),
            (7, 0) => {
                result.ebx &= unless(Secondary::INVPCID, 10);
                result.ecx &= unless(Secondary::USER_WAIT, 5) & unless(Secondary::RDTSCP, 22);
            }
            (0xd, 1) => result.eax &= unless(Secondary::XSAVES, 3),
            (0x8000_0001, _) => result.edx &= unless(Secondary::RDTSCP, 27),
            _ => {}
        }
    }

    /// A guest has no device memory, so its own choice of type is ignored. Otherwise it could
    /// read around the cache, and find a frame as it was before it was zeroed.
    fn guest_leaf_bits(&self) -> LeafBits {
        LeafBits(leaf_bits(MemoryType::WRITE_BACK) | EPT_IGNORE_PAT)
    }

    fn guest_page_size(&self) -> PageSize {
        if self.switching.flaws.itlb_multihit { PageSize::Small } else { PageSize::Large }
    }

    fn dom0_leaf_bits(&self, page: Range<u64>) -> Option<LeafBits> {
        let possible =
            self.has_huge_pages || page.end - page.start < PageSize::Huge.frames() * PAGE_SIZE;
        self.memory_types.of_page(page).filter(|_| possible).map(|kind| LeafBits(leaf_bits(kind)))
    }

    fn enable(&self, cpu: CpuId, pool: &'static Pool) -> Result<(), &'static str> {
        let region = self.new_region(pool).map_err(|_| "too little memory")?;
        self.switching.enable();
        let features = msr::read(MSR_FEATURE_CONTROL);
        check_turned_on(features)?;
        // SAFETY: the CPU has VMX, the region is never freed, and the hypervisor uses GS for
        // nothing but the NMI handler's flag.
        unsafe {
            if features & FEATURES_LOCKED == 0 {
                msr::write(MSR_FEATURE_CONTROL, features | FEATURES_LOCKED | FEATURE_VMX);
            }
            Cr4::update(|flags| flags.insert(Cr4Flags::VIRTUAL_MACHINE_EXTENSIONS));
            if !vmcs::turn_on(region.address()) {
                return Err("this CPU refuses to turn VT-x on");
            }
            msr::write(msr::GS_BASE, host_nmi::owed(cpu).as_ptr() as u64);
            exceptions::install_with_nmi_handler(host_nmi::handler);
        }
        core::mem::forget(region);
        Ok(())
    }

    unsafe fn new_processor(
        &'static self,
        role: Role,
        root: MachineFrame,
        pool: &'static Pool,
    ) -> Result<Box<dyn Processor>, Error> {
        Ok(Box::new(processor::VmxProcessor::new(self, role, root, pool)?))
    }
}
