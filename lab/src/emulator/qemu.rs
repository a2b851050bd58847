//! QEMU: with KVM, or with its TCG, which emulates AMD-V with nested paging.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use anyhow::Result;

use super::{
    Boot, Devices, End, HYPERVISOR_LOG, ISO_FILE, LINK_FILE, LINUX_LOG, Loader, Machine, Saving,
    alias, disk_file,
};

/// The link is a virtio console, which is far faster than a serial port.
pub const DEVICES: Devices =
    Devices { link: "/dev/hvc0", terminal: "/dev/ttyS2", max_disks: 24, linux_options: "" };

const UEFI_FIRMWARE: &str = "/usr/share/ovmf/OVMF.fd";
pub const UEFI_PACKAGES: &[&str] = &["ovmf"];

/// Returns the command that runs `machine` in `directory`.
pub fn command(machine: &Machine, directory: &Path) -> Result<Command> {
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.current_dir(directory);
    qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
    let without: String = machine.without.iter().map(|feature| format!(",-{feature}")).collect();
    // With a thread for each CPU, any CPU's XRSTOR rewrites the first one's AMD-V flags without a
    // lock (`cpu_clear_ignne`), and the machine resets sooner or later.
    let tcg = if machine.cpus > 1 { "tcg,thread=single" } else { "tcg" };
    let accelerator = if machine.platform.kvm { "kvm" } else { tcg };
    // Offered ERMS, Linux copies and clears pages with `rep movsb`, which TCG does byte by byte.
    // Its `cmpxchg16b` can leave an earlier operand in RFLAGS, which makes Linux double-fault.
    let model = if machine.platform.kvm { "max" } else { "max,-erms,-cx16" };
    qemu.args(["-accel", accelerator, "-cpu", &format!("{model}{without}")]);
    if machine.counts_instructions && !machine.platform.kvm {
        qemu.args([
            "-icount",
            if machine.skips_idle_time { "shift=0,sleep=off" } else { "shift=0" },
        ]);
    }
    let cpus = format!("{},threads={}", machine.cpus, machine.threads);
    qemu.args(["-smp", &cpus, "-m", &machine.memory_mb.to_string()]);
    qemu.args(["-device", "isa-debug-exit,iobase=0xf4,iosize=4"]);

    qemu.args(["-serial", &format!("file:logs/{HYPERVISOR_LOG}")]);
    qemu.args(["-serial", &format!("file:logs/{LINUX_LOG}")]);
    if machine.terminal {
        qemu.args(["-chardev", "stdio,id=terminal,signal=off", "-serial", "chardev:terminal"]);
    }
    match machine.saving {
        Some(saving) => saving.configure(&mut qemu, machine.memory_mb),
        None => _ = qemu.args(["-chardev", &format!("file,id=link,path={LINK_FILE}")]),
    }
    qemu.args(["-device", "virtio-serial-pci,max_ports=1", "-device", "virtconsole,chardev=link"]);

    for (index, disk) in machine.disks.iter().enumerate() {
        let name = disk_file(index);
        let protocol = if disk.metadata()?.file_type().is_socket() { "nbd:unix:" } else { "" };
        // By default a full host disk would pause the machine for ever.
        qemu.args([
            "-drive",
            &format!("if=none,id={name},file={protocol}{name},format=raw,werror=report"),
        ]);
        qemu.args(["-device", &format!("virtio-blk-pci,drive={name},serial={index}")]);
    }
    // For the agent's `heartbeat.rs`. Timers that count instructions need none.
    if !machine.platform.kvm && !machine.counts_instructions {
        qemu.args(["-device", "virtio-rng-pci,max-bytes=64,period=1000"]);
    }
    for (index, image) in machine.memory_disks.iter().enumerate() {
        let (name, size) = (format!("memory{index}"), image.metadata()?.len());
        let file = format!("mem-path={},size={size}", alias(directory, &name, image)?);
        qemu.args(["-object", &format!("memory-backend-file,id={name},{file},share=off")]);
        qemu.args(["-device", &format!("ivshmem-plain,memdev={name}")]);
    }
    if let Some(socket) = machine.gdb {
        let parent = std::path::absolute(socket)?.with_file_name("");
        let name = socket.file_name().unwrap_or_default().to_string_lossy().replace(',', ",,");
        let chardev = format!("socket,id=gdb,path={}/{name}", alias(directory, "gdb", &parent)?);
        qemu.args(["-chardev", &format!("{chardev},server=on,wait=off")]);
        qemu.args(["-gdb", "chardev:gdb", "-S"]);
    }

    if machine.loader == Loader::Uefi {
        qemu.args(["-bios", UEFI_FIRMWARE]);
    }
    match &machine.boot {
        _ if machine.boots_from_iso() => {
            // The firmware reads an IDE drive a word at a time, and this one by DMA.
            qemu.args(["-drive", &format!("if=none,id=cd,file={ISO_FILE},media=cdrom,format=raw")]);
            qemu.args(["-device", "virtio-scsi-pci", "-device", "scsi-cd,drive=cd,bootindex=0"]);
        }
        Boot::Multiboot { kernel, options, modules } => {
            qemu.args(["-kernel", alias(directory, "hypervisor", kernel)?, "-append", options]);
            let mut strings = Vec::new();
            for (index, module) in modules.iter().enumerate() {
                let name = format!("module{index}");
                alias(directory, &name, &module.path)?;
                strings.push(format!("{name} {}", module.arguments).trim_end().replace(',', ",,"));
            }
            // A saved machine has loaded them already.
            if !strings.is_empty() && !matches!(machine.saving, Some(Saving::From(_))) {
                qemu.args(["-initrd", &strings.join(",")]);
            }
        }
        Boot::Linux { kernel, cmdline, initramfs } => {
            qemu.args(["-kernel", alias(directory, "kernel", kernel)?, "-append", cmdline]);
            qemu.args(["-initrd", alias(directory, "initramfs", initramfs)?]);
        }
        Boot::Iso(_) | Boot::FirstDisk => {}
    }
    Ok(qemu)
}

/// Tells how the machine ended, or `None` if it is QEMU that failed.
pub fn end(status: ExitStatus, complaints: &[String]) -> Option<End> {
    let complained = complaints.iter().any(|line| !line.contains("warning:"));
    match status.code()? {
        0 if !complained => Some(End::Stopped),
        // A write of N to the debug port makes the status 2N + 1. Errors make it 1 too.
        code if code % 2 == 1 && !(code == 1 && complained) => Some(End::DebugExit(code as u8 / 2)),
        _ => None,
    }
}
