//! Bochs, which emulates VT-x with EPT. Its disks are IDE.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail, ensure};

use super::loader_rom::{self, ATA_PORTS, IMAGE_FILE, ROM_ADDRESS, ROM_FILE};
use super::{
    Boot, Devices, HYPERVISOR_LOG, ISO_FILE, LINK_FILE, LINUX_LOG, Loader, Machine, disk_file,
};

pub const PACKAGES: &[&str] = &["bochs", "bochs-term", "bochsbios", "vgabios"];

/// The link has COM3, so that it shares its interrupt with no port that Linux opens.
pub const DEVICES: Devices = Devices {
    link: "/dev/ttyS2",
    terminal: "/dev/ttyS3",
    max_disks: 4,
    // Bochs takes a step for each round of a string instruction, and with ERMS a round is a byte.
    // To set up tracing would take a tenth of the boot.
    linux_options: "clearcpuid=erms initcall_blacklist=tracer_init_tracefs,trace_eval_init",
};

/// The machine's clock counts instructions, at this rate. It skips the time spent idle.
const INSTRUCTIONS_PER_SECOND: u32 = 100_000_000;
/// Bochs takes no more of the host's memory. What a machine uses beyond it goes to a file.
const MAX_RESIDENT_MB: u64 = 2048;
/// Some that every such processor has and Bochs lacks, with their values after a reset.
const MISSING_MSRS: &[(u32, u32)] = &[
    (0x1a0, 1), // IA32_MISC_ENABLE, with fast strings
    (0x1d9, 0), // IA32_DEBUGCTL
    (0x38f, 0), // IA32_PERF_GLOBAL_CTRL
];
const SECTOR_SIZE: u64 = 512;

/// Refuses what Bochs cannot do.
pub fn check(loader: Loader, gdb: bool, disks: &[impl AsRef<Path>]) -> Result<()> {
    ensure!(loader != Loader::Uefi, "Bochs has no UEFI firmware: use --cpu amd with --boot uefi");
    ensure!(!gdb, "Bochs has no stub for gdb: use --cpu amd with --gdb");
    for disk in disks.iter().map(AsRef::as_ref) {
        let len = disk.metadata()?.len();
        ensure!(len % SECTOR_SIZE == 0, "Bochs needs {disk:?} to be whole sectors of 512 bytes");
    }
    Ok(())
}

/// Returns the command that runs `machine` in `directory`.
pub fn command(machine: &Machine, directory: &Path) -> Result<Command> {
    // Later models report a wrong TSC rate.
    let model = match machine.without {
        [] => "corei7_haswell_4770",
        ["ept"] => "core2_penryn_t9600",
        ["vmx"] => "p4_prescott_celeron_336",
        other => bail!("Bochs has no processor without {other:?}"),
    };
    let Machine { cpus, threads, memory_mb, .. } = *machine;
    let count = format!("{}:1:{threads}", cpus / threads);
    let resident_mb = memory_mb.min(MAX_RESIDENT_MB);
    // Errors are what the processor thinks of a bad VMCS, but also of many an ordinary exit.
    let errors = if machine.verbose { "report" } else { "ignore" };
    let lenient = u8::from(!machine.strict_msrs);
    // A user's idle time must not be skipped.
    let sync = if machine.terminal { "slowdown" } else { "none" };
    // What boots is on a channel that Linux does not see, which leaves the PCI ones to the disks.
    let boot = match &machine.boot {
        Boot::Multiboot { kernel, options, modules } if !machine.boots_from_iso() => {
            loader_rom::write(directory, memory_mb, kernel, options, modules)?;
            let rom = format!("optromimage1: file={ROM_FILE}, address={ROM_ADDRESS:#x}");
            format!("{rom}\nata2-master: type=disk, path={IMAGE_FILE}\nboot: disk")
        }
        Boot::FirstDisk => "boot: disk".into(),
        _ => format!("ata2-master: type=cdrom, path={ISO_FILE}, status=inserted\nboot: cdrom"),
    };
    let mut config = format!(
        "display_library: term
log: -
panic: action=fatal
error: action={errors}
info: action=ignore, pc_system=report
cpu: model={model}, count={count}, ips={INSTRUCTIONS_PER_SECOND}, ignore_bad_msrs={lenient}, msrs=msrs
clock: sync={sync}, time0=utc
memory: guest={memory_mb}, host={resident_mb}
romimage: file=/usr/share/bochs/BIOS-bochs-latest, options=fastboot
vgaromimage: file=/usr/share/vgabios/vgabios.bin
vga: update_freq=1
sound: driver=dummy
speaker: enabled=0
com1: enabled=1, mode=file, dev=logs/{HYPERVISOR_LOG}
com2: enabled=1, mode=file, dev=logs/{LINUX_LOG}
com3: enabled=1, mode=file, dev={LINK_FILE}
ata2: enabled=1, ioaddr1={ATA_PORTS:#x}, ioaddr2=0x3e0, irq=10
{boot}
"
    );
    if machine.terminal {
        let terminal = fs::read_link("/proc/self/fd/0")?;
        writeln!(config, "com4: enabled=1, mode=term, dev={}", terminal.display())?;
    }
    for index in 0..machine.disks.len() {
        let (channel, place, file) = (index / 2, ["master", "slave"][index % 2], disk_file(index));
        writeln!(config, "ata{channel}-{place}: type=disk, path={file}, model=\"{index}\"")?;
    }
    fs::write(directory.join("bochsrc"), config)?;
    // The columns are the number, a type, and the halves of the value and of two masks.
    let msrs = MISSING_MSRS.iter().map(|(msr, value)| format!("{msr:#x} 0 0 {value:x} 0 0 0 0\n"));
    fs::write(directory.join("msrs"), msrs.collect::<String>())?;
    // Debian's Bochs starts in its debugger.
    fs::write(directory.join("debugger"), "continue\nquit\n")?;

    let mut bochs = Command::new("bochs-bin");
    bochs.args(["-q", "-f", "bochsrc", "-rc", "debugger"]).current_dir(directory);
    // The display is drawn on a terminal of Bochs's own, at which nobody looks.
    bochs.env("TERM", "dumb");
    Ok(bochs)
}

/// Whether the log shows a power-off or a reset. The first reset is the machine's start.
pub fn has_stopped(log: &[String]) -> bool {
    log.iter().any(|line| line.contains("soft power off"))
        || log.iter().filter(|line| line.contains("::Reset(")).count() > 1
}
