//! The disks of a running guest whose commits go to the log.

use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use guest_abi::LOG_ABI_VERSION;
use guest_abi::control::{WATCH_SYNC_NEEDS_FLUSH, Watch};
use holdfast_driver::Hypervisor;
use holdfast_log::{Log, LoggedDisk, Remote, Settings};
use holdfast_machine::{DiskCounters, LoggedDisks, disk_number};

use crate::config::{Config, Level};
use crate::logs::EventLog;
use crate::status::FRAMES_PER_MB;
use crate::{disk, log};

#[derive(Default)]
pub struct Logging {
    disks: LoggedDisks,
    /// Keeps the log's server running between mounts.
    _connection: Option<Mutex<Remote>>,
}

impl Logging {
    /// `files` are the config's disks, which the hypervisor already knows.
    pub fn start(
        hypervisor: &Hypervisor,
        domain: u32,
        config: &Config,
        files: &[File],
        connection: Option<Remote>,
    ) -> Result<Self> {
        let Some(mut connection) = connection else { return Ok(Self::default()) };
        let is_able = hypervisor.abi_version()? >= LOG_ABI_VERSION.into();
        ensure!(is_able, "the hypervisor is too old for `durability`; reboot into the new one");
        let largest_commit = connection.survey()?.largest_commit;

        let mut disks = LoggedDisks::new();
        for (index, (disk, file)) in config.disks.iter().zip(files).enumerate() {
            let Some(durability) = disk.durability else { continue };
            let is_logged = durability.level == Level::Logged;
            let flags = if is_logged { WATCH_SYNC_NEEDS_FLUSH } else { 0 };
            hypervisor.watch_disk(Watch {
                domain,
                disk: disk_number(index),
                flags,
                largest_commit,
            })?;
            let settings = Settings {
                path: disk.target.clone(),
                is_logged,
                interval: Duration::from_secs_f64(durability.interval),
                deltas: durability.deltas,
                write_once: durability.write_once,
                largest_commit: largest_commit as usize,
                most_tuples: (config.journal_memory * FRAMES_PER_MB) as usize,
            };
            let home = disk::open_again(file).context("cannot open a disk for the log")?;
            let (path, name) = (config.log_path().to_owned(), config.name.clone());
            let connect = move || Box::new(log::client(&path)) as Box<dyn Log>;
            let tell =
                move |cause: &str| EventLog::open(&name).note(&format!("disk {index}: {cause}"));
            let disk = LoggedDisk::new(settings, Arc::new(home), connect, tell);
            disks.insert(index, Arc::new(disk.naming_log(config.log_path().into())));
        }
        Ok(Self { disks, _connection: Some(Mutex::new(connection)) })
    }

    pub fn disks(&self) -> LoggedDisks {
        self.disks.clone()
    }

    /// The guest's share of the bytes written to the log.
    pub fn written(&self) -> u64 {
        self.disks.values().map(|disk| disk.traffic().log_bytes).sum()
    }

    /// Counts what has reached each logged disk, in place of what the guest asked for.
    pub fn correct(&self, mut counters: Vec<DiskCounters>) -> Vec<DiskCounters> {
        for (&index, disk) in &self.disks {
            let (counters, traffic) = (&mut counters[index], disk.traffic());
            (counters.write_bytes, counters.writes) = (traffic.home_bytes, traffic.home_writes);
            counters.flushes = traffic.home_flushes;
        }
        counters
    }

    pub fn note_guest_ended(&self) {
        self.disks.values().for_each(|disk| disk.note_guest_ended());
    }

    /// Takes a held journal home, and says whether it was logged.
    pub fn settle(&self, fs: u32) -> Result<bool> {
        self.disks.values().try_fold(false, |found, disk| Ok(found || disk.settle(fs)?))
    }

    /// The same for all, once the guest has ended. Returns the journals that are home.
    pub fn finish(&self) -> Vec<u32> {
        self.disks.values().flat_map(|disk| disk.finish()).collect()
    }
}
