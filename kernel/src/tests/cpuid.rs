//! What CPUID says to each domain, on a CPU that has every feature.

use super::fake_vendor::HIDDEN_FEATURE;
use super::rig::Rig;
use crate::DomainId;
use crate::cpuid::{GUEST_XCR0, GuestTopology, for_dom0, for_guest};
use core::arch::x86_64::CpuidResult;
use guest_abi::{ABI_VERSION, CPUID_FLAG_DOM0, CPUID_FLAG_VMMCALL, SIGNATURE};
use zerocopy::IntoBytes;

fn registers(result: CpuidResult) -> [u32; 4] {
    [result.eax, result.ebx, result.ecx, result.edx]
}

/// As vCPU 2 of the three of domain 9.
fn guest(rig: &Rig, leaf: u32, subleaf: u32, cr4: u64) -> [u32; 4] {
    let topology = GuestTopology { domain: DomainId(9), vcpus: 3, apic_id: 2 };
    registers(for_guest(rig.hypervisor.machine, topology, leaf, subleaf, cr4))
}

#[test]
fn each_domain_finds_holdfast_and_its_own_role() {
    let rig = Rig::new();
    let dom0 = |leaf| registers(for_dom0(rig.hypervisor.machine, leaf, 0, 0));
    assert_eq!(dom0(0x4000_0000)[1..].as_bytes(), SIGNATURE);
    assert_eq!(dom0(0x4000_0001), [ABI_VERSION, CPUID_FLAG_VMMCALL | CPUID_FLAG_DOM0, 0, 0]);
    assert_eq!(dom0(0x4000_0100), [0; 4]);
    assert_eq!(dom0(0x14), [!0, !0, !HIDDEN_FEATURE, !0]);

    assert_eq!(guest(&rig, 0x4000_0000, 0, 0)[1..].as_bytes(), b"KVMKVMKVM\0\0\0");
    assert_eq!(guest(&rig, 0x4000_0100, 0, 0)[1..].as_bytes(), SIGNATURE);
    assert_eq!(guest(&rig, 0x4000_0100, 0, 0)[0], 0x4000_0101);
    assert_eq!(guest(&rig, 0x4000_0101, 0, 0), [ABI_VERSION, CPUID_FLAG_VMMCALL, 9, 0]);
}

#[test]
fn guest_sees_no_feature_whose_state_is_not_switched() {
    let rig = Rig::new();
    for (name, leaf, subleaf, register, bit) in [
        ("MONITOR", 1, 0, 2, 3),
        ("VMX", 1, 0, 2, 5),
        ("what the vendor hides", 1, 0, 2, HIDDEN_FEATURE.ilog2()),
        ("machine checks", 1, 0, 3, 7),
        ("MTRRs", 1, 0, 3, 12),
        ("SGX", 7, 0, 1, 2),
        ("processor trace", 7, 0, 1, 25),
        ("shadow stacks", 7, 0, 2, 7),
        ("five levels", 7, 0, 2, 16),
        ("AMX", 7, 0, 3, 24),
        ("XSAVES", 0xd, 1, 0, 3),
        ("SVM", 0x8000_0001, 0, 2, 2),
    ] {
        assert_eq!(guest(&rig, leaf, subleaf, !0)[register] & (1 << bit), 0, "{name}");
    }
    assert_eq!(u64::from(guest(&rig, 0xd, 0, 0)[0]), GUEST_XCR0);
    for (leaf, subleaf) in
        [(5, 0), (7, 1), (0xa, 0), (0xd, 17), (0xd, 64), (0x8000_000a, 0), (!0, !0)]
    {
        assert_eq!(guest(&rig, leaf, subleaf, 0), [0; 4], "{leaf:#x}.{subleaf}");
    }
    assert_eq!(guest(&rig, 0x8000_0008, 0, 0)[0], 0x3030, "48 bits of either kind of address");
}

#[test]
fn dom0_sees_no_feature_that_would_stay_at_work_outside_it() {
    let rig = Rig::new();
    for (name, leaf, subleaf, register, bit) in [
        ("debug store", 1, 0, 3, 21),
        ("processor trace", 7, 0, 1, 25),
        ("shadow stacks", 7, 0, 2, 7),
        ("FRED", 7, 1, 0, 17),
    ] {
        let features = registers(for_dom0(rig.hypervisor.machine, leaf, subleaf, !0))[register];
        assert!(features & (1 << bit) == 0 && features.count_zeros() < 5, "{name}");
    }
}

#[test]
fn guest_sees_its_own_topology() {
    let rig = Rig::new();
    assert_eq!(guest(&rig, 1, 0, 0)[1] >> 24, 2);
    assert_eq!(guest(&rig, 0xb, 1, 0), [3, 3, 0x201, 2]);
    assert_eq!(guest(&rig, 0xb, 2, 0), [0, 0, 2, 2]);
    assert_eq!(guest(&rig, 0x8000_0008, 0, 0)[2], 0x3002);
}

#[test]
fn bits_that_mirror_cr4_follow_the_domains() {
    let rig = Rig::new();
    for (leaf, bit, cr4) in [(1, 1 << 27, 1 << 18), (7, 1 << 4, 1 << 22)] {
        assert_eq!([cr4, !cr4].map(|cr4| guest(&rig, leaf, 0, cr4)[2] & bit), [bit, 0]);
    }
}
