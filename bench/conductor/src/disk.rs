//! The two disks of `lab/modules/bench/holdfast_disk.c`: one with the guests' programs, one for their data.

use std::fs::{self, File};

use anyhow::Result;
use holdfast_conductor::Figures;
use rustix::fs::{Advice, fadvise};

pub const PROGRAMS_DISK: &str = "/dev/hfa";
const DATA_DISK: &str = "hfb";

/// The paper's Seagate ST336753LW.
const SEEK_US: f64 = 4000.0;
const ROTATION_US: f64 = 2000.0;
const KB_PER_S: f64 = 63_000.0;

pub fn partition(guest: u64) -> String {
    format!("/dev/{DATA_DISK}{}", guest + 1)
}

/// Makes Linux wait so many times as long for the data disk as it does by default.
pub fn set_pace(pace: u64) -> Result<()> {
    fs::write("/proc/sys/vm/dirty_expire_centisecs", (3000 * pace).to_string())?;
    for (setting, value) in [
        ("iosched/read_expire", 500 * pace),
        ("iosched/write_expire", 5000 * pace),
        // Its throttling would take the slowed disk for a congested one.
        ("wbt_lat_usec", 0),
        // As many as it sorts for a SCSI disk.
        ("nr_requests", 256),
    ] {
        fs::write(format!("/sys/block/{DATA_DISK}/queue/{setting}"), value.to_string())?;
    }
    Ok(())
}

/// Makes the data disk so many times slower than the paper's, or with `None` takes its delays away.
pub fn set_slowdown(slowdown: Option<f64>) -> Result<()> {
    let timing = slowdown.map_or([0.0; 3], |it| [SEEK_US * it, ROTATION_US * it, KB_PER_S / it]);
    let timing = timing.map(|it| format!("{it:.0}")).join(" ");
    Ok(fs::write(format!("/sys/block/{DATA_DISK}/timing"), timing)?)
}

/// Leaves nothing of a guest's partition waiting in dom0's page cache.
pub fn sync(guest: u64) -> Result<File> {
    let file = File::open(partition(guest))?;
    file.sync_all()?;
    Ok(file)
}

/// Leaves nothing of it there at all.
pub fn evict(guest: u64) -> Result<()> {
    Ok(fadvise(sync(guest)?, 0, None, Advice::DontNeed)?)
}

/// What has reached the data disk, below dom0's cache and elevator.
pub fn counters() -> Result<Figures> {
    // Fields of Linux's Documentation/block/stat.rst.
    const READS: usize = 0;
    const WRITES: usize = 4;
    const SECTORS_WRITTEN: usize = 6;
    const FLUSHES: usize = 15;

    let stat = fs::read_to_string(format!("/sys/block/{DATA_DISK}/stat"))?;
    let stat = stat.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    Ok(Figures::from([
        ("platter_write_bytes".into(), stat[SECTORS_WRITTEN] * 512.0),
        // Linux counts each flush as a write too.
        ("platter_requests".into(), stat[READS] + stat[WRITES] - stat[FLUSHES]),
    ]))
}
