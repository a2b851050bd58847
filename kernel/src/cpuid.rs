//! What CPUID tells each domain. dom0 sees the real CPU, less virtualization and what would stay
//! active outside dom0. A guest sees only what is listed here, so that a feature of some later
//! CPU stays hidden until its state is switched.

use crate::DomainId;
use crate::hypervisor::Machine;
use core::arch::x86_64::CpuidResult;
use guest_abi::{ABI_VERSION, CPUID_BASE_STEP, CPUID_FIRST_BASE, CPUID_FLAG_DOM0, SIGNATURE};
use x86_64::registers::control::Cr4Flags;

/// The XSAVE components that are switched between domains: x87, SSE, AVX, AVX-512 and PKRU.
pub const GUEST_XCR0: u64 = 0x2e7;

const NOTHING: CpuidResult = CpuidResult { eax: 0, ebx: 0, ecx: 0, edx: 0 };
const HYPERVISOR_LEAVES_END: u32 = 0x5000_0000;
const GUEST_MAX_LEAF: u32 = 0xd;
const GUEST_MAX_EXTENDED_LEAF: u32 = 0x8000_0008;
/// Four levels of nested table reach no further.
const GUEST_MAX_PHYSICAL_BITS: u32 = 48;
/// An APIC id has this many bits for the vCPU: each is a core of the one package.
const CORE_ID_BITS: u32 = 3;

const fn bits(numbers: &[u32]) -> u32 {
    match numbers {
        [] => 0,
        [first, rest @ ..] => (1 << *first) | bits(rest),
    }
}

/// SSE3, PCLMUL, SSSE3, FMA, CX16, PCID, SSE4.1, SSE4.2, MOVBE, POPCNT, AES, XSAVE, OSXSAVE, AVX,
/// F16C, RDRAND and "hypervisor".
const LEAF_1_ECX: u32 = bits(&[0, 1, 9, 12, 13, 17, 19, 20, 22, 23, 25, 26, 27, 28, 29, 30, 31]);
const X2APIC_AND_TSC_DEADLINE: u32 = bits(&[21, 24]);
/// FPU, VME, DE, PSE, TSC, MSR, PAE, CX8, SEP, PGE, CMOV, PAT, PSE36, CLFLUSH, MMX, FXSR, SSE and
/// SSE2. No MTRRs, and no machine checks.
const LEAF_1_EDX: u32 = bits(&[0, 1, 2, 3, 4, 5, 6, 8, 11, 13, 15, 16, 17, 19, 23, 24, 25, 26]);
const APIC_AND_CORE_COUNT: u32 = bits(&[9, 28]);
/// FSGSBASE, BMI1, AVX2, SMEP, BMI2, ERMS, INVPCID, RDSEED, ADX, SMAP, CLFLUSHOPT, CLWB, SHA and
/// the parts of AVX-512.
const LEAF_7_EBX: u32 =
    bits(&[0, 3, 5, 7, 8, 9, 10, 18, 19, 20, 23, 24, 29]) | bits(&[16, 17, 21, 28, 30, 31]);
/// UMIP, PKU, OSPKE, GFNI, VAES, VPCLMUL, RDPID and more of AVX-512.
const LEAF_7_ECX: u32 = bits(&[2, 3, 4, 8, 9, 10, 22]) | bits(&[1, 6, 11, 12, 14]);
/// FSRM, MD_CLEAR, SERIALIZE, IBRS and IBPB, STIBP, ARCH_CAPABILITIES and SSBD.
const LEAF_7_EDX: u32 = bits(&[4, 10, 14, 26, 27, 29, 31]);
/// XSAVEOPT, XSAVEC and XGETBV with ECX = 1. Not XSAVES, whose components are dom0's.
const LEAF_D_1_EAX: u32 = bits(&[0, 1, 2]);
/// LAHF, CR8 in 32-bit mode, LZCNT, SSE4A, misaligned SSE and PREFETCHW.
const EXTENDED_1_ECX: u32 = bits(&[0, 4, 5, 6, 7, 8]);
/// What AMD repeats from leaf 1, then SYSCALL, NX, MMX extensions, 1 GiB pages, RDTSCP and LM.
const EXTENDED_1_EDX: u32 = (LEAF_1_EDX & 0x0183_f3ff) | bits(&[9, 11, 20, 22, 26, 27, 29]);
const INVARIANT_TSC: u32 = bits(&[8]);
/// CLZERO, XSAVE error pointers, and AMD's IBPB, IBRS, STIBP, SSBD, SSB_NO and BTC_NO.
const EXTENDED_8_EBX: u32 = bits(&[0, 2, 12, 14, 15, 24, 26, 29]);
/// No delay needed after port I/O, the clock's newer MSRs, and a stable TSC.
const KVM_FEATURES: u32 = bits(&[1, 3, 24]);

/// Where a vCPU sits in its guest.
#[derive(Clone, Copy)]
pub struct GuestTopology {
    pub domain: DomainId,
    pub vcpus: u32,
    pub apic_id: u32,
}

pub fn for_dom0(machine: Machine, leaf: u32, subleaf: u32, cr4: u64) -> CpuidResult {
    match leaf {
        CPUID_FIRST_BASE..HYPERVISOR_LEAVES_END => {
            holdfast_leaf(machine, leaf, CPUID_FIRST_BASE, None)
        }
        _ => {
            let real = real_leaf(machine, leaf, subleaf, cr4);
            let [eax, ebx, ecx, edx] = unswitched_features(leaf, subleaf).map(bits);
            result(real.eax & !eax, real.ebx & !ebx, real.ecx & !ecx, real.edx & !edx)
        }
    }
}

/// The features that dom0 would leave at work in the hypervisor and in guests, by register.
fn unswitched_features(leaf: u32, subleaf: u32) -> [&'static [u32]; 4] {
    match (leaf, subleaf) {
        // The debug store. The CPU would write samples to dom0's addresses in any address space.
        (1, _) => [&[], &[], &[2, 4], &[21]],
        // MPX and Processor Trace; shadow stacks and supervisor keys; user interrupts, PCONFIG
        // and branch tracking.
        (7, 0) => [&[], &[14, 25], &[7, 31], &[5, 18, 20]],
        // FRED.
        (7, 1) => [&[17], &[], &[], &[]],
        // Lightweight profiling.
        (0x8000_0001, _) => [&[], &[], &[15], &[]],
        _ => [&[]; 4],
    }
}

pub fn for_guest(
    machine: Machine,
    topology: GuestTopology,
    leaf: u32,
    subleaf: u32,
    cr4: u64,
) -> CpuidResult {
    const KVM_FEATURE_LEAF: u32 = CPUID_FIRST_BASE + 1;
    const HOLDFAST_BASE: u32 = CPUID_FIRST_BASE + CPUID_BASE_STEP;
    let GuestTopology { domain, vcpus, apic_id } = topology;
    let real = || real_leaf(machine, leaf, subleaf, cr4);
    let only = |eax: u32, ebx: u32, ecx: u32, edx: u32| {
        let real = real();
        result(real.eax & eax, real.ebx & ebx, real.ecx & ecx, real.edx & edx)
    };
    match (leaf, subleaf) {
        (0, _) => CpuidResult { eax: GUEST_MAX_LEAF, ..real() },
        (1, _) => {
            let CpuidResult { eax, ebx, ecx, edx } = only(!0, 0xffff, LEAF_1_ECX, LEAF_1_EDX);
            let ebx = ebx | (apic_id << 24) | (1 << CORE_ID_BITS << 16);
            result(eax, ebx, ecx | X2APIC_AND_TSC_DEADLINE, edx | APIC_AND_CORE_COUNT)
        }
        // Caches and the brand string. Leaf 4 loses the counts of the host's cores and threads.
        (2 | 0x8000_0002..=0x8000_0006, _) => real(),
        (4, _) => only(0x3fff, !0, !0, !0),
        // The APIC timer never stops.
        (6, _) => result(bits(&[2]), 0, 0, 0),
        (7, 0) => only(0, LEAF_7_EBX, LEAF_7_ECX, LEAF_7_EDX),
        (0xb, 0) => result(0, 1, 0x100, apic_id),
        (0xb, 1) => result(CORE_ID_BITS, vcpus, 0x201, apic_id),
        (0xb, _) => result(0, 0, subleaf & 0xff, apic_id),
        (0xd, 0) => only(GUEST_XCR0 as u32, !0, !0, 0),
        (0xd, 1) => only(LEAF_D_1_EAX, !0, 0, 0),
        (0xd, 2..64) if GUEST_XCR0 & (1 << subleaf) != 0 => real(),
        // Linux uses x2APIC without an IOMMU, and skips timing its TSC, only if it finds KVM.
        (CPUID_FIRST_BASE, _) => signature(KVM_FEATURE_LEAF, b"KVMKVMKVM\0\0\0"),
        (KVM_FEATURE_LEAF, _) => result(KVM_FEATURES, 0, 0, 0),
        (HOLDFAST_BASE..HYPERVISOR_LEAVES_END, _) => {
            holdfast_leaf(machine, leaf, HOLDFAST_BASE, Some(domain))
        }
        (0x8000_0000, _) => CpuidResult { eax: GUEST_MAX_EXTENDED_LEAF, ..real() },
        (0x8000_0001, _) => only(!0, 0, EXTENDED_1_ECX, EXTENDED_1_EDX),
        (0x8000_0007, _) => only(0, 0, 0, INVARIANT_TSC),
        (0x8000_0008, _) => {
            let real = only(0xff, EXTENDED_8_EBX, 0, 0);
            let address_bits = real.eax.min(GUEST_MAX_PHYSICAL_BITS) | (48 << 8);
            result(address_bits, real.ebx, (CORE_ID_BITS << 12) | (vcpus - 1), 0)
        }
        _ => NOTHING,
    }
}

/// The CPU's answer, as it would be under the domain's CR4 instead of the hypervisor's.
fn real_leaf(machine: Machine, leaf: u32, subleaf: u32, cr4: u64) -> CpuidResult {
    const OSXSAVE: u32 = 27;
    const OSPKE: u32 = 4;
    const HYPERVISOR: u32 = bits(&[31]);
    let mirror = |register: u32, bit: u32, flag: Cr4Flags| {
        (register & !(1 << bit)) | (u32::from(cr4 & flag.bits() != 0) << bit)
    };
    let mut real = machine.host.cpuid(leaf, subleaf);
    match (leaf, subleaf) {
        (1, _) => real.ecx = mirror(real.ecx, OSXSAVE, Cr4Flags::OSXSAVE) | HYPERVISOR,
        (7, 0) => real.ecx = mirror(real.ecx, OSPKE, Cr4Flags::PROTECTION_KEY_USER),
        _ => {}
    }
    machine.vendor.hide_features(leaf, subleaf, &mut real);
    real
}

fn holdfast_leaf(machine: Machine, leaf: u32, base: u32, guest: Option<DomainId>) -> CpuidResult {
    let flags = machine.vendor.cpuid_flags();
    match (leaf - base, guest) {
        (0, _) => signature(base + 1, SIGNATURE),
        (1, Some(domain)) => result(ABI_VERSION, flags, domain.0, 0),
        (1, None) => result(ABI_VERSION, flags | CPUID_FLAG_DOM0, 0, 0),
        _ => NOTHING,
    }
}

fn signature(last_leaf: u32, name: &[u8; 12]) -> CpuidResult {
    let [ebx, ecx, edx]: [u32; 3] = zerocopy::transmute!(*name);
    result(last_leaf, ebx, ecx, edx)
}

fn result(eax: u32, ebx: u32, ecx: u32, edx: u32) -> CpuidResult {
    CpuidResult { eax, ebx, ecx, edx }
}
