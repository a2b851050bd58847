//! The commands that only read: `list`, `journal`, `info` and `dmesg`.

use std::path::PathBuf;

use anyhow::Result;
use guest_abi::PAGE_SIZE;
use guest_abi::control::{STATE_BUILDING, STATE_RUNNING, VENDOR_AMD, VENDOR_INTEL};
use guest_abi::journal::STATUS_HELD;
use serde::Serialize;

use crate::Format;
use crate::guest::{Guest, open_hypervisor};
use crate::record::CreationLock;
use crate::text::{print_fields, print_json, print_line, print_table};

/// How many frames make a megabyte, as `xl` counts them.
pub const FRAMES_PER_MB: u64 = (1 << 20) / PAGE_SIZE;

#[derive(Serialize)]
struct GuestRow {
    name: String,
    id: u32,
    memory_mb: u64,
    vcpus: u32,
    state: &'static str,
    cpu_seconds: f64,
    journals: u32,
    device_model_pid: Option<u32>,
}

/// `holdfast list`.
pub fn list(key: Option<&str>, format: Format) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let creating = CreationLock::take()?;
    let mut rows = Vec::new();
    for guest in Guest::select(&hypervisor, key)? {
        let info = guest.info;
        let state = match info.state {
            _ if !guest.is_owned()? => "needs_recovery",
            STATE_BUILDING => "building",
            STATE_RUNNING => "running",
            _ => "recovering",
        };
        if state == "needs_recovery" && hypervisor.domain(info.domain)?.is_none() {
            continue; // Its owner finished just now.
        }
        let record = guest.record()?.filter(|_| matches!(state, "building" | "running"));
        rows.push(GuestRow {
            name: guest.name,
            id: info.domain,
            memory_mb: info.memory_frames / FRAMES_PER_MB,
            vcpus: info.vcpus,
            state,
            cpu_seconds: info.cpu_ns as f64 / 1e9,
            journals: info.journals,
            device_model_pid: record.map(|(_, record)| record.device_model_pid),
        });
    }
    drop(creating);

    if format.json {
        return print_json(&rows);
    }
    let cells = rows.into_iter().map(|row| {
        let [id, vcpus] = [row.id, row.vcpus].map(|number| number.to_string());
        let time = format!("{:.1}", row.cpu_seconds);
        [row.name, id, row.memory_mb.to_string(), vcpus, row.state.to_owned(), time]
    });
    print_table(["Name", "ID", "Mem", "VCPUs", "State", "Time(s)"], cells)
}

#[derive(Serialize)]
struct JournalRow {
    name: String,
    fs: u32,
    disk: Option<PathBuf>,
    offset: u64,
    state: &'static str,
    pages: u64,
    copies: u64,
    page_limit: u64,
    commits: u64,
    pages_protected: u64,
    pages_copied: u64,
    pages_released: u64,
    cow_faults: u64,
    wild_writes: u64,
    replayed_blocks: u64,
}

/// `holdfast journal`.
pub fn journal(key: Option<&str>, format: Format) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let mut rows = Vec::new();
    for guest in Guest::select(&hypervisor, key)? {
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
            });
        }
    }

    if format.json {
        return print_json(&rows);
    }
    let cells = rows.into_iter().map(|row| {
        let numbers = [row.offset, row.pages, row.copies, row.commits, row.wild_writes];
        let [offset, pages, copies, commits, wild] = numbers.map(|number| number.to_string());
        let disk = row.disk.map_or("?".to_owned(), |path| path.display().to_string());
        [row.name, disk, offset, row.state.to_owned(), pages, copies, commits, wild]
    });
    print_table(["Name", "Disk", "Offset", "State", "Pages", "Copies", "Commits", "Wild"], cells)
}

#[derive(Serialize)]
struct Info {
    version: &'static str,
    abi_version: u64,
    vendor: &'static str,
    cpus: u32,
    guests: usize,
    total_memory_mb: u64,
    free_memory_mb: u64,
    total_pages: u64,
    free_pages: u64,
    heap_bytes: u64,
}

/// `holdfast info`.
pub fn info(format: Format) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let host = hypervisor.host_info()?;
    let info = Info {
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
    };
    print_fields(&info, format)
}

/// `holdfast dmesg`.
pub fn dmesg(format: Format) -> Result<()> {
    let log = open_hypervisor()?.log()?;
    let log = String::from_utf8_lossy(&log);
    if format.json {
        return print_json(&log.lines().collect::<Vec<_>>());
    }
    log.lines().try_for_each(print_line)
}
