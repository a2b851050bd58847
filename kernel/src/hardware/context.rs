//! The state that neither vendor's hardware switches: FPU and vector registers, debug addresses
//! and some MSRs. The hypervisor uses none of it, so it moves only when one domain takes a CPU
//! over from another.

use super::flaws::Flaws;
use super::page::Page;
use super::{has_bit, msr};
use crate::cpuid::GUEST_XCR0;
use crate::frames::Pool;
use crate::vendor::{Host, Role};
use arrayvec::ArrayVec;
use core::arch::asm;
use guest_abi::Error;
use x86_64::registers::control::{Cr0, Cr0Flags, Cr4, Cr4Flags};
use x86_64::registers::debug::{DebugAddressRegister, Dr0, Dr1, Dr2, Dr3};
use x86_64::registers::xcontrol::XCr0;

const MAX_MSRS: usize = 9;
const SPEC_CTRL_IBRS: u64 = 1;
const XCR0_AT_RESET: u64 = 1;
const MXCSR_AT_RESET: u32 = 0x1f80;
const MXCSR_INDEX: usize = 6;

/// What this machine's CPUs have that must be switched.
pub struct Switching {
    xsave_components: u64,
    msrs: ArrayVec<u32, MAX_MSRS>,
    pub flaws: Flaws,
}

impl Switching {
    /// `vendor_msrs` are further MSRs that the vendor's hardware leaves alone.
    pub fn detect(host: &dyn Host, vendor_msrs: &[u32]) -> Result<Self, &'static str> {
        if !has_bit(host.cpuid(1, 0).ecx, 26) {
            return Err("this CPU has no XSAVE");
        }
        let flaws = Flaws::detect(host);
        let optional = [
            (msr::TSC_AUX, has_bit(host.cpuid(0x8000_0001, 0).edx, 27)),
            (msr::SPEC_CTRL, flaws.has_spec_ctrl),
            (msr::XSS, has_bit(host.cpuid(0xd, 1).eax, 3)),
        ];
        let present = optional.into_iter().filter_map(|(msr, present)| present.then_some(msr));
        Ok(Self {
            xsave_components: u64::from(host.cpuid(0xd, 0).eax) & GUEST_XCR0,
            msrs: present.chain(vendor_msrs.iter().copied()).collect(),
            flaws,
        })
    }

    /// The MSRs that a guest may use without an exit, besides the vendor's own.
    pub fn guest_msrs(&self) -> impl Iterator<Item = u32> + '_ {
        let dom0_only = [msr::XSS, msr::PERF_GLOBAL_CTRL, msr::DEBUGCTL];
        let switched = self.msrs.iter().copied().filter(move |number| !dom0_only.contains(number));
        let barrier = self.flaws.has_predictor_barrier.then_some(msr::PRED_CMD);
        switched.chain(barrier).chain(msr::IN_CONTROL_BLOCK).chain(msr::SYSCALL)
    }

    /// Lets the calling CPU execute XSAVE.
    pub fn enable(&self) {
        // SAFETY: the flags only allow instructions, which the CPU was seen to have.
        unsafe {
            Cr0::update(|flags| {
                flags.remove(Cr0Flags::EMULATE_COPROCESSOR | Cr0Flags::TASK_SWITCHED);
                flags.insert(Cr0Flags::MONITOR_COPROCESSOR | Cr0Flags::NUMERIC_ERROR);
            });
            Cr4::update(|flags| flags.insert(Cr4Flags::OSFXSR | Cr4Flags::OSXSAVE));
        }
    }
}

/// One vCPU's share of that state.
pub struct Context {
    switching: &'static Switching,
    /// The components in [`GUEST_XCR0`] end at byte 2,696.
    xsave_area: Page<[u32; 1024]>,
    xcr0: u64,
    debug_addresses: [u64; 4],
    msr_values: [u64; MAX_MSRS],
    role: Role,
    /// The vCPU's SPEC_CTRL, while the hypervisor's own is in the CPU.
    spec_ctrl: Option<u64>,
}

impl Context {
    pub fn new(
        switching: &'static Switching,
        role: Role,
        pool: &'static Pool,
    ) -> Result<Self, Error> {
        // An area whose header is zero restores every component's initial state, but for MXCSR.
        let mut xsave_area = Page::<[u32; 1024]>::new(pool)?;
        xsave_area[MXCSR_INDEX] = MXCSR_AT_RESET;
        Ok(Self {
            switching,
            xsave_area,
            xcr0: XCR0_AT_RESET,
            debug_addresses: [0; 4],
            msr_values: [0; MAX_MSRS],
            role,
            spec_ctrl: None,
        })
    }

    /// Calls `enter`, which runs the vCPU. From its exit on, what a guest has taught the branch
    /// predictors does not steer the hypervisor's indirect branches.
    #[inline(always)]
    pub fn run<T>(&mut self, enter: impl FnOnce() -> T) -> T {
        self.put_spec_ctrl_back();
        let result = enter();
        if self.switching.flaws.needs_ibrs && self.role == Role::Guest {
            let own = *self.spec_ctrl.insert(msr::read(msr::SPEC_CTRL));
            // SAFETY: the CPU has the bit. Older ones need the write even if it is set already.
            unsafe { msr::write(msr::SPEC_CTRL, own | SPEC_CTRL_IBRS) };
        }
        result
    }

    fn put_spec_ctrl_back(&mut self) {
        if let Some(own) = self.spec_ctrl.take().filter(|own| own & SPEC_CTRL_IBRS == 0) {
            // SAFETY: the value was read from this MSR.
            unsafe { msr::write(msr::SPEC_CTRL, own) };
        }
    }

    /// Every component is saved and restored, whatever the domain has enabled: registers that
    /// it turns on later must not hold another domain's values.
    pub fn save(&mut self) {
        let components = self.switching.xsave_components;
        self.xcr0 = XCr0::read_raw();
        set_xcr0(components);
        // SAFETY: the area is aligned, and large enough for these components.
        unsafe {
            asm!("xsave64 [{}]", in(reg) self.xsave_area.as_mut_ptr(),
                in("eax") components as u32, in("edx") 0, options(nostack, preserves_flags));
        }
        self.debug_addresses = [Dr0::read(), Dr1::read(), Dr2::read(), Dr3::read()];
        for (value, &number) in self.msr_values.iter_mut().zip(&self.switching.msrs) {
            let displaced = self.spec_ctrl.take_if(|_| number == msr::SPEC_CTRL);
            *value = displaced.unwrap_or_else(|| msr::read(number));
        }
    }

    pub fn restore(&self) {
        let components = self.switching.xsave_components;
        set_xcr0(components);
        // SAFETY: the area is in its initial state, or as XSAVE wrote it. AMD's older CPUs do
        // not restore the last x87 instruction's addresses, so those are cleared first.
        unsafe {
            asm!("fninit", "xrstor64 [{}]", in(reg) self.xsave_area.as_ptr(),
                in("eax") components as u32, in("edx") 0, options(nostack, preserves_flags));
        }
        set_xcr0(self.xcr0);
        let [dr0, dr1, dr2, dr3] = self.debug_addresses;
        set_debug_address::<Dr0>(dr0);
        set_debug_address::<Dr1>(dr1);
        set_debug_address::<Dr2>(dr2);
        set_debug_address::<Dr3>(dr3);
        for (&value, &number) in self.msr_values.iter().zip(&self.switching.msrs) {
            if msr::read(number) != value {
                // SAFETY: the value is zero or was read from this MSR, which the hypervisor
                // does not depend on.
                unsafe { msr::write(number, value) };
            }
        }
        self.switching.flaws.barrier(self.role);
    }
}

fn set_xcr0(value: u64) {
    if XCr0::read_raw() != value {
        // SAFETY: callers pass the CPU's own components, or a value read from XCR0.
        unsafe { XCr0::write_raw(value) }
    }
}

fn set_debug_address<Register: DebugAddressRegister>(value: u64) {
    if Register::read() != value {
        Register::write(value);
    }
}
