//! The disks of a running guest whose commits go to the log.

use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
use holdfast_log::{Log, LoggedDisk, Remote};
use holdfast_machine::{DiskCounters, DiskJournals, Domain, LoggedDisks};

use crate::channel::Descriptors;
use crate::protocol::{Disk, Logged};
use crate::supervisor::Supervisor;

pub struct Logging {
    disks: LoggedDisks,
}

impl Logging {
    pub fn new(
        domain: &Arc<dyn Domain>,
        disks: &[Disk],
        files: &mut Descriptors,
        supervisor: &'static Supervisor,
    ) -> Self {
        let logged = disks.iter().enumerate().filter_map(|(index, disk)| {
            let Logged { home, log_path, settings, is_readable } = disk.logged.as_ref()?;
            let home = Arc::new(files.take::<File>(*home));
            let connect = || Box::new(Remote::new(|| supervisor.connect_to_log())) as Box<dyn Log>;
            let tell = move |cause: &str| supervisor.warn(&format!("disk {index}: {cause}"));
            let mut disk = LoggedDisk::new(settings.clone(), home, connect, tell);
            if *is_readable {
                disk = disk.following(DiskJournals::new(domain.clone(), index));
            }
            Some((index, Arc::new(disk.naming_log(log_path.clone()).confined())))
        });
        Self { disks: logged.collect() }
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

    /// Takes a held journal home, with its last commit, and says whether it was logged.
    pub fn settle(&self, disk: usize, fs: u32) -> Result<bool> {
        self.disks.get(&disk).map_or(Ok(false), |disk| Ok(disk.settle(fs)?))
    }

    /// The same for all, once the guest has ended. Returns the journals that are home.
    pub fn finish(&self) -> Vec<u32> {
        self.disks.values().flat_map(|disk| disk.finish()).collect()
    }
}
