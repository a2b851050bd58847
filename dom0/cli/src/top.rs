//! `holdfast top`: what the guests use, updated in place.

use std::io::{self, IsTerminal, Read, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use guest_abi::PAGE_SIZE;
use holdfast_toolstack::guest::open_hypervisor;
use holdfast_toolstack::status::{self, Info};
use holdfast_toolstack::text::size;
use holdfast_toolstack::usage::{self, Traffic, Usage};
use serde::Serialize;

use crate::arguments::Top;
use crate::terminal::{Output, RawTerminal};
use crate::text::{print_json, print_line, print_table};

/// A share of the CPU needs two measurements, and the first update should not be long in coming.
const FIRST_DELAY: Duration = Duration::from_millis(250);
const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";
/// q, Q, Ctrl-C and Ctrl-D.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04";

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    usage: &'a Usage,
    /// Of one CPU.
    cpu_percent: f64,
}

/// `holdfast top`.
pub fn run(options: &Top) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let is_live = !options.batch && !options.format.json && io::stdout().is_terminal();
    let updates =
        options.iterations.unwrap_or(if is_live || options.batch { usize::MAX } else { 1 });

    let (quit, has_quit) = mpsc::channel();
    let (on_signal, on_key) = (quit.clone(), quit.clone());
    let terminal = is_live
        .then(|| RawTerminal::enter(Output::Lines, move || _ = on_signal.send(())))
        .flatten();
    if terminal.is_some() {
        thread::spawn(move || {
            io::stdin().lock().bytes().map_while(Result::ok).find(|key| QUIT_KEYS.contains(key));
            on_key.send(())
        });
    }

    let (mut then, mut before) = (Instant::now(), usage::measure(&hypervisor)?);
    for update in 0..updates {
        let delay = if update == 0 { options.delay.min(FIRST_DELAY) } else { options.delay };
        if has_quit.recv_timeout(delay) != Err(RecvTimeoutError::Timeout) {
            break;
        }
        let (now, guests) = (Instant::now(), usage::measure(&hypervisor)?);
        let rows = rows(&before, &guests, now - then);
        if options.format.json {
            print_json(&rows)?;
        } else {
            io::stdout().write_all(if is_live { CLEAR_SCREEN } else { b"" })?;
            print(&status::host_info(&hypervisor)?, &rows)?;
        }
        (then, before) = (now, guests);
    }
    Ok(())
}

/// The busiest guest comes first.
fn rows<'a>(before: &[Usage], now: &'a [Usage], elapsed: Duration) -> Vec<Row<'a>> {
    let row = |usage: &'a Usage| {
        let earlier = before.iter().find(|earlier| earlier.guest.id == usage.guest.id);
        let seconds = usage.guest.cpu_seconds - earlier.map_or(0.0, |it| it.guest.cpu_seconds);
        Row { usage, cpu_percent: 100.0 * seconds / elapsed.as_secs_f64() }
    };
    let mut rows: Vec<_> = now.iter().map(row).collect();
    rows.sort_by(|a, b| b.cpu_percent.total_cmp(&a.cpu_percent));
    rows
}

fn print(host: &Info, rows: &[Row<'_>]) -> Result<()> {
    let Info { guests, cpus, free_memory_mb: free, total_memory_mb: total, .. } = host;
    print_line(&format!("Guests: {guests}   CPUs: {cpus}   Memory: {free} of {total} MB free"))?;
    let cells = rows.iter().map(|Row { usage, cpu_percent }| {
        let traffic = |bytes: fn(Traffic) -> u64| usage.traffic.map(bytes).map_or("-".into(), size);
        [
            usage.guest.name.clone(),
            usage.guest.state.to_owned(),
            format!("{cpu_percent:.1}"),
            usage.guest.memory_mb.to_string(),
            traffic(|it| it.disk_read_bytes),
            traffic(|it| it.disk_write_bytes),
            traffic(|it| it.network_received_bytes),
            traffic(|it| it.network_sent_bytes),
            size(usage.journal_pages * PAGE_SIZE),
            size(usage.disk_bytes_saved),
        ]
    });
    print_table(
        ["Name", "State", "CPU%", "Mem", "Read", "Written", "NetIn", "NetOut", "Journal", "Saved"],
        cells,
    )
}

#[cfg(test)]
mod tests {
    use holdfast_toolstack::status::GuestRow;

    use super::*;

    #[test]
    fn shares_count_from_the_last_update_or_from_a_guests_start() {
        let usage = |(id, cpu_seconds)| Usage {
            guest: GuestRow { id, cpu_seconds, ..GuestRow::default() },
            ..Usage::default()
        };
        let (before, now) = ([(1, 9.0), (2, 50.0)].map(usage), [(2, 51.0), (3, 3.0)].map(usage));
        let rows = rows(&before, &now, Duration::from_secs(2));
        let shares: Vec<_> = rows.iter().map(|row| (row.usage.guest.id, row.cpu_percent)).collect();
        assert_eq!(shares, [(3, 150.0), (2, 50.0)]);
    }
}
