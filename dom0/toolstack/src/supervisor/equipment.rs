//! Gathers the descriptors that a device model gets. They are all that it will ever hold, apart
//! from its connections to the log and the file of a trace.

use std::fs::File;
use std::time::Duration;

use anyhow::{Context, Result};
use guest_abi::control::{self as abi, DISK_READ_ONLY, Watch};
use guest_abi::control::{WATCH_KEEP_CHANGES, WATCH_SYNC_NEEDS_FLUSH};
use holdfast_config::{Config, Durability, Level};
use holdfast_device_model::protocol::{Card, Console, Disk, Guest, Logged};
use holdfast_device_model::{Descriptors, Slot};
use holdfast_driver::Hypervisor;
use holdfast_log::{Log, Remote, Settings};
use holdfast_machine::disk_number;
use holdfast_storage::{open_again, size_of};

use crate::guest::open_hypervisor;
use crate::room::FRAMES_PER_MB;
use crate::tap;

const OLD_DRIVER: &str = "dom0's driver is older than this command, so the guest's device model can \
                          reach other guests; reboot to load the new one";

pub struct Equipment<'a> {
    hypervisor: &'a Hypervisor,
    domain: u32,
    config: &'a Config,
    pub files: Descriptors,
}

impl<'a> Equipment<'a> {
    pub fn new(hypervisor: &'a Hypervisor, domain: u32, config: &'a Config) -> Self {
        Self { hypervisor, domain, config, files: Descriptors::default() }
    }

    /// `disks` are those of the config. `ports` are the serial port and the channels.
    pub fn gather(
        &mut self,
        disks: &[File],
        log: Option<&mut Remote>,
        (serial, channels): (Console, Vec<Console>),
        paused: bool,
        warnings: &mut Vec<String>,
    ) -> Result<Guest> {
        let Self { config, domain, .. } = *self;
        let cards = (0..config.vifs.len()).map(|index| self.card(index)).collect::<Result<_>>()?;
        let largest_commit = log.map(|log| log.survey()).transpose()?.map(|it| it.largest_commit);
        let disks = config.disks.iter().zip(disks).enumerate().map(|(index, (disk, file))| {
            self.disk(index, file, largest_commit).with_context(|| {
                format!("{}: cannot add disk {}", disk.place, disk.target.display())
            })
        });
        let disks = disks.collect::<Result<_>>()?;
        let hypervisor = self.bound_driver(warnings)?;
        let vcpus =
            (0..config.vcpus).map(|_| self.bound_driver(warnings)).collect::<Result<_>>()?;
        let watchdog = config.watchdog;
        Ok(Guest { domain, hypervisor, vcpus, disks, serial, channels, cards, watchdog, paused })
    }

    fn bound_driver(&mut self, warnings: &mut Vec<String>) -> Result<Slot> {
        let driver = open_hypervisor()?;
        match driver.bind(self.domain) {
            // Between an upgrade and the next boot. Guests must still be able to restart.
            Err(error) if error.raw_os_error() == Some(libc::ENOTTY) => {
                if !warnings.iter().any(|warning| warning == OLD_DRIVER) {
                    warnings.push(OLD_DRIVER.into());
                }
            }
            outcome => outcome.context("cannot bind the driver to the guest")?,
        }
        Ok(self.files.add(driver))
    }

    fn card(&mut self, index: usize) -> Result<Card> {
        let (vif, name) = (&self.config.vifs[index], &self.config.name);
        let (tap, mac) = tap::connect(vif, name, self.domain, index)?;
        Ok(Card { tap: self.files.add(tap), mac })
    }

    /// Tells the hypervisor of the disk, too.
    fn disk(&mut self, index: usize, file: &File, largest_commit: Option<u32>) -> Result<Disk> {
        let (disk, domain) = (&self.config.disks[index], self.domain);
        let flags = if disk.read_only { DISK_READ_ONLY } else { 0 };
        // The guest cannot write a last sector that is not whole, so no journal may.
        let (number, bytes) = (disk_number(index), size_of(file)? / 512 * 512);
        self.hypervisor.add_disk(abi::Disk { domain, disk: number, flags, reserved: 0, bytes })?;
        let logged = disk.durability.zip(largest_commit);
        Ok(Disk {
            file: self.files.add(file.try_clone()?),
            read_only: disk.read_only,
            id: disk.vdev.clone().unwrap_or_default(),
            no_discard: disk.no_discard(),
            logged: logged
                .map(|(level, largest)| self.logged(index, file, level, largest))
                .transpose()?,
        })
    }

    fn logged(
        &mut self,
        index: usize,
        file: &File,
        durability: Durability,
        largest_commit: u32,
    ) -> Result<Logged> {
        let is_logged = durability.level == Level::Logged;
        let is_readable = self.hypervisor.can_read_journals()?;
        let flags = if is_readable { WATCH_KEEP_CHANGES } else { 0 }
            | if is_logged { WATCH_SYNC_NEEDS_FLUSH } else { 0 };
        let (domain, disk) = (self.domain, disk_number(index));
        self.hypervisor.watch_disk(Watch { domain, disk, flags, largest_commit })?;
        let settings = Settings {
            path: self.config.disks[index].target.clone(),
            is_logged,
            interval: Duration::from_secs_f64(durability.interval),
            deltas: durability.deltas,
            write_once: durability.write_once,
            largest_commit: largest_commit as usize,
            most_tuples: (self.config.journal_memory * FRAMES_PER_MB) as usize,
        };
        let home = self.files.add(open_again(file).context("cannot open it for the log")?);
        Ok(Logged { home, log_path: self.config.log_path().into(), is_readable, settings })
    }
}
