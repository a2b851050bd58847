//! What is done with the journals that the hypervisor holds for a guest that the caller owns.

use std::fs::File;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use guest_abi::control::{DomainInfo, STATE_RUNNING};
use guest_abi::journal::{CLEANUP_DISCARD, Query, STATUS_HELD};
use holdfast_driver::Hypervisor;
use holdfast_storage::forget_cache;
use holdfast_storage::replay::{self, HeldJournal, Journal, Verdict};

use crate::event_log::EventLog;
use crate::guest::Guest;
use crate::record::Record;

/// The state of a domain that must exist.
pub fn info(hypervisor: &Hypervisor, domain: u32) -> Result<DomainInfo> {
    hypervisor.domain(domain)?.context("the hypervisor no longer has the domain")
}

pub fn discard(hypervisor: &Hypervisor, domain: u32, log: &EventLog) -> Result<()> {
    for journal in hypervisor.journals(domain)? {
        hypervisor.clean_up(domain, journal.fs, CLEANUP_DISCARD)?;
        log.note(&format!("discarded journal {}, with {} blocks", journal.fs, journal.tuples));
    }
    Ok(())
}

pub fn held(hypervisor: &Hypervisor, domain: u32) -> Result<Vec<Query>> {
    let mut journals = hypervisor.journals(domain).context("cannot list its journals")?;
    journals.retain(|journal| journal.status & STATUS_HELD != 0);
    Ok(journals)
}

/// The journals that a running guest has handed over. Once it has stopped there are none: all
/// its journals are then held, but must wait for its disk requests in flight.
pub fn handed_over(hypervisor: &Hypervisor, domain: u32) -> Result<Vec<Query>> {
    let held = held(hypervisor, domain)?;
    Ok(if info(hypervisor, domain)?.state == STATE_RUNNING { held } else { Vec::new() })
}

/// Replays held journals of a guest that the caller owns. `disks` are those of the record if the
/// caller has them open, and otherwise empty. One journal's failure does not hold up the others,
/// and the error names every one.
///
/// `home` are those that the device model says the log has taken home. Such a journal is dropped
/// if the disk bears that out, and is otherwise replayed like the rest.
pub fn replay_each(
    hypervisor: &Hypervisor,
    record: &Record,
    journals: Vec<Query>,
    home: &[u32],
    disks: &[File],
    log: &EventLog,
) -> Result<()> {
    let replay_one = |query: Query| -> Result<()> {
        let index = record.disk_index(query.disk).context("its record lacks a journal's disk")?;
        let claim = &record.disks[index];
        let file = claim.open_beside(disks.get(index))?;
        let mut journal = HeldJournal::new(hypervisor, &query, wait_for_pool)?;
        let place = format!("{} at offset {}", claim.path.display(), query.offset);
        let start = Instant::now();
        // The loss of earlier writes is no failure of this replay, but their pages must go. In an
        // image on ext4 such a page can be rewritten and flushed, and its block still read as zeros.
        let earlier_writes = file.sync_data();
        forget_cache(&file).with_context(|| format!("cannot drop the cache of {place}"))?;
        if home.contains(&query.fs) {
            let verdict = match hypervisor.can_read_journals()? {
                true => replay::compare(&journal, &query, &file),
                // From an upgrade until the next boot there is nothing to compare with.
                false => Ok(Verdict::Home),
            };
            let doubt = match verdict {
                Ok(Verdict::Home) if earlier_writes.is_ok() => {
                    hypervisor.clean_up(query.domain, query.fs, CLEANUP_DISCARD)?;
                    log.note(&format!("journal {} is home, by way of the log", query.fs));
                    return Ok(());
                }
                Ok(Verdict::Home) => "the disk cannot be flushed".to_owned(),
                Ok(Verdict::Differs(block)) => format!("block {block} differs"),
                Ok(Verdict::NotClean) => "the file system is not marked clean".to_owned(),
                Err(error) => format!("{:#}", anyhow!(error)),
            };
            log.note(&format!(
                "the device model says that journal {} is home, but {doubt}",
                query.fs
            ));
        }
        let outcome = replay::replay(&mut journal, &query, &file)
            .with_context(|| format!("replay to {place}"))?;
        if let Err(error) = earlier_writes {
            log.note(&format!("{} lost unflushed writes: {error}", claim.path.display()));
        }
        let (blocks, seconds) = (outcome.blocks, start.elapsed().as_secs_f64());
        let state = if outcome.marked_clean { "marked clean" } else { "not marked clean" };
        log.note(&format!("replayed {blocks} blocks to {place} in {seconds:.3} s; {state}"));
        Ok(())
    };
    // A round that a killed process left open may hold the pool that the first journal needs.
    pause(hypervisor, journals.get(1..).unwrap_or_default())?;
    let errors = journals.into_iter().map(replay_one).filter_map(Result::err);
    let mut causes: Vec<_> = errors.map(|error| format!("{error:#}")).collect();
    causes.dedup();
    ensure!(causes.is_empty(), "{}", causes.join("; "));
    Ok(())
}

fn wait_for_pool(hypervisor: &Hypervisor) {
    // If this fails, the next wait tries again.
    let _ = take_back_abandoned_pools(hypervisor);
    thread::sleep(Duration::from_millis(20));
}

/// A process that was killed in mid-round has left a pool lent out, which nobody would return.
fn take_back_abandoned_pools(hypervisor: &Hypervisor) -> Result<()> {
    for guest in Guest::all(hypervisor)? {
        let Some((file, _)) = guest.record()? else { continue };
        let Some(_owner) = file.try_own()? else { continue };
        pause(hypervisor, &held(hypervisor, guest.info.domain)?)?;
    }
    Ok(())
}

fn pause(hypervisor: &Hypervisor, journals: &[Query]) -> Result<()> {
    for query in journals {
        HeldJournal::new(hypervisor, query, wait_for_pool)?.pause()?;
    }
    Ok(())
}
