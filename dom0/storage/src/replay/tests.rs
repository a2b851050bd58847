//! Replay against a fake hypervisor and a disk that can fail, and against real ext4 images.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, IoSlice};
use std::path::Path;
use std::process::{Command, Output};
use std::sync::{Mutex, MutexGuard};

use guest_abi::PAGE_SIZE;
use guest_abi::journal::{Query, STATUS_WAS_CLEAN};
use holdfast_driver::Error as CallError;
use holdfast_log::Medium;
use rustix::io::Errno;

use super::*;

const PAGE: usize = PAGE_SIZE as usize;
/// Where the file system starts: a partition that is not aligned to a page.
const START: usize = 63 * 512;

/// Counts the steps of a replay, and fails one.
#[derive(Default)]
struct Fault {
    steps_left: Mutex<Option<usize>>,
    /// Every later step fails too, as if the process had been killed.
    fatal: bool,
}

impl Fault {
    fn step(&self) -> io::Result<()> {
        let mut steps_left = self.steps_left.lock().unwrap();
        let left = *steps_left;
        if left != Some(0) || !self.fatal {
            *steps_left = left.and_then(|left| left.checked_sub(1));
        }
        if left == Some(0) { Err(Errno::IO.into()) } else { Ok(()) }
    }
}

struct FakeJournal<'a> {
    fault: &'a Fault,
    tuples: BTreeMap<u64, Vec<u8>>,
    round_size: usize,
    number: u64,
    /// The round that has a pool, if any does.
    blocks: Vec<u64>,
    pages: Vec<u8>,
    /// How many waits it takes for a pool to come free, each time that one is needed.
    pool_delay: u32,
    waits: u32,
    ended: bool,
}

impl<'a> FakeJournal<'a> {
    fn new(fault: &'a Fault, tuples: BTreeMap<u64, Vec<u8>>, round_size: usize) -> Self {
        let (blocks, pages) = Default::default();
        let (number, pool_delay, waits, ended) = Default::default();
        Self { fault, tuples, round_size, number, blocks, pages, pool_delay, waits, ended }
    }
}

impl Journal for FakeJournal<'_> {
    fn round(&mut self, acknowledge: Option<u64>) -> Result<Round<'_>, CallError> {
        self.fault.step()?;
        if let Some(number) = acknowledge {
            assert!(number == self.number && !self.blocks.is_empty(), "a stale acknowledgement");
            self.blocks.drain(..).for_each(|block| drop(self.tuples.remove(&block)));
        }
        if self.blocks.is_empty() && !self.tuples.is_empty() {
            if self.waits < self.pool_delay {
                return Err(guest_abi::Error::Busy.into());
            }
            self.waits = 0;
            self.number += 1;
            self.blocks = self.tuples.keys().rev().take(self.round_size).copied().collect();
            self.pages = self.blocks.iter().flat_map(|block| self.tuples[block].clone()).collect();
        }
        Ok(Round { number: self.number, blocks: &self.blocks, pages: &self.pages })
    }

    fn wait_for_pool(&mut self) {
        self.waits += 1;
    }

    fn pause(&mut self) -> Result<(), CallError> {
        self.fault.step()?;
        self.blocks.clear();
        Ok(())
    }

    fn clean_up(&mut self) -> Result<(), CallError> {
        self.fault.step()?;
        assert!(self.tuples.is_empty());
        self.ended = true;
        Ok(())
    }
}

/// As in Linux, a failed flush loses the writes before it, although reads still show them.
struct FakeDisk<'a> {
    fault: &'a Fault,
    content: Mutex<Content>,
}

struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: Vec<std::ops::Range<usize>>,
    history: Vec<String>,
}

impl<'a> FakeDisk<'a> {
    fn new(fault: &'a Fault, durable: Vec<u8>) -> Self {
        let content = Content { cached: durable.clone(), durable, dirty: vec![], history: vec![] };
        Self { fault, content: Mutex::new(content) }
    }

    fn content(&self) -> MutexGuard<'_, Content> {
        self.content.lock().unwrap()
    }

    fn durable(&self) -> Vec<u8> {
        self.content().durable.clone()
    }
}

impl Medium for FakeDisk<'_> {
    fn size(&self) -> io::Result<u64> {
        self.fault.step().map(|()| self.content().cached.len() as u64)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        bytes.copy_from_slice(&self.content().cached[offset as usize..][..bytes.len()]);
        self.fault.step()
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_pieces(offset, &mut [IoSlice::new(bytes)])
    }

    fn write_pieces(&self, offset: u64, pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
        let (mut content, mut at) = (self.content(), offset as usize);
        content.history.push(format!("write {}+{}", (at - START) / PAGE, pieces.len()));
        for piece in pieces {
            self.fault.step()?;
            content.cached[at..at + piece.len()].copy_from_slice(piece);
            content.dirty.push(at..at + piece.len());
            at += piece.len();
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let Content { cached, durable, dirty, history } = &mut *self.content();
        history.push("flush".to_owned());
        let dirty = std::mem::take(dirty);
        self.fault.step()?;
        for range in dirty {
            durable[range.clone()].copy_from_slice(&cached[range]);
        }
        Ok(())
    }
}

fn query(blocks: usize, status: u32) -> Query {
    Query { offset: START as u64, blocks: blocks as u64, status, ..Query::default() }
}

fn blank(blocks: usize) -> Vec<u8> {
    vec![0; START + blocks * PAGE]
}

fn tuples(blocks: &[u64]) -> BTreeMap<u64, Vec<u8>> {
    blocks.iter().map(|&block| (block, vec![block as u8 + 1; PAGE])).collect()
}

fn overlay(mut image: Vec<u8>, tuples: &BTreeMap<u64, Vec<u8>>) -> Vec<u8> {
    for (&block, page) in tuples {
        image[START + block as usize * PAGE..][..PAGE].copy_from_slice(page);
    }
    image
}

#[test]
fn a_round_is_sorted_merged_and_flushed_once() {
    let fault = Fault::default();
    let tuples = tuples(&[1, 2, 3, 7, 9, 10]);
    let mut journal = FakeJournal::new(&fault, tuples.clone(), 16);
    let disk = FakeDisk::new(&fault, blank(11));
    let outcome = replay(&mut journal, &query(11, STATUS_WAS_CLEAN), &disk).unwrap();
    assert_eq!(outcome, Outcome { blocks: 6, marked_clean: false });
    assert_eq!(disk.content().history, ["write 1+3", "write 7+1", "write 9+2", "flush"]);
    assert!(disk.durable() == overlay(blank(11), &tuples) && journal.ended);
}

#[test]
fn replay_waits_for_a_pool() {
    let fault = Fault::default();
    let tuples = tuples(&[1, 2, 3, 4, 5]);
    let mut journal = FakeJournal { pool_delay: 3, ..FakeJournal::new(&fault, tuples.clone(), 2) };
    let disk = FakeDisk::new(&fault, blank(6));
    assert_eq!(replay(&mut journal, &query(6, 0), &disk).unwrap().blocks, 5);
    assert!(disk.durable() == overlay(blank(6), &tuples));
}

#[test]
fn nothing_is_written_outside_the_file_system() {
    let fault = Fault::default();
    let mut journal = FakeJournal::new(&fault, tuples(&[1, 4]), 16);
    let disk = FakeDisk::new(&fault, blank(8));
    let past_partition = replay(&mut journal, &query(4, 0), &disk);
    assert!(matches!(past_partition, Err(Error::OutsideFileSystem(4))));
    let past_disk = replay(&mut journal, &query(9, 0), &disk);
    assert!(matches!(past_disk, Err(Error::Shrunk(_))));
    assert!(disk.content().history.is_empty() && journal.tuples.len() == 2 && !journal.ended);
}

#[test]
fn a_failure_or_kill_at_any_step_loses_nothing() {
    const STATE: usize = START + 1024 + 0x3a;
    let mut tuples = tuples(&[0, 1, 2, 5, 6, 9, 11]);
    tuples.get_mut(&0).unwrap()[1024..2048].fill(0);
    tuples.get_mut(&0).unwrap()[1024 + 0x38..][..2].copy_from_slice(&[0x53, 0xef]);
    let committed = overlay(blank(12), &tuples);
    let mut recovered = committed.clone();
    recovered[STATE] = 1;

    for fatal in [false, true] {
        let failures = (0..).take_while(|&step| {
            let fault = Fault { steps_left: Mutex::new(Some(step)), fatal };
            let mut journal = FakeJournal::new(&fault, tuples.clone(), 3);
            let disk = FakeDisk::new(&fault, blank(12));
            let failed = replay(&mut journal, &query(12, STATUS_WAS_CLEAN), &disk).is_err();
            if failed {
                assert!(!journal.ended, "step {step}");
                assert!(fatal || journal.blocks.is_empty(), "step {step} kept the pool");
                let kept = overlay(disk.durable(), &journal.tuples);
                assert!(kept == committed || disk.durable() == recovered, "step {step} lost data");
                *fault.steps_left.lock().unwrap() = None;
                replay(&mut journal, &query(12, STATUS_WAS_CLEAN), &disk).unwrap();
            }
            assert!(disk.durable() == recovered && journal.ended, "step {step}");
            failed
        });
        // The size, 4 requests for a round, 7 pages, 3 flushes, 3 steps to mark, and clean-up.
        assert_eq!(failures.count(), 19);
    }
}

#[test]
fn an_empty_journal_flushes_the_guests_writes_before_it_marks_the_disk_clean() {
    let fault = Fault::default();
    let mut image = blank(1);
    image[START + 1024 + 0x38..][..2].copy_from_slice(&[0x53, 0xef]);
    let disk = FakeDisk::new(&fault, image);
    let mut journal = FakeJournal::new(&fault, BTreeMap::new(), 1);
    assert!(replay(&mut journal, &query(1, STATUS_WAS_CLEAN), &disk).unwrap().marked_clean);
    assert_eq!(disk.content().history, ["flush", "write 0+1", "flush"]);
}

fn e2fsprogs(tool: &str, arguments: &[&str], image: &Path) -> Output {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new(tool);
    command.env("PATH", path).env("LC_ALL", "C").args(arguments).arg(image).output().unwrap()
}

/// A real file system whose guest crashed with a new file in its journal.
struct Crashed {
    image: tempfile::NamedTempFile,
    tuples: BTreeMap<u64, Vec<u8>>,
}

impl Crashed {
    const BLOCKS: usize = 2048;

    fn new(features: &str, state: u16) -> Self {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len((Self::BLOCKS * PAGE) as u64).unwrap();
        let run = |tool, arguments: &[&str]| {
            let output = e2fsprogs(tool, arguments, image.path());
            assert!(output.status.success(), "{output:?}");
            fs::read(&image).unwrap()
        };
        run("mkfs.ext4", &["-q", "-b", "4096", "-O", features]);
        run("debugfs", &["-w", "-R", "feature needs_recovery"]);
        let mounted = run("debugfs", &["-w", "-R", &format!("ssv state {state}")]);
        let committed = run("debugfs", &["-w", "-R", "symlink /kept committed"]);
        fs::write(&image, &mounted).unwrap();

        let pages = (0..).zip(committed.chunks(PAGE).zip(mounted.chunks(PAGE)));
        let changed = pages.filter(|(_, (new, old))| new != old);
        Self { image, tuples: changed.map(|(block, (new, _))| (block, new.to_vec())).collect() }
    }

    fn replay(&self, status: u32) -> Outcome {
        let fault = Fault::default();
        let mut journal = FakeJournal::new(&fault, self.tuples.clone(), 2);
        let query = Query { offset: 0, ..query(Self::BLOCKS, status) };
        replay(&mut journal, &query, &self.image.reopen().unwrap()).unwrap()
    }

    fn ask(&self, request: &str) -> String {
        String::from_utf8(e2fsprogs("debugfs", &["-R", request], self.image.path()).stdout).unwrap()
    }

    fn state(&self) -> String {
        let stats = self.ask("stats -h");
        let state = stats.lines().find_map(|line| line.strip_prefix("Filesystem state:"));
        let recovery = if stats.contains("needs_recovery") { ", needs recovery" } else { "" };
        format!("{}{recovery}", state.expect(&stats).trim())
    }
}

#[test]
fn a_replayed_image_passes_e2fsck_with_no_check_forced() {
    for features in ["metadata_csum", "metadata_csum,metadata_csum_seed", "^metadata_csum"] {
        let crashed = Crashed::new(features, 0);
        assert_eq!(crashed.state(), "not clean, needs recovery");
        assert!(!crashed.ask("stat /kept").contains("committed"));

        assert!(crashed.replay(STATUS_WAS_CLEAN).marked_clean);
        assert_eq!(crashed.state(), "clean");
        assert!(crashed.ask("stat /kept").contains("committed"));
        for arguments in [&["-p"][..], &["-p", "-E", "journal_only"], &["-fn"]] {
            let output = e2fsprogs("e2fsck", arguments, crashed.image.path());
            let forced = String::from_utf8_lossy(&output.stdout).contains("forced");
            assert!(output.status.success() && !forced, "{features}: {output:?}");
        }
    }
}

#[test]
fn a_record_of_errors_survives_replay() {
    let crashed = Crashed::new("metadata_csum", 2);
    crashed.replay(STATUS_WAS_CLEAN);
    assert_eq!(crashed.state(), "clean with errors");
}

#[test]
fn a_file_system_that_was_not_clean_at_mount_stays_so() {
    let crashed = Crashed::new("metadata_csum", 0);
    assert!(!crashed.replay(0).marked_clean);
    assert_eq!(crashed.state(), "not clean, needs recovery");
}

#[test]
fn a_damaged_superblock_gets_no_fresh_checksum() {
    let mut crashed = Crashed::new("metadata_csum", 0);
    let mut block = fs::read(&crashed.image).unwrap()[..PAGE].to_vec();
    block[1024 + 0x78] ^= 1;
    crashed.tuples.insert(0, block.clone());
    assert!(!crashed.replay(STATUS_WAS_CLEAN).marked_clean);
    assert!(fs::read(&crashed.image).unwrap()[..PAGE] == block);
}
