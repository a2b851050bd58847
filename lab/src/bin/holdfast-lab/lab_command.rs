//! `scripts/lab`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;
use holdfast_lab::{Dom0Run, Lab, Streams, process};

use crate::host_flags::HostFlags;

/// Opens a shell, or runs a command, in dom0 of an emulated Holdfast host.
///
/// `holdfast` is on the path, and /etc/holdfast/example.cfg is a working guest. The exit status is
/// the command's, or 125 if Holdfast itself fails.
#[derive(clap::Args)]
pub struct Flags {
    /// Run this with sh in /files [default: a shell, or standard input if that is no terminal]
    #[arg(long, value_name = "CMD", allow_hyphen_values = true)]
    run: Option<OsString>,
    /// Put a copy of DIR at /files
    #[arg(long, value_name = "DIR")]
    files: Option<PathBuf>,
    /// A raw image, changed in place. Disks are /dev/lab/0, /dev/lab/1 and so on
    #[arg(long, value_name = "IMG")]
    disk: Vec<PathBuf>,
    /// The memory for guests and their journals
    #[arg(long, value_name = "MB", default_value_t = 2048, value_parser = clap::value_parser!(u64).range(64..=1 << 20))]
    memory: u64,
    /// Boot nothing, but write the hypervisor, the kernel and both initramfs images into DIR
    #[arg(long, value_name = "DIR", conflicts_with_all = ["run", "files", "disk"])]
    export: Option<PathBuf>,
    /// Boot nothing, but write an ISO that boots on a BIOS or on UEFI to this shell, on COM1
    #[arg(long, value_name = "FILE", conflicts_with_all = ["run", "files", "disk", "export", "no_hypervisor"])]
    iso: Option<PathBuf>,
    #[command(flatten)]
    host: HostFlags,
}

pub fn run(flags: Flags) -> Result<u8> {
    if let Some(directory) = flags.export {
        process::catch_interrupts()?;
        return Lab::open()?.export(&directory, &flags.host.options(false)?).map(|()| 0);
    }
    if let Some(path) = flags.iso {
        process::catch_interrupts()?;
        return Lab::open()?.write_iso(&path).map(|()| 0);
    }
    let mut command = flags.run.map(OsString::into_vec);
    if command.is_none() && !io::stdin().is_terminal() {
        io::stdin().read_to_end(command.insert(Vec::new()))?;
    }
    // Not before, since nothing would notice a signal that is caught during the read.
    process::catch_interrupts()?;
    let run = Dom0Run {
        host: flags.host.options(command.is_none())?,
        command,
        files: flags.files,
        disks: flags.disk,
        pool_mb: flags.memory,
    };
    let streams = Streams { stdout: &mut io::stdout(), stderr: &mut io::stderr() };
    Ok(Lab::open()?.run_dom0(&run, streams)?.status)
}
