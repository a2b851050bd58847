//! What goes into dom0's and the guests' initramfs. They are put together anew for each run, from
//! cached parts, which takes a fraction of a second.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result};
use holdfast_agent::plan::{COMMAND_PATH, FILES_PATH, PLAN_PATH, Plan};

use crate::archive::Archive;
use crate::emulator::Boot;
use crate::{HostOptions, Kernel, Lab, Loader, Module, Target, process};

const BUSYBOX: &str = "/bin/busybox";
const LIBRARY_DIRECTORY: &str = "/lib/x86_64-linux-gnu";
const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
/// Enough for any program that needs only glibc, and for Rust's.
const LIBRARIES: &[&str] = &[
    "libc.so.6",
    "libdl.so.2",
    "libgcc_s.so.1",
    "libm.so.6",
    "libpthread.so.0",
    "libresolv.so.2",
    "librt.so.1",
    "libutil.so.1",
];
const GUEST_MODULES: &[&str] = &["ext4", "holdfast_fault", "holdfast_guest", "jbd2"];
/// Debian's own modules, for dom0 and guests alike.
const STOCK_MODULES: &[&str] = &[
    "crc16",
    "crc32c_generic",
    "dm-mod",
    "i6300esb",
    "loop",
    "mbcache",
    "pvpanic",
    "pvpanic-pci",
    "quota_tree",
    "quota_v2",
    "virtio-rng",
    "virtio_blk",
    "watchdog",
];
/// For what only `scripts/lab` offers: a network, and the example guest's other devices. The
/// benchmarks boot that guest under Xen too.
const OPERATOR_MODULES: &[&str] = &[
    "bridge",
    "button",
    "evdev",
    "failover",
    "llc",
    "net_failover",
    "stp",
    "tun",
    "virtio_net",
    "xen-blkfront",
];
/// For Bochs's disks.
const IDE_MODULES: &[&str] = &["ata_piix", "libata", "scsi_common", "scsi_mod", "sd_mod"];
/// The last console is the shell's.
const ISO_LINUX_OPTIONS: &str = "console=tty0 console=ttyS0,115200 loglevel=5 rootfstype=ramfs";

/// What a run adds to an image.
#[derive(Default)]
pub struct Payload<'a> {
    pub plan: Option<&'a Plan>,
    pub command: &'a [u8],
    pub files: Option<&'a Path>,
}

/// The built parts of a system.
pub struct Parts<'a> {
    lab: &'a Lab,
    pub kernel: Kernel,
    modules: PathBuf,
    stock_modules: PathBuf,
    operator_modules: PathBuf,
    /// Only the system that runs straight on the emulator has these.
    ide_modules: Option<PathBuf>,
    agent: PathBuf,
    workload: PathBuf,
    /// The hypervisor and the `holdfast` command, unless the system is to run without them.
    holdfast: Option<(PathBuf, PathBuf)>,
}

impl Lab {
    /// Builds whatever is stale. Downloads and the three compilers' work overlap.
    pub(crate) fn parts(&self, host: &HostOptions) -> Result<Parts<'_>> {
        let with_holdfast = host.hypervisor;
        thread::scope(|scope| {
            let linux = scope.spawn(|| {
                let kernel = self.kernel()?;
                anyhow::Ok((self.modules(&kernel)?, kernel))
            });
            let hypervisor = scope.spawn(|| with_holdfast.then(|| self.hypervisor()).transpose());
            let agent = self.build("holdfast-agent", Target::Linux)?;
            let workload = self.build("holdfast-workload", Target::Linux)?;
            let tools = with_holdfast.then(|| self.build("holdfast", Target::Linux)).transpose()?;
            let hypervisor = hypervisor.join().expect("builds do not panic")?;
            let (modules, kernel) = linux.join().expect("builds do not panic")?;
            let ide = host.platform.is_bochs().then(|| self.stock_modules(&kernel, IDE_MODULES));
            Ok(Parts {
                lab: self,
                stock_modules: self.stock_modules(&kernel, STOCK_MODULES)?,
                operator_modules: self.stock_modules(&kernel, OPERATOR_MODULES)?,
                ide_modules: ide.transpose()?,
                kernel,
                modules,
                agent,
                workload,
                holdfast: hypervisor.zip(tools),
            })
        })
    }

    /// Builds the hypervisor, and returns its Multiboot image.
    pub fn hypervisor(&self) -> Result<PathBuf> {
        Ok(self.build("holdfast-boot", Target::BareMetal)?.join("holdfast-hypervisor"))
    }

    /// Writes the images into `directory`, to be booted by hand. Each offers a shell on its console.
    pub fn export(&self, directory: &Path, host: &HostOptions) -> Result<()> {
        let parts = self.parts(host)?;
        fs::create_dir_all(directory).with_context(|| format!("cannot make {directory:?}"))?;
        let guest = directory.join("guest.cpio");
        parts.write_guest(&guest, &Payload::default())?;
        parts.write_dom0(&directory.join("dom0.cpio"), &guest, &Payload::default())?;
        let kernels = [parts.kernel.vmlinux(), parts.kernel.bzimage()];
        for file in kernels.iter().map(PathBuf::as_path).chain(parts.hypervisor()) {
            fs::copy(file, directory.join(file.file_name().context("no file name")?))?;
        }
        Ok(())
    }

    /// Writes an ISO that boots, on a BIOS or on UEFI, to a shell in dom0 on the first serial port.
    pub fn write_iso(&self, path: &Path) -> Result<()> {
        let scratch = self.scratch()?;
        self.export(scratch.path(), &HostOptions::default())?;
        let module = |name, arguments: &str| Module {
            path: scratch.path().join(name),
            arguments: arguments.into(),
        };
        let modules = vec![module("vmlinuz", ISO_LINUX_OPTIONS), module("dom0.cpio", "")];
        let boot = Boot::Multiboot { kernel: self.hypervisor()?, options: String::new(), modules };
        self.make_iso(path, &boot, Loader::Uefi)
    }
}

impl Parts<'_> {
    pub fn hypervisor(&self) -> Option<&Path> {
        self.holdfast.as_ref().map(|(hypervisor, _)| hypervisor.as_path())
    }

    pub fn write_guest(&self, path: &Path, payload: &Payload) -> Result<()> {
        let mut archive = self.start(path, "guest-init", GUEST_MODULES, payload)?;
        archive.directory("/data")?;
        archive.copy_tree(Path::new("/usr/bin"), &self.workload)?;
        archive.finish()
    }

    pub fn write_dom0(&self, path: &Path, guest_image: &Path, payload: &Payload) -> Result<()> {
        let mut archive = self.start(path, "dom0-init", &["holdfast_dom0"], payload)?;
        if let Some((_, tools)) = &self.holdfast {
            archive.copy_tree(Path::new("/usr/bin"), tools)?;
        }
        let example = self.lab.sources.file("lab/initramfs/example.cfg")?;
        archive.file("/etc/holdfast/example.cfg", 0o644, example)?;
        archive.copy("/boot/vmlinux", &self.kernel.vmlinux())?;
        archive.copy("/boot/guest.cpio", guest_image)?;
        archive.finish()
    }

    /// Starts an image with what both kinds have.
    fn start(
        &self,
        path: &Path,
        init: &str,
        modules: &[&str],
        payload: &Payload,
    ) -> Result<Archive> {
        let mut archive = Archive::create(path)?;
        for directory in ["/dev", "/mnt", "/proc", "/root", "/run", "/sys", "/tmp", FILES_PATH] {
            archive.directory(directory)?;
        }
        archive.file("/init", 0o755, self.lab.sources.file(&format!("lab/initramfs/{init}"))?)?;
        archive.file("/etc/early", 0o644, self.lab.sources.file("lab/initramfs/early")?)?;
        archive.file("/etc/passwd", 0o644, b"root:x:0:0:root:/root:/bin/sh\n")?;
        archive.file("/etc/group", 0o644, b"root:x:0:\n")?;
        archive.symlink("/etc/mtab", "/proc/mounts")?;

        archive.copy("/usr/bin/busybox", Path::new(BUSYBOX))?;
        archive.symlink("/bin", "usr/bin")?;
        archive.symlink("/sbin", "usr/bin")?;
        let applets = process::output(Command::new(BUSYBOX).arg("--list"))?;
        for applet in applets.lines().filter(|&applet| applet != "busybox") {
            archive.symlink(format!("/usr/bin/{applet}"), "busybox")?;
        }
        let libraries = LIBRARIES.iter().map(|name| Path::new(LIBRARY_DIRECTORY).join(name));
        for library in libraries.chain([LOADER.into()]) {
            archive.copy(&library, &library)?;
        }
        archive.copy_tree(Path::new("/usr/bin"), &self.agent)?;

        archive.copy_tree(Path::new("/lib/modules"), &self.stock_modules)?;
        if !matches!(payload.plan, Some(Plan::Guests(_) | Plan::Work(_) | Plan::Standby)) {
            archive.copy_tree(Path::new("/lib/modules"), &self.operator_modules)?;
        }
        let is_on_emulator = init == "dom0-init" || self.holdfast.is_none();
        if let Some(ide_modules) = self.ide_modules.as_ref().filter(|_| is_on_emulator) {
            archive.copy_tree(Path::new("/lib/modules"), ide_modules)?;
        }
        for file in modules.iter().map(|name| format!("{name}.ko")) {
            archive.copy(format!("/lib/modules/{file}"), &self.modules.join(&file))?;
        }

        if let Some(plan) = payload.plan {
            archive.file(PLAN_PATH, 0o644, &serde_json::to_vec(plan)?)?;
            archive.file(COMMAND_PATH, 0o644, payload.command)?;
        }
        if let Some(files) = payload.files {
            archive.copy_tree(Path::new(FILES_PATH), files)?;
        }
        Ok(archive)
    }
}

/// Returns the shared libraries that a program of this machine needs and the images lack.
pub fn shared_libraries(program: &Path) -> Result<Vec<PathBuf>> {
    libraries_among(&BTreeSet::new(), program)
}

/// As [`shared_libraries`], but looks in `directories` first.
pub fn libraries_among(directories: &BTreeSet<PathBuf>, program: &Path) -> Result<Vec<PathBuf>> {
    let mut ldd = Command::new("ldd");
    let listing =
        process::output(ldd.arg(program).env("LD_LIBRARY_PATH", env::join_paths(directories)?))?;
    let needed = listing.lines().filter_map(|line| line.trim().split_once(" => "));
    let lacking = needed.filter(|(name, _)| !LIBRARIES.contains(name));
    let locate = |(name, place): (&str, &str)| {
        let missing = || format!("{} needs {name}, which is not found", program.display());
        Ok(place.rsplit_once(" (").with_context(missing)?.0.into())
    };
    lacking.map(locate).collect()
}
