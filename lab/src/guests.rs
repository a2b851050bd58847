//! A command in Linux guests, which then unmount or crash: the run behind `scripts/try`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use holdfast_agent::plan::{Guests, Plan, Work};

use crate::images::Payload;
use crate::session::Session;
use crate::{Crash, HostOptions, Lab, Outcome, Streams, disk, files};

const SCRATCH_DISK_MB: u64 = 1024;
/// What a guest needs to boot, apart from the user's files.
const GUEST_BASE_MB: u64 = 128;
/// Files of this size fit in what that leaves free.
const FREE_FILES_MB: u64 = 8;
/// For the hypervisor itself.
const HYPERVISOR_MB: u64 = 128;

/// What to do in the guests.
#[derive(Clone, Debug)]
pub struct GuestRun {
    pub host: HostOptions,
    /// One guest for each. With none, there is one guest with a scratch disk.
    pub disks: Vec<PathBuf>,
    pub files: Option<PathBuf>,
    pub command: Vec<u8>,
    pub mount_options: String,
    pub crash: Option<Crash>,
    /// The time from the command's start to the crash. `None` crashes when the command ends.
    pub after: Option<Duration>,
    pub vcpus: u32,
    pub memory_mb: u64,
    /// The value of `wild_write` in the guests' configs.
    pub wild_write: String,
}

impl Default for GuestRun {
    fn default() -> Self {
        Self {
            host: HostOptions::default(),
            disks: Vec::new(),
            files: None,
            command: Vec::new(),
            mount_options: "data=vma".into(),
            crash: None,
            after: None,
            vcpus: 1,
            memory_mb: 256,
            wild_write: "deny".into(),
        }
    }
}

impl GuestRun {
    fn check(&self) -> Result<()> {
        ensure!(self.after.is_none() || self.crash.is_some(), "--after needs a --crash");
        ensure!(
            self.host.hypervisor
                || (self.disks.len() <= 1 && matches!(self.crash, None | Some(Crash::Power))),
            "--no-hypervisor runs one guest, and its only --crash is power"
        );
        // While Linux unpacks its initramfs it holds the files twice.
        let files_mb = files::size_mb(self.files.as_deref())?;
        let needed = GUEST_BASE_MB + 2 * files_mb.saturating_sub(FREE_FILES_MB);
        let guest = if needed > GUEST_BASE_MB { "a guest with these --files" } else { "a guest" };
        ensure!(self.memory_mb >= needed, "{guest} needs at least --memory {needed}");
        self.host.check(&self.disks)
    }
}

impl Lab {
    pub fn try_guests(&self, run: &GuestRun, streams: Streams) -> Result<Outcome> {
        run.check()?;
        let scratch = self.scratch()?;
        let mut disks = run.disks.clone();
        if disks.is_empty() {
            disks.push(scratch.path().join("scratch.img"));
            disk::make_ext4(&disks[0], SCRATCH_DISK_MB)?;
        }
        let work = Plan::Work(Work {
            start_sectors: disks.iter().map(|it| disk::find_ext4(it)).collect::<Result<_>>()?,
            mount_options: run.mount_options.clone(),
            crash: run.crash,
            after: run.after,
        });
        let parts = self.parts(&run.host)?;

        let (guest, dom0) = (scratch.path().join("guest.cpio"), scratch.path().join("dom0.cpio"));
        let payload =
            Payload { plan: Some(&work), command: &run.command, files: run.files.as_deref() };
        parts.write_guest(&guest, &payload)?;
        let (initramfs, pool_mb) = if run.host.hypervisor {
            let guests = Plan::Guests(Guests {
                count: disks.len(),
                vcpus: run.vcpus,
                memory_mb: run.memory_mb,
                // Without the option, Linux spends 16,000 exits in search of an AGP bridge.
                cmdline: run.host.linux_cmdline("ttyS0") + " pci=noearly",
                wild_write: run.wild_write.clone(),
                crash: run.crash,
            });
            parts.write_dom0(
                &dom0,
                &guest,
                &Payload { plan: Some(&guests), ..Payload::default() },
            )?;
            // A guest's journal may take half as much again as its memory, and its tables some more.
            (&dom0, HYPERVISOR_MB + disks.len() as u64 * run.memory_mb * 13 / 8)
        } else {
            (&guest, run.memory_mb)
        };
        let session = Session {
            host: &run.host,
            parts: &parts,
            initramfs,
            pool_mb,
            disks: &disks,
            terminal: false,
        };
        session.run(self, streams)
    }
}
