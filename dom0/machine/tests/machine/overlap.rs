//! A request that waits for the storage holds up only those that must follow it.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use holdfast_log::{LoggedDisk, Medium};
use holdfast_machine::{Disk, DiskOptions, MOST_DISK_HELPERS, Spec};

use crate::disks::{BlockDriver, DATA, FLUSH, IN, OK, OUT};
use crate::rig::{self, Rig, noise};

const SIZE: usize = 1 << 20;
/// Stands for a flush, among the offsets of reads.
const FLUSHING: u64 = u64::MAX;
const UNANSWERED: u8 = 0xee;

#[derive(Default)]
struct Gates {
    closed: BTreeSet<u64>,
    waiting: BTreeSet<u64>,
}

/// Storage on which chosen reads and flushes wait until they are let through.
struct Slow {
    file: File,
    gates: Mutex<Gates>,
    changed: Condvar,
}

impl Slow {
    fn change(&self, change: impl FnOnce(&mut Gates)) {
        change(&mut self.gates.lock().unwrap());
        self.changed.notify_all();
    }

    /// Says whether it came about. A test that fails must not leave a thread waiting for ever.
    fn until(&self, is_so: impl Fn(&Gates) -> bool) -> bool {
        let (gates, patience) = (self.gates.lock().unwrap(), Duration::from_secs(60));
        !self.changed.wait_timeout_while(gates, patience, |it| !is_so(it)).unwrap().1.timed_out()
    }

    fn pass(&self, gate: u64) {
        self.change(|gates| _ = gates.waiting.insert(gate));
        self.until(|gates| !gates.closed.contains(&gate));
        self.change(|gates| _ = gates.waiting.remove(&gate));
    }

    fn open(&self, gate: u64) {
        self.change(|gates| _ = gates.closed.remove(&gate));
    }
}

impl Medium for Slow {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.pass(offset);
        self.file.read(offset, bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.pass(FLUSHING);
        Ok(())
    }
}

/// A disk with a log reads and flushes through a [`Medium`], which is how the gates get in.
fn start(closed: impl IntoIterator<Item = u64>) -> (Rig, Arc<Slow>, Vec<u8>) {
    let (named, bytes) = (tempfile::NamedTempFile::new().unwrap(), noise(1, SIZE));
    named.as_file().write(0, &bytes).unwrap();
    let gates = Mutex::new(Gates { closed: closed.into_iter().collect(), ..Gates::default() });
    let slow = Arc::new(Slow { file: named.reopen().unwrap(), gates, changed: Condvar::new() });
    let logged =
        LoggedDisk::new(holdfast_power::settings(), slow.clone(), || unreachable!(), |_| {});
    let mut options = DiskOptions::default();
    options.logged.insert(0, Arc::new(logged));
    // Through this file no read is answered from the cache.
    let file = File::options().write(true).open(&named).unwrap();
    let disks = vec![Disk { file, read_only: false, id: String::new() }];
    (Rig::start_with(Spec { disks, ..rig::spec() }, options), slow, bytes)
}

fn status(rig: &Rig, address: u64) -> u8 {
    rig.read(address, 1)[0]
}

/// Offers a read of the page with this number, into the page of the same number.
fn read(disk: &mut BlockDriver, page: u64) -> u64 {
    disk.add(IN, page * 8, &[(DATA + page * 4096, 4096)])
}

#[test]
fn reads_wait_side_by_side_and_each_is_answered_when_it_is_done() {
    let pages: Vec<_> = (0..MOST_DISK_HELPERS as u64).map(|it| 2 * it).collect();
    let (rig, slow, bytes) = start(pages.iter().map(|page| page * 4096));
    let mut disk = BlockDriver::new(&rig);
    let statuses: Vec<_> = pages.iter().map(|&page| read(&mut disk, page)).collect();
    disk.ring.kick();
    assert!(slow.until(|gates| gates.waiting.len() == pages.len()));

    for (index, &page) in pages.iter().enumerate().rev() {
        slow.open(page * 4096);
        disk.ring.take();
        assert_eq!(status(&rig, statuses[index]), OK);
        assert!(statuses[..index].iter().all(|&at| status(&rig, at) == UNANSWERED));
        assert!(rig.read(DATA + page * 4096, 4096) == bytes[page as usize * 4096..][..4096]);
    }
}

#[test]
fn a_flush_holds_up_no_read() {
    let (rig, slow, _) = start([FLUSHING]);
    let mut disk = BlockDriver::new(&rig);
    assert_eq!(disk.ask(OUT, 0, &[(DATA, 512)]), OK);
    let flush = disk.start(FLUSH);
    assert!(slow.until(|gates| gates.waiting.contains(&FLUSHING)));
    assert_eq!(disk.ask(IN, 0, &[(DATA, 512)]), OK);
    assert_eq!(status(&rig, flush), UNANSWERED);
    slow.open(FLUSHING);
    disk.ring.take();
    assert_eq!(status(&rig, flush), OK);
}

#[test]
fn a_write_waits_for_an_earlier_read_of_the_same_bytes_and_no_other() {
    let (rig, slow, bytes) = start([4096]);
    let mut disk = BlockDriver::new(&rig);
    read(&mut disk, 1);
    assert_eq!(disk.ask(OUT, 16, &[(DATA, 512)]), OK);
    assert_eq!(disk.ask(OUT, 7, &[(DATA, 512)]), OK);

    let write = disk.add(OUT, 15, &[(DATA, 512)]);
    disk.ring.kick();
    // A write that did not wait would land meanwhile. One that does passes however long this takes.
    thread::sleep(Duration::from_millis(100));
    slow.open(4096);
    (0..2).for_each(|_| _ = disk.ring.take());
    assert_eq!(status(&rig, write), OK);
    assert!(rig.read(DATA + 4096, 4096) == bytes[4096..8192]);
}

#[test]
fn a_write_can_wait_for_a_read_that_no_helper_has_begun() {
    let pages: Vec<_> = (0..=MOST_DISK_HELPERS as u64).map(|it| 2 * it).collect();
    let (rig, slow, _) = start(pages.iter().map(|page| page * 4096));
    let mut disk = BlockDriver::new(&rig);
    pages.iter().for_each(|&page| _ = read(&mut disk, page));
    let write = disk.add(OUT, pages[MOST_DISK_HELPERS] * 8, &[(DATA + SIZE as u64, 512)]);
    disk.ring.kick();
    assert!(slow.until(|gates| gates.waiting.len() == MOST_DISK_HELPERS));
    slow.change(|gates| gates.closed.clear());
    (0..=pages.len()).for_each(|_| _ = disk.ring.take());
    assert_eq!(status(&rig, write), OK);
}

#[test]
fn a_read_from_before_a_reset_touches_nothing_of_the_next_driver() {
    let (rig, slow, _) = start([4096]);
    let mut first = BlockDriver::new(&rig);
    read(&mut first, 1);
    first.ring.kick();
    assert!(slow.until(|gates| gates.waiting.contains(&4096)));

    rig.write(first.ring.base, &[0; 0x8000]);
    let mut second = BlockDriver::new(&rig);
    slow.open(4096);
    // This write waits for the read.
    assert_eq!(second.ask(OUT, 8, &[(DATA, 512)]), OK);
    thread::sleep(Duration::from_millis(100));
    assert_eq!(rig.number(second.ring.used + 2, 2), 2);
    assert_eq!(rig.read(DATA + 4096, 4096), [0; 4096]);
}
