//! Booting as a real server does: from GRUB on either firmware, and not at all where it cannot work.

use holdfast_lab::{BareMetalRun, Cpu, Lab, Loader, Medium, Platform};
use holdfast_tests::verdicts::NO_PERIODIC_WRITEBACK;
use holdfast_tests::{Disk, EmulatorSlot, Files, Script};

const FOUR_GIB: u64 = 4 << 30;

#[test]
fn iso_boots_to_a_working_dom0_on_a_bios_by_multiboot_1() {
    let lab = Script::lab().flag("--boot", "multiboot1").flag("--dom0-memory", "600");
    let run = lab.run("holdfast dmesg; holdfast list").succeed();
    assert!(run.text().contains(" 600 MiB for dom0"), "{}", run.text());
}

#[test]
fn journal_above_4_gib_is_recovered_on_a_uefi_host_of_8_gib() {
    let disk = Disk::new(64);
    let command = format!("{NO_PERIODIC_WRITEBACK}; seq 99999 >/data/f; sync /data/f");
    let host = Script::try_().flag("--boot", "uefi").flag("--host-memory", "8192");
    // dom0 gets the lowest RAM, so this leaves none below 4 GiB for the guest.
    let host = host.flag("--dom0-memory", "4096").arg("--verbose");
    let run = host.disk(&disk).run(command).crash("panic").succeed();

    let linux = run.log("linux.log");
    let usable = linux.lines().filter(|line| line.contains("BIOS-e820") && line.contains("usable"));
    let last = usable.filter_map(|line| line.split_once("-0x")?.1.split_once(']')).next_back();
    assert!(u64::from_str_radix(last.unwrap().0, 16).unwrap() > FOUR_GIB, "{last:?}");
    let hypervisor = run.log("hypervisor.log");
    assert!(hypervisor.contains("UEFI QEMU"), "the firmware did not name its boot device");
    let pool = hypervisor.split_once("4096 MiB for dom0, ").and_then(|it| it.1.split_once(' '));
    assert!(pool.unwrap().0.parse::<u64>().unwrap() > 3900, "{hypervisor}");
    assert!(!hypervisor.contains(".mod' not found"), "{hypervisor}");

    let expected: String = (1..=99999).map(|number| format!("{number}\n")).collect();
    assert!(run.total("replayed_blocks") >= expected.len() as u64 / 4096);
    assert!(disk.read("/f").unwrap() == expected.as_bytes());
    disk.assert_consistent();
}

#[test]
fn exported_iso_boots_to_a_shell_in_dom0() {
    let directory = Files::default();
    let iso = directory.path().join("holdfast.iso");
    Script::lab().flag("--iso", &iso).succeed();
    let run = BareMetalRun { memory_mb: 1024, until: Some("Ready."), ..BareMetalRun::default() };
    let _slot = EmulatorSlot::take();
    let outcome = Lab::open().unwrap().boot_medium(&run, Medium::Iso(&iso)).unwrap();
    assert!(
        outcome.log.contains("MiB for dom0") && outcome.log.contains("Ready."),
        "{}",
        outcome.log
    );
}

/// Asserts that the hypervisor says one thing, which is why it stops.
#[track_caller]
fn assert_refused(run: BareMetalRun, cause: &str) {
    let _slot = EmulatorSlot::take();
    let outcome = Lab::open().unwrap().boot_hypervisor(&run).unwrap();
    let lines: Vec<_> = outcome.log.lines().filter(|line| line.contains("holdfast")).collect();
    let is_cause = |line: &str| line.starts_with("holdfast: fatal: ") && line.contains(cause);
    assert!(matches!(lines[..], [line] if is_cause(line)), "{}", outcome.log);
}

#[test]
fn cpu_without_virtualization_or_nested_paging_is_refused() {
    for (cpu, feature, cause) in [
        (Cpu::Amd, "svm", "no hardware virtualization"),
        (Cpu::Amd, "npt", "no nested paging (NPT)"),
        (Cpu::Intel, "vmx", "no hardware virtualization"),
        (Cpu::Intel, "ept", "no nested paging (EPT)"),
    ] {
        let (platform, without) = (Platform::emulated(cpu), &[feature]);
        assert_refused(BareMetalRun { platform, without, ..BareMetalRun::default() }, cause);
    }
}

#[test]
fn too_little_memory_is_refused() {
    assert_refused(BareMetalRun { memory_mb: 64, ..BareMetalRun::default() }, "too little memory");
}

#[test]
fn missing_dom0_is_refused_whatever_the_loader() {
    for loader in [Loader::Direct, Loader::Multiboot1, Loader::Bios] {
        assert_refused(BareMetalRun { loader, ..BareMetalRun::default() }, "no dom0 module");
    }
}
