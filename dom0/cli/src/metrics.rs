//! `holdfast metrics`: the host's and the guests' counters, in Prometheus's text format.

use anyhow::Result;
use guest_abi::PAGE_SIZE;
use guest_abi::control::Costs;
use holdfast_toolstack::daemon;
use holdfast_toolstack::guest::open_hypervisor;
use holdfast_toolstack::status::{self, Info};
use holdfast_toolstack::text::printable;
use holdfast_toolstack::usage::{self, Usage};
use serde_json::{Map, Value, json};

use crate::arguments::Format;
use crate::text::{print_json, print_line};

/// A guest's metric: its name, its help, and its value, which is null if it is not known.
type GuestMetric = (&'static str, &'static str, fn(&Usage) -> Value);

#[rustfmt::skip]
const GUEST_METRICS: &[GuestMetric] = &[
    ("running", "Whether it runs.", |it| is_in(it, "running")),
    ("paused", "Whether it is paused.", |it| is_in(it, "paused")),
    ("needs_recovery", "Whether its journals wait for replay.",
        |it| u8::from(it.guest.needs_recovery).into()),
    ("restarts_total", "Restarts since it was created.", |it| json!(it.guest.restarts)),
    ("vcpus", "Its vCPUs.", |it| json!(it.guest.vcpus)),
    ("memory_bytes", "Its RAM.", |it| json!(it.guest.memory_mb << 20)),
    ("cpu_seconds_total", "The time that its vCPUs have run.", |it| json!(it.guest.cpu_seconds)),
    ("journals", "Its journals, open or held.", |it| json!(it.guest.journals)),
    ("journal_bytes", "What its journals hold.", |it| json!(it.journal_pages * PAGE_SIZE)),
    ("commits_total", "Commits that recorded a page.", |it| json!(it.commits)),
    ("pages_protected_total", "Pages committed where they lay.", |it| json!(it.pages_protected)),
    ("pages_copied_total", "Pages committed by copy.", |it| json!(it.pages_copied)),
    ("cow_faults_total", "Announced writes to committed pages.", |it| json!(it.cow_faults)),
    ("wild_writes_total", "Unannounced writes to committed pages.", |it| json!(it.wild_writes)),
    ("disk_saved_bytes_total", "Log writes that data=journal would have made.",
        |it| json!(it.disk_bytes_saved)),
    ("disk_read_bytes_total", "What it has read from its disks.",
        |it| json!(it.traffic.map(|it| it.disk_read_bytes))),
    ("disk_written_bytes_total", "What it has written to its disks.",
        |it| json!(it.traffic.map(|it| it.disk_write_bytes))),
    ("disk_writes_total", "Its requests to write.", |it| json!(it.traffic.map(|it| it.disk_writes))),
    ("disk_flushes_total", "Flushes of its disks.",
        |it| json!(it.traffic.map(|it| it.disk_flushes))),
    ("log_written_bytes_total", "Its share of what has been written to the log.",
        |it| json!(it.traffic.map(|it| it.log_write_bytes))),
    ("network_received_bytes_total", "What it has received.",
        |it| json!(it.traffic.map(|it| it.network_received_bytes))),
    ("network_sent_bytes_total", "What it has sent.",
        |it| json!(it.traffic.map(|it| it.network_sent_bytes))),
];

fn is_in(usage: &Usage, state: &str) -> Value {
    u8::from(usage.guest.state == state).into()
}

/// `holdfast metrics`.
pub fn print(format: Format) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let (host, guests) = (status::host_info(&hypervisor)?, usage::measure(&hypervisor)?);
    let has_daemon = daemon::is_running();
    let costs = hypervisor.costs()?.map(name_costs).unwrap_or_default();
    if format.json {
        let metrics =
            json!({"host": host, "daemon_running": has_daemon, "costs": costs, "guests": guests});
        return print_json(&metrics);
    }
    let lines = [exposition(&host, has_daemon, &guests), cost_exposition(&costs)];
    lines.iter().flatten().try_for_each(|line| print_line(line))
}

fn name_costs(costs: Costs) -> Map<String, Value> {
    let names = ["write_fault", "init", "mprotect", "cleanup", "query", "recover"];
    let cost = |(calls, ns): (u64, u64)| json!({"calls": calls, "seconds": ns as f64 / 1e9});
    names
        .map(String::from)
        .into_iter()
        .zip(costs.calls.into_iter().zip(costs.ns).map(cost))
        .collect()
}

fn cost_exposition(costs: &Map<String, Value>) -> Vec<String> {
    let mut lines = Vec::new();
    for (unit, help) in [
        ("calls", "LOG_OP hypercalls, and write faults."),
        ("seconds", "The hypervisor's time in them."),
    ] {
        let name = format!("holdfast_journal_{unit}_total");
        lines.extend(heading(&name, help));
        lines.extend(
            costs.iter().map(|(it, cost)| format!("{name}{{operation=\"{it}\"}} {}", cost[unit])),
        );
    }
    lines
}

fn exposition(host: &Info, has_daemon: bool, guests: &[Usage]) -> Vec<String> {
    let mut lines = Vec::new();
    for (name, help, value) in [
        ("guests", "Guests, in any state.", host.guests as u64),
        ("cpus", "The host's CPUs.", host.cpus.into()),
        ("memory_bytes", "The pool for guests and journals.", host.total_pages * PAGE_SIZE),
        ("memory_free_bytes", "What is neither used nor promised.", host.free_pages * PAGE_SIZE),
        ("heap_bytes", "What the hypervisor's heap holds.", host.heap_bytes),
        ("daemon_running", "Whether `holdfast daemon` runs.", has_daemon.into()),
    ] {
        lines.extend(heading(&format!("holdfast_{name}"), help));
        lines.push(format!("holdfast_{name} {value}"));
    }
    for (name, help, value) in GUEST_METRICS {
        let name = format!("holdfast_guest_{name}");
        lines.extend(heading(&name, help));
        for usage in guests.iter().filter(|usage| !value(usage).is_null()) {
            let label = printable(&usage.guest.name).replace('\\', r"\\").replace('"', "\\\"");
            lines.push(format!("{name}{{guest=\"{label}\"}} {}", value(usage)));
        }
    }
    lines
}

fn heading(name: &str, help: &str) -> [String; 2] {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    [format!("# HELP {name} {help}"), format!("# TYPE {name} {kind}")]
}

#[cfg(test)]
mod tests {
    use holdfast_toolstack::status::GuestRow;

    use super::*;

    #[test]
    fn a_name_stays_inside_its_label_and_unknown_values_are_left_out() {
        let guest = GuestRow { name: "a\"} 1\\\u{202e}".into(), ..GuestRow::default() };
        let usage = Usage { guest, commits: 7, ..Usage::default() };
        let text = exposition(&Info::default(), false, &[usage]).join("\n");
        let expected = r#"
# TYPE holdfast_guest_commits_total counter
holdfast_guest_commits_total{guest="a\"} 1\\\\u{202e}"} 7
"#;
        assert!(text.contains(expected), "{text}");
        assert!(!text.contains("disk_flushes_total{"), "{text}");
    }
}
