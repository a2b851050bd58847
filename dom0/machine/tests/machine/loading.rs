//! The loaders, and the tables that a kernel finds when it starts.

use holdfast_machine::{Error, Spec, check_boot};

use crate::kernels::{self, *};
use crate::rig::{self, MEMORY, Rig, noise};

const GIB: u64 = 1 << 30;

pub fn with_kernel(kernel: &[u8]) -> Spec {
    Spec { kernel: rig::file(kernel), ..rig::spec() }
}

pub fn refusal(spec: Spec) -> String {
    let checked = check_boot(&spec.kernel, spec.ramdisk.as_ref(), &spec.cmdline, spec.memory_bytes);
    let error = Rig::try_start(spec).err().expect("the machine started");
    if !matches!(error, Error::BadCount { .. }) {
        assert_eq!(checked.unwrap_err().to_string(), error.to_string());
    }
    error.to_string()
}

/// A memory map's entries: start, size and type.
pub fn memory_map(rig: &Rig, address: u64, count: u64, stride: u64) -> Vec<[u64; 3]> {
    let entry = |at| [rig.number(at, 8), rig.number(at + 8, 8), rig.number(at + 16, 4)];
    (0..count).map(|index| entry(address + index * stride)).collect()
}

#[test]
fn pvh_kernel_finds_itself_its_ramdisk_and_its_command_line() {
    let (code, ramdisk) = (noise(1, (5 << 20) + 3), noise(2, 5000));
    let spec = with_kernel(&kernels::elf(&code));
    let rig =
        Rig::start(Spec { ramdisk: Some(rig::file(&ramdisk)), cmdline: "a=b".into(), ..spec });
    let start = rig.domain.state().start.unwrap();
    let info = u64::from(start.ebx);
    assert_eq!(start.eip, ELF_ENTRY);
    assert!(rig.read(ELF_ADDRESS, code.len()) == code);
    assert_eq!((rig.number(info, 4), rig.number(info + 12, 4)), (0x336e_c578, 1));
    assert_eq!(rig.read(rig.number(info + 24, 8), 4), b"a=b\0");
    assert_eq!(rig.read(rig.number(info + 32, 8), 8), b"RSD PTR ");
    let module = rig.number(info + 16, 8);
    assert_eq!((rig.number(module, 8), rig.number(module + 8, 8)), (MEMORY - 8192, 5000));
    assert_eq!(rig.read(MEMORY - 8192, 5000), ramdisk);
    assert_eq!(
        memory_map(&rig, rig.number(info + 40, 8), rig.number(info + 48, 4), 24),
        [[0, 0xa_0000, 1], [0xa_0000, 0x6_0000, 2], [1 << 20, MEMORY - (1 << 20), 1]]
    );
}

#[test]
fn bzimage_gets_its_parameters_and_memory_above_4_gib() {
    let code = noise(3, 10_001);
    let (ramdisk, cmdline) = (Some(rig::file(b"ramdisk")), "quiet".into());
    let spec = with_kernel(&kernels::bzimage(&code));
    let rig = Rig::start(Spec { ramdisk, cmdline, memory_bytes: 5 * GIB, ..spec });
    let start = rig.domain.state().start.unwrap();
    let params = u64::from(start.esi);
    assert_eq!(rig.read(start.eip.into(), code.len()), code);
    assert_eq!(rig.read(params + 0x202, 4), b"HdrS");
    assert_eq!(rig.read(rig.number(params + 0x228, 4), 6), b"quiet\0");
    // The kernel's own limit keeps the ramdisk below 2 GiB.
    assert_eq!((rig.number(params + 0x218, 4), rig.number(params + 0x21c, 4)), (2 * GIB - 4096, 7));
    assert_eq!(rig.read(2 * GIB - 4096, 7), b"ramdisk");
    let map = memory_map(&rig, params + 0x2d0, rig.number(params + 0x1e8, 1), 20);
    assert_eq!(map[2..], [[1 << 20, 3 * GIB - (1 << 20), 1], [4 * GIB, 2 * GIB, 1]]);
}

#[test]
fn acpi_tables_add_up_and_list_every_vcpu() {
    let rig = Rig::start(Spec { vcpus: 8, ..rig::spec() });
    let adds_up = |bytes: &[u8]| bytes.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) == 0;
    let table = |address, signature: &[u8]| {
        let bytes = rig.read(address, rig.number(address + 4, 4) as usize);
        assert!(bytes.starts_with(signature) && adds_up(&bytes));
        bytes
    };
    assert!(adds_up(&rig.read(0xe_0000, 20)) && adds_up(&rig.read(0xe_0000, 36)));
    let xsdt = rig.number(0xe_0000 + 24, 8);
    table(xsdt, b"XSDT");
    let fadt = rig.number(xsdt + 36, 8);
    table(fadt, b"FACP");
    table(rig.number(fadt + 140, 8), b"DSDT");
    let madt = table(rig.number(xsdt + 44, 8), b"APIC");
    let processors = madt[44..].chunks(8).take_while(|entry| entry[0] == 0);
    assert!(processors.map(|entry| entry[3]).eq(0..8));
}

#[test]
fn what_is_not_a_kernel_is_refused_with_the_reason() {
    let (elf, bzimage) = (kernels::elf(&[0; 64]), kernels::bzimage(&[0; 64]));
    let cases = [
        (Vec::new(), "neither a bzImage nor an ELF"),
        (noise(4, 9000), "neither a bzImage nor an ELF"),
        (elf[..20].to_vec(), "cut short"),
        (elf[..0x110].to_vec(), "cut short"),
        (patch(elf.clone(), &[(0x12, 2, 183)]), "not for x86"),
        (patch(elf.clone(), &[(ELF_NOTE_TYPE, 4, 1)]), "no PVH entry point"),
        (patch(elf.clone(), &[(ELF_PART_ADDRESS, 8, 0x8000)]), "below 1 MiB"),
        (patch(elf.clone(), &[(ELF_PART_ADDRESS, 8, 0x40_0000)]), "entry point is outside"),
        (patch(elf.clone(), &[(ELF_PART_SIZE, 8, u64::MAX)]), "fit in the first 3072 MB"),
        (patch(elf.clone(), &[(ELF_PART_SIZE, 8, 98 << 20)]), "at least 100 MB"),
        (kernels::elf(b"mimg and modules"), "GRUB for Xen"),
        (patch(kernels::elf(b"mimg and modules"), &[(ELF_NOTE_TYPE, 4, 1)]), "GRUB for Xen"),
        (bzimage[..0x210].to_vec(), "cut short"),
        (bzimage[..0x610].to_vec(), "cut short"),
        (patch(bzimage.clone(), &[(0x206, 2, 0x0209)]), "older than 2.10"),
    ];
    for (kernel, reason) in cases {
        let refusal = refusal(with_kernel(&kernel));
        assert!(refusal.contains(reason), "{refusal:?} lacks {reason:?}");
    }
    let directory = std::fs::File::open("/").unwrap();
    assert_eq!(
        refusal(Spec { kernel: directory, ..rig::spec() }),
        "cannot read the kernel: it is not a regular file"
    );
}

#[test]
fn ramdisk_may_fill_memory_but_not_overlap_the_unpacked_kernel() {
    let spec = |len| {
        let ramdisk = Some(rig::file(&vec![1; len]));
        Spec { ramdisk, memory_bytes: 25 << 20, ..with_kernel(&kernels::bzimage(&[0; 64])) }
    };
    assert_eq!(Rig::start(spec(1 << 20)).read((24 << 20) - 1, 2), [0, 1]);
    assert_eq!(
        refusal(spec((1 << 20) + 1)),
        "the kernel with its ramdisk needs a guest with at least 26 MB of memory"
    );
}

#[test]
fn memory_too_small_even_for_the_command_line_is_blamed_on_its_size() {
    for kernel in [kernels::elf(b"code"), kernels::bzimage(&[0; 64])] {
        let refusal = refusal(Spec { memory_bytes: 4096, ..with_kernel(&kernel) });
        assert!(refusal.starts_with("the kernel needs a guest with at least"), "{refusal}");
    }
}

#[test]
fn bad_command_line_or_count_is_refused() {
    let bzimage = |cmdline| Spec { cmdline, ..with_kernel(&kernels::bzimage(&[0; 64])) };
    Rig::start(bzimage("x".repeat(255)));
    assert!(refusal(bzimage("x".repeat(256))).ends_with("the kernel takes at most 255"));
    assert!(refusal(bzimage("a\0b".into())).contains("zero byte"));
    assert_eq!(refusal(Spec { vcpus: 9, ..rig::spec() }), "a guest can have 1 to 8 vCPUs, not 9");
}

#[test]
fn damaged_headers_are_loaded_or_refused() {
    let mut random = fastrand::Rng::with_seed(5);
    let kernels = [(kernels::elf(&[0; 64]), 4..0xc8), (kernels::bzimage(&[0; 64]), 0x1f1..0x268)];
    for (kernel, header) in kernels {
        let loaded = (0..500).filter(|_| {
            let value = if random.bool() { u64::MAX } else { random.u64(..) };
            let damage = (random.usize(header.clone()), random.usize(1..=8), value);
            Rig::try_start(with_kernel(&patch(kernel.clone(), &[damage]))).is_ok()
        });
        assert!((1..500).contains(&loaded.count()));
    }
}
