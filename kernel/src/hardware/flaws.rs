//! Which flaws this machine's CPUs have, and what is done about each between domains.

use super::{DATA_SELECTOR, has_bit, msr};
use crate::vendor::{Host, Role};
use core::arch::asm;

/// Its bits say which flaws a CPU is free of.
const MSR_ARCH_CAPABILITIES: u32 = 0x10a;
const FREE_OF_L1TF: u32 = 0;
const FREE_OF_ITLB_MULTIHIT: u32 = 6;

pub struct Flaws {
    pub has_spec_ctrl: bool,
    pub has_predictor_barrier: bool,
    /// With this on, no domain can steer the hypervisor's indirect branches.
    pub has_automatic_ibrs: bool,
    /// The CPU has IBRS, and does not turn it on for the hypervisor by itself.
    pub needs_ibrs: bool,
    /// For Intel's CPUs. A guest that changes the size of a page that it executes can cause a
    /// machine check, unless its nested table has only small pages.
    pub itlb_multihit: bool,
    flushes_cache: bool,
    clears_buffers: bool,
}

impl Flaws {
    pub fn detect(host: &dyn Host) -> Self {
        let (intel, amd) = (host.cpuid(7, 0).edx, host.cpuid(0x8000_0008, 0).ebx);
        let later_amd = host.cpuid(0x8000_0021, 0).eax;
        let free_of = has_bit(intel, 29).then(|| host.read_msr(MSR_ARCH_CAPABILITIES));
        let free_of = free_of.flatten().unwrap_or(0);
        let has_ibrs = has_bit(intel, 26) || has_bit(amd, 14);
        let has_stibp = has_bit(intel, 27) || has_bit(amd, 15);
        let has_ssbd = has_bit(intel, 31) || has_bit(amd, 24);
        let has_automatic_ibrs = has_bit(later_amd, 8);
        Self {
            has_spec_ctrl: has_ibrs || has_stibp || has_ssbd,
            has_predictor_barrier: has_bit(intel, 26) || has_bit(amd, 12),
            has_automatic_ibrs,
            needs_ibrs: has_ibrs && !has_automatic_ibrs,
            itlb_multihit: !has_bit(free_of, FREE_OF_ITLB_MULTIHIT),
            flushes_cache: has_bit(intel, 28) && !has_bit(free_of, FREE_OF_L1TF),
            clears_buffers: has_bit(intel, 10) || has_bit(later_amd, 5),
        }
    }

    /// Keeps the next domain from being steered by what the last left in the branch predictors.
    /// If it is a guest, it must not read the first-level cache or the CPU's buffers either.
    pub fn barrier(&self, next: Role) {
        // SAFETY: the CPU has each command that is given, and none changes visible state.
        unsafe {
            if self.has_predictor_barrier {
                msr::write(msr::PRED_CMD, 1);
            }
            if next == Role::Dom0 {
                return;
            }
            if self.flushes_cache {
                msr::write(msr::FLUSH_CMD, 1);
            }
            // After a division by zero, the first Zen speculates with the last quotient.
            asm!("div {:e}", in(reg) 1, inout("eax") 0 => _, inout("edx") 0 => _, options(nomem, nostack));
            if self.clears_buffers {
                asm!("verw [{}]", in(reg) &DATA_SELECTOR, options(nostack, readonly));
            }
        }
    }
}
