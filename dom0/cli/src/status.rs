//! The commands that print a table or a few fields: `list`, `journal`, `log`, `info`, `dmesg`, `check`.

use std::path::Path;

use anyhow::{Result, bail};
use holdfast_toolstack::guest::open_hypervisor;
use holdfast_toolstack::status::{guest_rows, host_info, journal_rows};
use holdfast_toolstack::text::size;
use holdfast_toolstack::{check, durability};
use serde_json::json;

use crate::arguments::Format;
use crate::text::{print_fields, print_json, print_line, print_table};

/// `holdfast list`.
pub fn list(key: Option<&str>, format: Format) -> Result<()> {
    let rows = guest_rows(&open_hypervisor()?, key)?;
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

/// `holdfast journal`.
pub fn journal(key: Option<&str>, format: Format) -> Result<()> {
    let rows = journal_rows(&open_hypervisor()?, key)?;
    if format.json {
        return print_json(&rows);
    }
    let cells = rows.into_iter().map(|row| {
        let numbers = [row.offset, row.pages, row.copies, row.commits, row.wild_writes];
        let [offset, pages, copies, commits, wild] = numbers.map(|number| number.to_string());
        let disk = row.disk.map_or("?".to_owned(), |path| path.display().to_string());
        let saved = size(row.disk_bytes_saved);
        [row.name, disk, offset, row.state.to_owned(), pages, copies, commits, wild, saved]
    });
    print_table(
        ["Name", "Disk", "Offset", "State", "Pages", "Copies", "Commits", "Wild", "Saved"],
        cells,
    )
}

/// `holdfast log`.
pub fn log(path: &Path, format: Format) -> Result<()> {
    let rows = durability::streams(path)?;
    if format.json {
        return print_json(&rows);
    }
    let cells = rows
        .into_iter()
        .map(|row| [row.disk, row.offset.to_string(), row.state.into(), row.records.to_string()]);
    print_table(["Disk", "Offset", "State", "Records"], cells)
}

/// `holdfast info`.
pub fn info(format: Format) -> Result<()> {
    print_fields(&host_info(&open_hypervisor()?)?, format)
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

/// `holdfast check`.
pub fn check(config: Option<&Path>, overrides: &[String], format: Format) -> Result<()> {
    let findings = check::run(config, overrides)?;
    let failure = findings.iter().find(|finding| finding.is_failure());
    if format.json {
        print_json(&json!({"fit": failure.is_none(), "checks": findings}))?;
    } else {
        let rows = findings.iter().map(|it| [it.check, it.status, &it.detail].map(str::to_owned));
        print_table(["Check", "Status", "Detail"], rows)?;
    }
    failure.map_or(Ok(()), |finding| bail!("not fit: {}", finding.detail))
}
