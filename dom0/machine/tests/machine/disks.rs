//! virtio-blk: what reaches the disk, what must not, and what it costs.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use holdfast_machine::{Disk, DiskCounters, DiskOptions, Event, Spec, StopReason, disk_number};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use crate::driver::{Driver, EVENT_INDEX, Ring, VERSION_1, WRITE};
use crate::rig::{self, MEMORY, Rig, noise};

const SIZE: usize = 16 << 20;
const SECTORS: u64 = SIZE as u64 / 512;
const RINGS: u64 = 0x30_0000;
const HEADERS: u64 = 0x40_0000;
pub const DATA: u64 = 0x100_0000;

pub const IN: u32 = 0;
pub const OUT: u32 = 1;
pub const FLUSH: u32 = 4;
const GET_ID: u32 = 8;
pub const DISCARD: u32 = 11;
pub const WRITE_ZEROES: u32 = 13;

pub const OK: u8 = 0;
const IO_ERROR: u8 = 1;
const UNSUPPORTED: u8 = 2;

/// A machine with one disk, and another handle on that disk.
fn start_on(image: File, read_only: bool) -> (Rig, File) {
    let disk = Disk { file: image.try_clone().unwrap(), read_only, id: "serial-1".into() };
    (Rig::start(Spec { disks: vec![disk], ..rig::spec() }), image)
}

fn start() -> (Rig, File) {
    let image = rig::file(&[]);
    image.set_len(SIZE as u64).unwrap();
    start_on(image, false)
}

fn contents(image: &File, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    image.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

pub struct BlockDriver<'a> {
    driver: Driver<'a>,
    pub ring: Ring<'a>,
}

impl<'a> BlockDriver<'a> {
    pub fn new(rig: &'a Rig) -> Self {
        let driver = Driver::probe(rig, (disk_number(0), 0));
        driver.negotiate(VERSION_1 | EVENT_INDEX | 1 << 9);
        let ring = driver.ring(0, 1024, RINGS);
        driver.go();
        // A first request shows that the disk's thread has taken up the queue.
        let mut disk = Self { driver, ring };
        assert_eq!(disk.ask(99, 0, &[]), UNSUPPORTED);
        disk
    }

    /// Offers a request, and returns the address of its status.
    pub fn add(&mut self, kind: u32, sector: u64, data: &[(u64, u32)]) -> u64 {
        let header = HEADERS + 32 * u64::from(self.ring.added);
        let bytes = [u64::from(kind).to_le_bytes(), sector.to_le_bytes(), [0xee; 8]];
        self.driver.rig.write(header, bytes.as_flattened());
        let flags = if [IN, GET_ID].contains(&kind) { WRITE } else { 0 };
        let mut chain = vec![(header, 16, 0)];
        chain.extend(data.iter().map(|&(address, len)| (address, len, flags)));
        chain.push((header + 16, 1, WRITE));
        self.ring.add(&chain);
        header + 16
    }

    fn finish(&mut self, statuses: &[u64]) -> Vec<u8> {
        self.ring.kick();
        statuses.iter().for_each(|_| _ = self.ring.take());
        statuses.iter().map(|&status| self.driver.rig.read(status, 1)[0]).collect()
    }

    /// Starts a request that has no data, and returns the address of its status.
    pub fn start(&mut self, kind: u32) -> u64 {
        let status = self.add(kind, 0, &[]);
        self.ring.kick();
        status
    }

    pub fn ask(&mut self, kind: u32, sector: u64, data: &[(u64, u32)]) -> u8 {
        let status = self.add(kind, sector, data);
        self.finish(&[status])[0]
    }

    pub fn clear(&mut self, kind: u32, sector: u64, sectors: u64, flags: u64) -> u8 {
        let extent = [sector.to_le_bytes(), (sectors | flags << 32).to_le_bytes()];
        self.driver.rig.write(DATA, extent.as_flattened());
        self.ask(kind, 0, &[(DATA, 16)])
    }
}

#[test]
fn disk_tells_its_size_and_serial_number() {
    let (rig, _) = start();
    let mut disk = BlockDriver::new(&rig);
    assert_eq!(rig.input(disk.driver.config, 4), SECTORS);
    rig.write(DATA, &[0xff; 20]);
    assert_eq!(disk.ask(GET_ID, 0, &[(DATA, 20)]), OK);
    assert_eq!(rig.read(DATA, 20), b"serial-1\0\0\0\0\0\0\0\0\0\0\0\0");
}

#[test]
fn scattered_write_is_read_back_and_counted() {
    let (rig, image) = start();
    let mut disk = BlockDriver::new(&rig);
    let bytes = noise(1, 8192);
    rig.write(DATA + 0x9000, &bytes[..100]);
    rig.write(DATA, &bytes[100..]);
    assert_eq!(disk.ask(OUT, 3, &[(DATA + 0x9000, 100), (DATA, 8092)]), OK);
    assert_eq!(disk.ask(FLUSH, 0, &[]), OK);
    assert_eq!(contents(&image, 3 * 512, 8192), bytes);

    assert_eq!(disk.ask(IN, 4, &[(DATA + 0x3_0000, 512), (DATA + 0x2_0000, 512)]), OK);
    assert_eq!(rig.read(DATA + 0x3_0000, 512), bytes[512..1024]);
    assert_eq!(rig.read(DATA + 0x2_0000, 512), bytes[1024..1536]);
    let (writes, reads) = (1, 1);
    assert_eq!(
        rig.machine.finish().unwrap(),
        [DiskCounters {
            writes,
            write_bytes: 8192,
            reads,
            read_bytes: 1024,
            flushes: 1,
            cleared_bytes: 0
        }]
    );
}

#[test]
fn trace_has_the_requests_that_were_carried_out_while_it_ran() {
    let (rig, _) = start();
    let (mut disk, trace) = (BlockDriver::new(&rig), rig::file(&[]));
    disk.ask(OUT, 0, &[(DATA, 512)]);
    rig.machine.trace_disks(Some(trace.try_clone().unwrap())).unwrap();
    disk.ask(OUT, 8, &[(DATA, 8192)]);
    disk.ask(OUT, SECTORS, &[(DATA, 512)]);
    disk.ask(FLUSH, 0, &[]);
    disk.ask(IN, 1, &[(DATA, 512)]);
    disk.clear(DISCARD, 16, 8, 0);
    rig.machine.trace_disks(None).unwrap();
    disk.ask(FLUSH, 0, &[]);

    let text = contents(&trace, 0, trace.metadata().unwrap().len() as usize);
    let text = String::from_utf8(text).unwrap();
    let requests: Vec<_> = text.lines().map(|it| it.split_once(' ').unwrap().1).collect();
    assert_eq!(
        requests,
        ["0 write 4096 8192", "0 flush 0 0", "0 read 512 512", "0 discard 8192 4096"]
    );
}

#[test]
fn trace_that_cannot_be_written_says_so_and_fails_no_request() {
    let (rig, _) = start();
    let mut disk = BlockDriver::new(&rig);
    rig.machine.trace_disks(Some(File::create("/dev/full").unwrap())).unwrap();
    assert_eq!(disk.ask(OUT, 0, &[(DATA, 512)]), OK);
    assert!(rig.machine.trace_disks(None).is_err());
}

#[test]
fn burst_of_writes_takes_three_copies() {
    let (rig, image) = start();
    let mut disk = BlockDriver::new(&rig);
    let bytes = noise(2, 64 * 4096);
    rig.write(DATA, &bytes);
    let mut statuses: Vec<_> =
        (0..64).map(|page| disk.add(OUT, page * 8, &[(DATA + page * 4096, 4096)])).collect();
    statuses.push(disk.add(GET_ID, 0, &[]));
    rig.domain.state().batches.clear();
    assert_eq!(disk.finish(&statuses), [OK; 65]);
    assert_eq!(rig.machine.finish().unwrap()[0].writes, 64);
    // A notice that comes while the disk's thread is awake makes it fetch the rings once more.
    let mut batches = std::mem::take(&mut rig.domain.state().batches);
    batches.dedup();
    assert_eq!(batches[..3], [disk.ring.available + 2, statuses[0] - 16, statuses[0]]);
    assert!(batches[3..].iter().all(|&address| address == batches[0]));
    assert_eq!(contents(&image, 0, bytes.len()), bytes);
}

#[test]
fn random_bursts_leave_what_one_request_at_a_time_would() {
    let (rig, image) = start();
    let mut disk = BlockDriver::new(&rig);
    let mut random = fastrand::Rng::with_seed(3);
    let mut model = vec![0; 64 * 512];
    for _ in 0..40 {
        let (mut statuses, mut reads, mut next) = (Vec::new(), Vec::new(), 0);
        for request in 0..30 {
            let sector = if random.bool() && next < 60 { next } else { random.usize(..60) };
            let (address, len) = (DATA + request * 4096, 512 * random.usize(1..=4));
            next = sector + len / 512;
            let part = &mut model[sector * 512..][..len];
            let kind = if random.bool() { IN } else { OUT };
            if kind == IN {
                reads.push((address, part.to_vec()));
            } else {
                random.fill(part);
                rig.write(address, part);
            }
            statuses.push(disk.add(kind, sector as u64, &[(address, len as u32)]));
        }
        assert_eq!(disk.finish(&statuses), [OK; 30]);
        assert!(reads.iter().all(|(address, bytes)| rig.read(*address, bytes.len()) == *bytes));
    }
    assert_eq!(contents(&image, 0, model.len()), model);
}

#[test]
fn largest_request_is_served_and_a_larger_one_refused() {
    let (rig, image) = start();
    let mut disk = BlockDriver::new(&rig);
    let largest = rig.input(disk.driver.config + 8, 4) * rig.input(disk.driver.config + 12, 4);
    let bytes = noise(4, largest as usize);
    rig.write(DATA, &bytes);
    let statuses = [
        disk.add(OUT, 0, &[(DATA, largest as u32)]),
        disk.add(OUT, 1, &[(DATA, largest as u32 + 512)]),
        disk.add(IN, 0, &[(DATA, u32::MAX), (DATA, u32::MAX)]),
    ];
    assert_eq!(disk.finish(&statuses), [OK, IO_ERROR, IO_ERROR]);
    assert!(contents(&image, 0, bytes.len()) == bytes);
}

#[test]
fn request_outside_the_disk_fails_and_does_not_grow_it() {
    let (rig, image) = start();
    let mut disk = BlockDriver::new(&rig);
    assert_eq!(disk.ask(OUT, SECTORS - 2, &[(DATA, 1024)]), OK);
    for sector in [SECTORS - 1, SECTORS, 1 << 55, u64::MAX] {
        assert_eq!(disk.ask(OUT, sector, &[(DATA, 1024)]), IO_ERROR);
        assert_eq!(disk.ask(IN, sector, &[(DATA, 1024)]), IO_ERROR);
        assert_eq!(disk.clear(WRITE_ZEROES, sector, 2, 0), IO_ERROR);
    }
    assert_eq!(disk.ask(OUT, 0, &[(DATA, 511)]), IO_ERROR);
    assert_eq!(image.metadata().unwrap().len(), SIZE as u64);
}

#[test]
fn read_only_disk_refuses_every_change() {
    let bytes = noise(5, 8192);
    let (rig, image) = start_on(rig::file(&bytes), true);
    let mut disk = BlockDriver::new(&rig);
    assert_ne!(disk.driver.offered() & 1 << 5, 0);
    assert_eq!(disk.ask(OUT, 0, &[(DATA, 512)]), IO_ERROR);
    assert_eq!(disk.clear(DISCARD, 0, 8, 0), IO_ERROR);
    assert_eq!(disk.clear(WRITE_ZEROES, 0, 8, 0), IO_ERROR);
    assert_eq!(disk.ask(IN, 0, &[(DATA, 512)]), OK);
    assert_eq!(contents(&image, 0, 8192), bytes);
}

#[test]
fn zeroing_clears_just_its_range() {
    let mut bytes = noise(6, 64 << 10);
    let (rig, image) = start_on(rig::file(&bytes), false);
    let mut disk = BlockDriver::new(&rig);
    assert_eq!(disk.clear(WRITE_ZEROES, 1, 20, 0), OK);
    assert_eq!(disk.clear(WRITE_ZEROES, 30, 20, 1), OK);
    assert_eq!(disk.clear(DISCARD, 32, 8, 0), OK);
    assert_eq!(disk.clear(DISCARD, 64, 8, 1), UNSUPPORTED);
    bytes[512..21 * 512].fill(0);
    bytes[30 * 512..50 * 512].fill(0);
    assert_eq!(contents(&image, 0, bytes.len()), bytes);
    let counters = rig.machine.finish().unwrap()[0];
    assert_eq!((counters.cleared_bytes, counters.write_bytes), (48 * 512, 0));
}

#[test]
fn discard_that_fails_is_an_error() {
    let image = File::from(memfd_create("disk", MemfdFlags::ALLOW_SEALING).unwrap());
    image.set_len(SIZE as u64).unwrap();
    fcntl_add_seals(&image, SealFlags::WRITE).unwrap();
    let (rig, _) = start_on(image, false);
    let mut disk = BlockDriver::new(&rig);
    assert_eq!([8, 0].map(|sectors| disk.clear(DISCARD, 0, sectors, 0)), [IO_ERROR, OK]);
    assert!(rig.warnings()[0].starts_with("disk 0: the guest gets an I/O error"));
}

#[test]
fn disk_without_discard_keeps_its_space() {
    let image = rig::file(&noise(8, 64 << 10));
    let disk = Disk { file: image.try_clone().unwrap(), read_only: false, id: String::new() };
    let mut options = DiskOptions::default();
    options.no_discard.insert(0);
    let rig = Rig::start_with(Spec { disks: vec![disk], ..rig::spec() }, options);
    let mut disk = BlockDriver::new(&rig);
    assert_eq!(disk.driver.offered() >> 13 & 0b11, 0b10, "write-zeroes, and no discard");
    assert_eq!(disk.clear(DISCARD, 0, 64, 0), UNSUPPORTED);
    assert_eq!(disk.clear(WRITE_ZEROES, 64, 64, 1), OK);
    assert_eq!(contents(&image, 32 << 10, 32 << 10), [0; 32 << 10]);
    assert!(image.metadata().unwrap().blocks() >= 128);
}

#[test]
fn read_into_a_protected_page_fails_alone() {
    let bytes = noise(7, 3 * 4096);
    let (rig, _) = start_on(rig::file(&bytes), false);
    let mut disk = BlockDriver::new(&rig);
    rig.domain.state().protected.insert(DATA + 4096);
    let statuses = [0, 1, 2].map(|page| disk.add(IN, page * 8, &[(DATA + page * 4096, 4096)]));
    assert_eq!(disk.finish(&statuses), [OK, IO_ERROR, OK]);
    assert_eq!(rig.read(DATA + 8192, 4096), bytes[8192..]);
    assert!(rig.warnings()[0].starts_with("disk 0: a read is aimed at a protected page"));
}

#[test]
fn write_from_outside_ram_never_reaches_the_disk() {
    let (rig, image) = start();
    let mut disk = BlockDriver::new(&rig);
    rig.write(DATA, &[1; 512]);
    let statuses = [
        disk.add(OUT, 0, &[(DATA, 512)]),
        disk.add(OUT, 1, &[(DATA, 512), (MEMORY, 512)]),
        disk.add(OUT, 3, &[(DATA, 512), (u64::MAX, 512)]),
        disk.add(OUT, 5, &[(DATA, 512)]),
    ];
    assert_eq!(disk.finish(&statuses), [OK, IO_ERROR, IO_ERROR, OK]);
    assert_eq!(contents(&image, 0, 6 * 512), [&[1; 512][..], &[0; 2048], &[1; 512]].concat());
}

#[test]
fn write_that_a_crash_cuts_off_never_reaches_the_disk() {
    let bytes = noise(8, 1024);
    let (rig, image) = start_on(rig::file(&bytes), false);
    let mut disk = BlockDriver::new(&rig);
    let crash = Box::new(|state: &mut crate::fake_domain::State| {
        state.stopped = Some(StopReason::TripleFault);
    });
    rig.domain.state().traps.insert(DATA + 4096, crash);
    disk.add(OUT, 0, &[(DATA, 512), (DATA + 4096, 512)]);
    disk.ring.kick();
    assert_eq!(rig.stop_reason(), StopReason::TripleFault);
    assert_eq!(rig.machine.finish().unwrap()[0].writes, 0);
    assert_eq!(contents(&image, 0, 1024), bytes);
}

#[test]
fn failing_file_gives_io_errors_and_a_warning() {
    let named = tempfile::NamedTempFile::new().unwrap();
    named.as_file().set_len(4096).unwrap();
    let (rig, _) = start_on(File::open(named.path()).unwrap(), false);
    assert_eq!(BlockDriver::new(&rig).ask(OUT, 0, &[(DATA, 512)]), IO_ERROR);
    assert!(rig.warnings()[0].starts_with("disk 0: the guest gets an I/O error: "));
    assert_eq!(rig.machine.disk_counters()[0].writes, 0);
}

#[test]
fn request_without_a_status_stops_the_queue() {
    let (rig, _) = start();
    let mut disk = BlockDriver::new(&rig);
    disk.ring.add(&[(HEADERS, 16, 0)]);
    disk.ring.kick();
    disk.driver.expect_broken();
}

#[test]
fn finished_machine_has_closed_its_disks() {
    let named = tempfile::NamedTempFile::new().unwrap();
    let file = named.reopen().unwrap();
    let lock =
        |file: &File| rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive);
    lock(&file).unwrap();
    let disks = vec![Disk { file, read_only: false, id: String::new() }];
    let rig = Rig::start(Spec { disks, ..rig::spec() });
    assert!(lock(named.as_file()).is_err());
    rig.machine.finish().unwrap();
    assert!(lock(named.as_file()).is_ok());
}

#[test]
fn disk_works_again_after_random_rings_and_registers() {
    let (rig, image) = start();
    let mut random = fastrand::Rng::with_seed(9);
    let driver = Driver::probe(&rig, (disk_number(0), 0));
    for _ in 0..150 {
        driver.negotiate(VERSION_1 | (random.u64(..) & EVENT_INDEX));
        rig.write(RINGS + 0x4000, &[0; 4]);
        let mut ring = driver.ring(0, 16, RINGS);
        driver.go();
        for _ in 0..4 {
            let mut buffer = |flags| {
                let addresses = [DATA + 16 * random.u64(..8), MEMORY - 8, u64::MAX, random.u64(..)];
                let lens = [0, 1, 16, 16, 16, 512, 513, u32::MAX];
                (addresses[random.usize(..8).saturating_sub(4)], lens[random.usize(..8)], flags)
            };
            ring.add(&[buffer(0), buffer(0), buffer(WRITE), buffer(WRITE)]);
            rig.write(DATA + 8 * random.u64(..16), &random.u64(..14).to_le_bytes());
        }
        rig.write(RINGS + random.u64(..512), &[random.u8(..)]);
        ring.kick();
        for _ in 0..8 {
            let (offset, size) = (random.u64(..0x80), 1 << random.u32(..3));
            driver.set(offset, size, random.u64(..) >> random.u32(..64));
            rig.input(driver.common + offset, size);
            rig.store(driver.table + random.u64(..0x1000), 0);
            rig.load(driver.table + random.u64(..0x1000));
        }
    }
    driver.negotiate(VERSION_1);
    rig.write(RINGS, &[0; 0x8000]);
    rig.write(DATA, &[7; 512]);
    assert_eq!(BlockDriver::new(&rig).ask(OUT, 0, &[(DATA, 512)]), OK);
    assert_eq!(contents(&image, 0, 512), [7; 512]);
}

#[test]
fn a_second_driver_starts_only_once_the_disks_journals_are_replayed() {
    let (rig, _image) = start();
    rig.domain.state().journals.extend([(disk_number(0), 0), (disk_number(1), 0)]);
    let first = Driver::probe(&rig, (disk_number(0), 0));
    first.negotiate(VERSION_1);
    first.go();
    assert_eq!(rig.domain.state().journals[&disk_number(0)], 0);
    thread::scope(|scope| {
        let driver = scope.spawn(|| _ = BlockDriver::new(&rig));
        drop(rig.domain.wait_until(|state| state.journals[&disk_number(0)] > 2));
        assert!(!driver.is_finished());
        while rig.machine.next_event() != Event::JournalHeld {}
        rig.domain.state().journals.remove(&disk_number(0));
        driver.join().unwrap();
    });
    assert_eq!(rig.domain.state().journals[&disk_number(1)], 0);
}
