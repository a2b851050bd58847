//! What `holdfast list`, `journal` and `info` show.

use std::path::PathBuf;

use anyhow::Result;
use guest_abi::PAGE_SIZE;
use guest_abi::control::{VENDOR_AMD, VENDOR_INTEL};
use guest_abi::journal::{Counters, STATUS_HELD};
use holdfast_driver::Hypervisor;
use serde::Serialize;

use crate::guest::Guest;
use crate::journals;
use crate::life::State;
use crate::room::FRAMES_PER_MB;
use crate::run_directory::CreationLock;

/// At least what `data=journal` would have written to its log for the same commits: each page,
/// and a descriptor block and a commit block for each commit.
pub fn disk_bytes_saved(counters: &Counters) -> u64 {
    (counters.pages_protected + counters.pages_copied + 2 * counters.commits) * PAGE_SIZE
}

/// A line of `holdfast list`.
#[derive(Default, Serialize)]
pub struct GuestRow {
    pub name: String,
    pub id: u32,
    pub memory_mb: u64,
    pub vcpus: u32,
    pub state: &'static str,
    /// Also true of a guest that runs on, while a journal that it handed over waits.
    pub needs_recovery: bool,
    pub cpu_seconds: f64,
    pub journals: u32,
    pub device_model_pid: Option<u32>,
    pub supervisor_pid: Option<u32>,
    pub restarts: u32,
    #[serde(skip)]
    pub counters: Counters,
}

/// The guest that `key` names, or all.
pub fn guest_rows(hypervisor: &Hypervisor, key: Option<&str>) -> Result<Vec<GuestRow>> {
    let _creating = CreationLock::take()?;
    let mut rows = Vec::new();
    for guest in Guest::select(hypervisor, key)? {
        let info = guest.info;
        let state = match State::observed(info.state, guest.is_owned()?) {
            State::NeedsRecovery => "needs_recovery",
            State::Building => "building",
            State::Running if guest.is_paused() => "paused",
            State::Running => "running",
            _ => "recovering",
        };
        if state == "needs_recovery" && hypervisor.domain(info.domain)?.is_none() {
            continue; // It failed to start just now.
        }
        let record = guest.record()?.map(|(_, record)| record).unwrap_or_default();
        let is_served = matches!(state, "building" | "running" | "paused");
        let needs_recovery = state == "needs_recovery"
            || guest.is_alive() && !journals::handed_over(hypervisor, info.domain)?.is_empty();
        rows.push(GuestRow {
            name: guest.name,
            id: info.domain,
            memory_mb: info.memory_frames / FRAMES_PER_MB,
            vcpus: info.vcpus,
            state,
            needs_recovery,
            cpu_seconds: info.cpu_ns as f64 / 1e9,
            journals: info.journals,
            device_model_pid: Some(record.device_model_pid).filter(|&pid| is_served && pid != 0),
            supervisor_pid: record.supervisor_pid.filter(|_| is_served),
            restarts: record.history.restarts,
            counters: info.counters,
        });
    }
    Ok(rows)
}

/// A line of `holdfast journal`.
#[derive(Serialize)]
pub struct JournalRow {
    pub name: String,
    pub fs: u32,
    pub disk: Option<PathBuf>,
    pub offset: u64,
    pub state: &'static str,
    pub pages: u64,
    pub copies: u64,
    pub page_limit: u64,
    pub commits: u64,
    pub pages_protected: u64,
    pub pages_copied: u64,
    pub pages_released: u64,
    pub cow_faults: u64,
    pub wild_writes: u64,
    pub replayed_blocks: u64,
    pub disk_bytes_saved: u64,
}

/// The journals of the guest that `key` names, or of all.
pub fn journal_rows(hypervisor: &Hypervisor, key: Option<&str>) -> Result<Vec<JournalRow>> {
    let mut rows = Vec::new();
    for guest in Guest::select(hypervisor, key)? {
        let record = guest.record()?.map(|(_, record)| record).unwrap_or_default();
        for journal in hypervisor.journals(guest.info.domain)? {
            let counters = journal.counters;
            rows.push(JournalRow {
                name: guest.name.clone(),
                fs: journal.fs,
                disk: record.disk_index(journal.disk).map(|index| record.disks[index].path.clone()),
                offset: journal.offset,
                state: if journal.status & STATUS_HELD == 0 { "open" } else { "held" },
                pages: journal.tuples,
                copies: journal.copies,
                page_limit: journal.limit,
                commits: counters.commits,
                pages_protected: counters.pages_protected,
                pages_copied: counters.pages_copied,
                pages_released: counters.pages_released,
                cow_faults: counters.cow_faults,
                wild_writes: counters.wild_writes,
                replayed_blocks: counters.replayed_blocks,
                disk_bytes_saved: disk_bytes_saved(&counters),
            });
        }
    }

    Ok(rows)
}

/// What `holdfast info` prints.
#[derive(Default, Serialize)]
pub struct Info {
    pub version: &'static str,
    pub abi_version: u64,
    pub vendor: &'static str,
    pub cpus: u32,
    pub guests: usize,
    pub total_memory_mb: u64,
    pub free_memory_mb: u64,
    pub total_pages: u64,
    pub free_pages: u64,
    pub heap_bytes: u64,
}

/// The hypervisor's resources now.
pub fn host_info(hypervisor: &Hypervisor) -> Result<Info> {
    let host = hypervisor.host_info()?;
    Ok(Info {
        version: env!("CARGO_PKG_VERSION"),
        abi_version: hypervisor.abi_version()?,
        vendor: match host.vendor {
            VENDOR_AMD => "amd",
            VENDOR_INTEL => "intel",
            _ => "unknown",
        },
        cpus: host.cpus,
        guests: hypervisor.domains()?.len(),
        total_memory_mb: host.total_frames / FRAMES_PER_MB,
        free_memory_mb: host.free_frames / FRAMES_PER_MB,
        total_pages: host.total_frames,
        free_pages: host.free_frames,
        heap_bytes: host.heap_bytes,
    })
}
