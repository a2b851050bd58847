//! The MSRs that the hypervisor plays for a guest. Those that hold the vCPU's own state, such as
//! EFER and the syscall registers, are the vendor's business. Any other raises #GP.

use super::lapic::{self, MSR_APIC_BASE, MSR_TSC_DEADLINE};
use crate::domain::Domain;
use crate::hypercall::CallerMemory;
use crate::vendor::Host;
use zerocopy::IntoBytes;

const TSC: u32 = 0x10;
const ARCH_CAPABILITIES: u32 = 0x10a;
const KVM_WALL_CLOCK: u32 = 0x4b56_4d00;
const KVM_SYSTEM_TIME: u32 = 0x4b56_4d01;
const KVM_CLOCK_ENABLE: u64 = 1;

/// The bits of `ARCH_CAPABILITIES` that describe the CPU's flaws, and promise no further MSR.
const CAPABILITIES_SHOWN: u64 = 0x4000_0000_1d18_e177;

/// MSRs that Linux expects without asking CPUID. Writes to them are ignored.
const CONSTANTS: &[(u32, u64)] = &[
    (0x17, 0),              // IA32_PLATFORM_ID
    (0x3a, 1),              // IA32_FEATURE_CONTROL: locked, with VMX off
    (0x8b, 0),              // IA32_BIOS_SIGN_ID, AMD's PATCH_LEVEL
    (0x1a0, 0x1801),        // IA32_MISC_ENABLE: fast strings, no BTS, no PEBS
    (0x1d9, 0),             // IA32_DEBUGCTL
    (0xc001_0010, 0),       // SYSCFG
    (0xc001_0015, 1 << 24), // HWCR: the TSC counts at the P0 frequency
    (0xc001_001f, 0),       // NB_CFG
    (0xc001_0055, 0),       // interrupt pending message
    (0xc001_1029, 1 << 1),  // DE_CFG: lfence serializes
];

fn constant(msr: u32) -> Option<u64> {
    CONSTANTS.iter().find(|entry| entry.0 == msr).map(|entry| entry.1)
}

/// One vCPU's MSRs.
pub struct Msrs<'a> {
    pub host: &'a dyn Host,
    pub domain: &'a Domain,
    pub vcpu: usize,
}

impl Msrs<'_> {
    /// `None` means #GP.
    pub fn read(&self, msr: u32) -> Option<u64> {
        match msr {
            lapic::MSR_FIRST..=lapic::MSR_LAST | MSR_APIC_BASE | MSR_TSC_DEADLINE => {
                self.domain.signals.inbox(self.vcpu).lapic.read(msr, self.host.tsc())
            }
            TSC => Some(self.host.tsc()),
            ARCH_CAPABILITIES => Some(self.host.read_msr(msr)? & CAPABILITIES_SHOWN),
            KVM_WALL_CLOCK | KVM_SYSTEM_TIME => Some(0),
            _ => constant(msr),
        }
    }

    /// `None` means #GP. Otherwise, the vCPUs that dom0 must wake.
    pub fn write(&self, msr: u32, value: u64) -> Option<u32> {
        let Domain { clock, signals, .. } = self.domain;
        match msr {
            lapic::MSR_FIRST..=lapic::MSR_LAST | MSR_APIC_BASE | MSR_TSC_DEADLINE => {
                let message = signals.inbox(self.vcpu).lapic.write(msr, value, self.host.tsc())?;
                return Some(message.map_or(0, |message| signals.send(message)));
            }
            KVM_WALL_CLOCK if value != 0 => self.store(value, clock.wall_record().as_bytes())?,
            KVM_SYSTEM_TIME => {
                let address = (value & KVM_CLOCK_ENABLE != 0).then_some(value & !KVM_CLOCK_ENABLE);
                if let Some(address) = address {
                    self.store(address, clock.time_record().as_bytes())?;
                }
                signals.inbox(self.vcpu).time_record = address;
            }
            TSC | KVM_WALL_CLOCK => {}
            _ => drop(constant(msr)?),
        }
        Some(0)
    }

    fn store(&self, address: u64, record: &[u8]) -> Option<()> {
        self.domain.memory.lock().ram.write(address, record).ok()
    }
}
