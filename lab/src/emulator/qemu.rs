//! QEMU's TCG, which emulates AMD-V with nested paging.

use std::path::Path;
use std::process::{Command, ExitStatus};

use anyhow::Result;

use super::{Boot, End, HYPERVISOR_LOG, LINUX_LOG, Machine};

/// The link is a virtio console, which is far faster than a serial port.
pub const LINK_TERMINAL: &str = "/dev/hvc0";
pub const LINK_FILE: &str = "link";

/// Returns the command that runs `machine` in `directory`.
pub fn command(machine: &Machine, directory: &Path, logs: &Path) -> Result<Command> {
    // QEMU reads commas, colons and spaces in a path as syntax, so it is given only our own names.
    let alias = |name: &str, path: &Path| -> Result<String> {
        std::os::unix::fs::symlink(std::path::absolute(path)?, directory.join(name))?;
        Ok(name.into())
    };
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.current_dir(directory);
    qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
    let without: String = machine.without.iter().map(|feature| format!(",-{feature}")).collect();
    qemu.args(["-accel", "tcg", "-cpu", &format!("max{without}")]);
    qemu.args(["-smp", &machine.cpus.to_string(), "-m", &machine.memory_mb.to_string()]);
    qemu.args(["-device", "isa-debug-exit,iobase=0xf4,iosize=4"]);

    alias("logs", logs)?;
    qemu.args(["-serial", &format!("file:logs/{HYPERVISOR_LOG}")]);
    qemu.args(["-serial", &format!("file:logs/{LINUX_LOG}")]);
    if machine.terminal {
        qemu.args(["-chardev", "stdio,id=terminal,signal=off", "-serial", "chardev:terminal"]);
    }
    qemu.args(["-chardev", &format!("file,id=link,path={LINK_FILE}")]);
    qemu.args(["-device", "virtio-serial-pci,max_ports=1", "-device", "virtconsole,chardev=link"]);

    for (index, disk) in machine.disks.iter().enumerate() {
        let name = alias(&format!("disk{index}"), disk)?;
        // By default a full host disk would pause the machine for ever.
        qemu.args(["-drive", &format!("if=none,id={name},file={name},format=raw,werror=report")]);
        qemu.args(["-device", &format!("virtio-blk-pci,drive={name},serial={index}")]);
    }
    if let Some(socket) = machine.gdb {
        let parent = std::path::absolute(socket)?.with_file_name("");
        let name = socket.file_name().unwrap_or_default().to_string_lossy().replace(',', ",,");
        let chardev = format!("socket,id=gdb,path={}/{name}", alias("gdb", &parent)?);
        qemu.args(["-chardev", &format!("{chardev},server=on,wait=off")]);
        qemu.args(["-gdb", "chardev:gdb", "-S"]);
    }

    match &machine.boot {
        Boot::Multiboot { kernel, options, modules } => {
            qemu.args(["-kernel", &alias("hypervisor", kernel)?, "-append", options]);
            let mut strings = Vec::new();
            for (index, module) in modules.iter().enumerate() {
                let name = alias(&format!("module{index}"), &module.path)?;
                strings.push(format!("{name} {}", module.arguments).trim_end().replace(',', ",,"));
            }
            if !strings.is_empty() {
                qemu.args(["-initrd", &strings.join(",")]);
            }
        }
        Boot::Linux { kernel, cmdline, initramfs } => {
            qemu.args(["-kernel", &alias("kernel", kernel)?, "-append", cmdline]);
            qemu.args(["-initrd", &alias("initramfs", initramfs)?]);
        }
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
