//! The memory for a new guest. Journals grow into whatever is free, and give it back when asked.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdfast_driver::Hypervisor;

use crate::config::Config;
use crate::guest::Guest;
use crate::status::FRAMES_PER_MB;

/// How long journals may give nothing back. A checkpoint frees nothing until all is on the disk.
const PATIENCE: Duration = Duration::from_secs(60);
/// A busy guest soon fills its journal again, so this is short.
const POLL: Duration = Duration::from_millis(20);

/// Whether the hypervisor has the memory for a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Free,
    /// It may have, once journals have been written home.
    InJournals,
    Lacking,
}

impl Room {
    /// Also returns the frames that are free.
    pub fn find(hypervisor: &Hypervisor, config: &Config) -> Result<(Self, u64)> {
        let needed = config.memory * FRAMES_PER_MB;
        let before = hypervisor.host_info()?.free_frames;
        if before > needed {
            return Ok((Self::Free, before));
        }
        // A checkpoint may end while the journals are counted.
        let (held, free) = (journal_frames(hypervisor)?, hypervisor.host_info()?.free_frames);
        let may_fit = before.max(free) + held > needed;
        Ok((if may_fit { Self::InJournals } else { Self::Lacking }, free))
    }
}

/// The most that checkpoints and replays can free without the operator's help.
fn journal_frames(hypervisor: &Hypervisor) -> Result<u64> {
    let mut frames = 0;
    for guest in Guest::all(hypervisor)? {
        if !guest.is_paused() && guest.is_owned()? {
            let journals = hypervisor.journals(guest.info.domain)?;
            frames += journals.iter().map(|journal| journal.tuples).sum::<u64>();
        }
    }
    Ok(frames)
}

/// Asks for checkpoints and waits, as long as journals have the guest's memory and `is_wanted`.
///
/// `destroy` and `drain` need the creation lock, so whoever can should call this without it.
pub fn wait(
    hypervisor: &Hypervisor,
    config: &Config,
    is_wanted: impl Fn() -> bool,
) -> Result<Room> {
    let (mut most_free, mut since) = (0, Instant::now());
    loop {
        let (room, free) = Room::find(hypervisor, config)?;
        if room != Room::InJournals || !is_wanted() {
            return Ok(room);
        }
        if free > most_free {
            (most_free, since) = (free, Instant::now());
        }
        ensure!(
            since.elapsed() < PATIENCE,
            "guest \"{}\" needs over {} MB of memory, and {} MB are free: other guests' journals \
             have not given more back in {} s; `holdfast journal` shows whose they are",
            config.name,
            config.memory,
            free / FRAMES_PER_MB,
            PATIENCE.as_secs()
        );
        // A host that has its most guests cannot be asked. The creation itself will ask.
        if hypervisor.request_checkpoints().is_err() {
            return Ok(room);
        }
        thread::sleep(POLL);
    }
}
