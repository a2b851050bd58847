//! Several churns at once, and the evidence of how far each had got when the guest crashed.
//!
//! A *moment* is how many steps each worker has taken. There are two kinds of evidence:
//!
//! - Notes, which leave the guest at once. After a sync, a worker notes the moment before it: all
//!   of that is acknowledged. It also notes each step that a full disk refuses.
//! - The clock, a file in which each worker keeps a recent moment. It is never synced. But commits
//!   keep order, so a disk that holds a moment in its clock must hold all the steps before it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use anyhow::{Context, Result, anyhow, bail};

use crate::churn::Churn;
use crate::ground::Ground;
use crate::history::History;
use crate::tree::Tree;
use crate::{ioctls, overlay};

pub const CLOCK: &str = "clock";
/// A worker sets its part of the clock once in so many steps.
const TICK: u64 = 4;
const WORD: usize = size_of::<u64>();

/// Worker N churns the directory named N. The disk must have a [well](crate::well).
#[derive(Clone, Copy, Debug)]
pub struct Crew {
    pub seed: u64,
    pub workers: usize,
    pub disk_may_fill: bool,
}

/// What the workers share.
struct Site<'a> {
    directory: &'a Path,
    clock: File,
    steps: Vec<AtomicU64>,
}

fn note(line: String) -> io::Result<()> {
    io::stdout().write_all((line + "\n").as_bytes())
}

/// Now and then does something that changes no file, but moves blocks or pages about.
fn disturb(directory: &Path, random: &mut fastrand::Rng) -> io::Result<()> {
    match random.u32(..120) {
        0 | 1 => ioctls::checkpoint(directory),
        2 | 3 => ioctls::trim(directory),
        4 => Ok(rustix::fs::syncfs(File::open(directory)?)?),
        5 => fs::write("/proc/sys/vm/drop_caches", "3"),
        _ => Ok(()),
    }
}

impl Crew {
    fn seed_of(self, worker: usize) -> u64 {
        self.seed.wrapping_mul(64).wrapping_add(worker as u64)
    }

    /// For one seed in three, the last worker is in an overlay.
    pub fn has_overlay(&self) -> bool {
        !self.disk_may_fill && self.seed % 3 == 1
    }

    fn ground_of(self, worker: usize) -> Ground {
        Ground::WELL.and(match self.disk_may_fill {
            true => Ground::GUEST,
            false if self.has_overlay() && worker + 1 == self.workers => Ground::OVERLAY,
            false => Ground::USUAL,
        })
    }

    fn history_of(self, worker: usize) -> History {
        History::on(self.ground_of(worker), self.seed_of(worker))
    }

    /// Works in `directory`, with notes on the standard output, until the workers have taken `last`
    /// steps between them. `meanwhile` is called before each step, with its number in that count.
    pub fn work(
        self,
        directory: &Path,
        disk: &Path,
        last: u64,
        meanwhile: impl Fn(u64) -> io::Result<()> + Sync,
    ) -> Result<()> {
        let churn = |it: usize| {
            Churn::new(&directory.join(it.to_string()), self.history_of(it), Some(disk))
        };
        let churns = (0..self.workers).map(churn).collect::<io::Result<Vec<_>>>()?;
        let mut clock = File::create_new(directory.join(CLOCK))?;
        clock.write_all(&vec![0; self.workers * self.workers * WORD])?;
        clock.sync_all()?;

        let steps = churns.iter().map(|_| AtomicU64::new(0)).collect();
        let (site, begun) = (Site { directory, clock, steps }, AtomicU64::new(0));
        let work = |worker, mut churn| {
            let mut random = fastrand::Rng::with_seed(!self.seed_of(worker));
            loop {
                let number = begun.fetch_add(1, Ordering::Relaxed);
                if number >= last {
                    return Ok(());
                }
                meanwhile(number)?;
                disturb(site.directory, &mut random)?;
                site.step(worker, &mut churn)?;
            }
        };
        thread::scope(|scope| {
            for (worker, churn) in churns.into_iter().enumerate() {
                // The others go on, so this must be out before they bring the crash about.
                let complain = move |error: anyhow::Error| note(format!("{worker}: {error:#}"));
                scope.spawn(move || work(worker, churn).or_else(complain));
            }
        });
        Ok(())
    }

    /// Judges what was recovered. `read` gives the tree below one of the crew's directories.
    pub fn judge(self, evidence: &Evidence, read: impl Fn(&str) -> Tree) -> Result<Recovered> {
        let mut recovered = Recovered::default();
        for worker in 0..self.workers {
            let (mut tree, mut history) = (read(&worker.to_string()), self.history_of(worker));
            let is_overlaid = history.ground.has(Ground::OVERLAY);
            if is_overlaid {
                tree = overlay::merge(tree, read(&format!("{worker}.{}", overlay::UPPER)));
            }
            let window = evidence.at_least[worker]..=evidence.clock[worker] + TICK;
            let refused = self.disk_may_fill.then_some(&evidence.refused[worker]);
            let found = history.find(&tree, window.clone(), refused);
            let steps = found
                .map_err(|why| anyhow!("worker {worker} is at no step of {window:?}:\n{why}"))?;
            recovered.steps += steps;
            if is_overlaid {
                recovered.steps_in_overlay += steps.saturating_sub(overlay::LOWER_STEPS);
            }
            for (kind, count) in history.done() {
                *recovered.kinds.entry(kind).or_default() += count;
            }
        }
        Ok(recovered)
    }
}

/// The steps that the workers' trees hold.
#[derive(Default)]
pub struct Recovered {
    pub steps: u64,
    pub steps_in_overlay: u64,
    /// By kind, without those that a full disk refused.
    pub kinds: BTreeMap<&'static str, u64>,
}

impl Site<'_> {
    fn step(&self, worker: usize, churn: &mut Churn) -> Result<()> {
        let mut moment: Vec<_> = self.steps.iter().map(|it| it.load(Ordering::SeqCst)).collect();
        if moment[worker].is_multiple_of(TICK) {
            let bytes: Vec<_> = moment.iter().flat_map(|it| it.to_le_bytes()).collect();
            self.clock.write_all_at(&bytes, (worker * bytes.len()) as u64)?;
        }
        moment[worker] += 1;
        let synced = churn.step(|| note(format!("refused {worker} {}", moment[worker])))?;
        self.steps[worker].store(moment[worker], Ordering::SeqCst);
        if synced {
            note(moment.iter().fold("synced".into(), |line, steps| format!("{line} {steps}")))?;
        }
        Ok(())
    }
}

/// For each worker, what the notes and the clock say.
pub struct Evidence {
    at_least: Vec<u64>,
    /// By the worker's own part of the clock.
    clock: Vec<u64>,
    refused: Vec<BTreeSet<u64>>,
    pub syncs: u64,
}

impl Evidence {
    pub fn read(workers: usize, notes: &str, clock: &[u8]) -> Result<Self> {
        let words = clock.as_chunks().0.iter().map(|it| u64::from_le_bytes(*it));
        let words: Vec<_> = words.collect();
        let mut moments: Vec<Vec<u64>> = words.chunks(workers).map(Vec::from).collect();
        let own = |worker: usize| moments.get(worker)?.get(worker).copied();
        let clock =
            (0..workers).map(own).collect::<Option<_>>().context("the clock is cut short")?;
        let (mut refused, mut syncs) = (vec![BTreeSet::new(); workers], 0);
        // The crash may have cut the last line.
        for line in notes.split_inclusive('\n').filter_map(|it| it.strip_suffix('\n')) {
            let (kind, numbers) = line.split_once(' ').unwrap_or_default();
            let numbers: Vec<u64> = numbers.split(' ').map_while(|it| it.parse().ok()).collect();
            match (kind, &numbers[..]) {
                ("refused", &[worker, step]) => _ = refused[worker as usize].insert(step),
                ("synced", _) if numbers.len() == workers => {
                    moments.push(numbers);
                    syncs += 1;
                }
                _ => bail!("the guest said: {line}"),
            }
        }
        let latest = |worker: usize| moments.iter().map(|it| it[worker]).max().unwrap_or(0);
        Ok(Self { at_least: (0..workers).map(latest).collect(), clock, refused, syncs })
    }

    pub fn refusals(&self) -> u64 {
        self.refused.iter().map(|it| it.len() as u64).sum()
    }
}
