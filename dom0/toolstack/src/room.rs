//! The memory for a new guest. Journals grow into whatever is free, and give it back when asked.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use guest_abi::Error::NoMemory;
use guest_abi::PAGE_SIZE;
use guest_abi::control::{CREATE_LOG_WILD_WRITES, Create, MAX_DOMAINS};
use holdfast_config::{Config, WildWrite};
use holdfast_driver::Hypervisor;

use crate::guest::Guest;

/// How many frames make a megabyte, as `xl` counts them.
pub const FRAMES_PER_MB: u64 = (1 << 20) / PAGE_SIZE;
/// How often a journal may take the memory between the wait for it and its use.
const MOST_RETRIES: u32 = 8;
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
            "{}: other guests' journals have not given more back in {} s; `holdfast journal` shows \
             whose they are",
            shortage(config, free),
            PATIENCE.as_secs()
        );
        // A host that has its most guests cannot be asked. The creation itself will ask.
        if hypervisor.request_checkpoints().is_err() {
            return Ok(room);
        }
        thread::sleep(POLL);
    }
}

fn shortage(config: &Config, free_frames: u64) -> String {
    let (name, memory, free) = (&config.name, config.memory, free_frames / FRAMES_PER_MB);
    format!("guest \"{name}\" needs over {memory} MB of memory, and {free} MB are free")
}

/// Checks that the hypervisor has room now. `was_refused` says that it has just denied the memory.
pub fn check(hypervisor: &Hypervisor, config: &Config, was_refused: bool) -> Result<()> {
    let (room, free) = Room::find(hypervisor, config)?;
    ensure!(room == Room::Free && !was_refused, shortage(config, free));
    let is_full = hypervisor.domains()?.len() >= MAX_DOMAINS as usize;
    ensure!(!is_full, "the host has {MAX_DOMAINS} guests, which is its limit");
    Ok(())
}

/// Creates the guest's domain, which sets its memory aside, and returns its id.
pub fn create_domain(hypervisor: &Hypervisor, config: &Config) -> Result<u32> {
    let mut create = Create {
        vcpus: config.vcpus,
        flags: if config.wild_write == WildWrite::Log { CREATE_LOG_WILD_WRITES } else { 0 },
        memory_frames: config.memory * FRAMES_PER_MB,
        journal_limit: config.journal_memory * FRAMES_PER_MB,
        wall_clock_ns: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64),
        ..Create::default()
    };
    create.name[..config.name.len()].copy_from_slice(config.name.as_bytes());
    let mut result = hypervisor.create(create);
    for _ in 0..MOST_RETRIES {
        let is_short = result.as_ref().is_err_and(|error| error.is(NoMemory));
        if !is_short || wait(hypervisor, config, || true)? != Room::Free {
            break;
        }
        result = hypervisor.create(create);
    }
    result.or_else(|error| {
        check(hypervisor, config, error.is(NoMemory))?;
        Err(error).with_context(|| format!("cannot create guest \"{}\"", config.name))
    })
}
