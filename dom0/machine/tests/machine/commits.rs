//! The commits of a logged disk, on their way from the hypervisor to the log.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use guest_abi::journal::*;
use guest_abi::readout::Change;
use guest_abi::vcpu::{EXIT_CHANGE_KEPT, EXIT_JOURNAL_CHANGED};
use holdfast_log::{Log, LoggedDisk, Medium, SMALLEST_LOG, Settings, SharedLog};
use holdfast_machine::{Disk, DiskJournals, Event, Machine, Spec, StopReason, disk_number};
use holdfast_machine_rig::fake_journal::FakeJournal;
use zerocopy::IntoBytes;

use crate::disks::{self, BlockDriver};
use crate::fake_domain::FakeDomain;
use crate::rig::{self, MEMORY, Rig, noise};

const BLOCKS: u64 = 64;
const ARGUMENT: u64 = 0x50_0000;
const DIRECTORY: u64 = 0x50_1000;
const ENTRIES: u64 = 0x50_2000;
const DATA: u64 = 0x50_3000;

fn journal() -> Init {
    Init { fs: 1, disk: disk_number(0), blocks: BLOCKS, ..Init::default() }
}

/// How a guest's calls reach the log.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    /// The hypervisor keeps them, as it does for Holdfast itself.
    Readout,
    /// They are read from the guest's RAM, for an owner that asks no more of the hypervisor.
    Arguments,
}

fn route(rig: &Rig) -> Route {
    if rig.domain.state().journal.is_some() { Route::Readout } else { Route::Arguments }
}

fn call(rig: &Rig, operation: u64, argument: &[u8]) {
    rig.write(ARGUMENT, argument);
    rig.domain.exit(rig::exit(EXIT_JOURNAL_CHANGED, ARGUMENT, 0, operation));
}

fn with_journal<T>(rig: &Rig, action: impl FnOnce(&mut FakeJournal) -> T) -> T {
    action(rig.domain.state().journal.as_mut().unwrap())
}

fn exit_with_kept_change(rig: &Rig) {
    let fs = with_journal(rig, |journal| journal.kept.fs);
    rig.domain.exit(rig::exit(EXIT_CHANGE_KEPT, fs.into(), 0, disk_number(0).into()));
}

fn open(rig: &Rig, init: Init) {
    if route(rig) == Route::Arguments {
        return call(rig, LOG_OP_INIT, init.as_bytes());
    }
    let (Init { fs, offset, blocks, flags, .. }, operation) = (init, LOG_OP_INIT as u32);
    let kept = Change { number: 1, operation, fs, offset, blocks, flags, ..Change::default() };
    with_journal(rig, |journal| journal.kept = kept);
    exit_with_kept_change(rig);
}

/// The hypervisor's part of a commit, after which the vCPU has yet to exit.
fn keep_commit(rig: &Rig, protects: &[Protect], releases: &[u64]) {
    let content = |entry: &Protect| (entry.block, rig.read(entry.page / 4096 * 4096, 4096));
    let tuples: Vec<_> = protects.iter().map(content).collect();
    let (protect_count, release_count) = (protects.len() as u32, releases.len() as u32);
    let operation = LOG_OP_MPROTECT as u32;
    with_journal(rig, |journal| {
        journal.tuples.retain(|block, _| !releases.contains(block));
        journal.tuples.extend(tuples);
        (journal.protects, journal.releases) = (protects.into(), releases.into());
        journal.kept = Change {
            number: 2,
            operation,
            fs: 1,
            protect_count,
            release_count,
            ..Change::default()
        };
    });
}

fn commit(rig: &Rig, entry: Protect, protect_count: u32) {
    if route(rig) == Route::Readout {
        keep_commit(rig, &[entry], &[]);
        return exit_with_kept_change(rig);
    }
    rig.write(DIRECTORY, ENTRIES.as_bytes());
    rig.write(ENTRIES, entry.as_bytes());
    let sets =
        Mprotect { fs: 1, protect_count, protect_directory: DIRECTORY, ..Default::default() };
    call(rig, LOG_OP_MPROTECT, sets.as_bytes());
}

fn block_of(image: &File, block: u64) -> Vec<u8> {
    let mut content = vec![0; 4096];
    image.read_exact_at(&mut content, block * 4096).unwrap();
    content
}

/// A guest with its journal open. It does not flush, so each commit waits for the log.
fn start(route: Route) -> (Rig, Arc<LoggedDisk>, File, impl Log) {
    start_with_faults(route, journal(), Arc::default(), Arc::default())
}

/// A log or a disk whose next writes fail, as many as it is told, or whose next flush does.
struct Failing {
    file: File,
    writes: Arc<AtomicU32>,
    flush: Arc<AtomicBool>,
}

impl Medium for Failing {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match self.writes.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)) {
            Ok(_) => Err(io::Error::other("a planted fault")),
            Err(_) => self.file.write_all_at(bytes, offset),
        }
    }

    fn flush(&self) -> io::Result<()> {
        if self.flush.swap(false, SeqCst) {
            Err(io::Error::other("a planted fault"))
        } else {
            Ok(())
        }
    }
}

fn start_with(journal: Init, failures: Arc<AtomicU32>) -> (Rig, Arc<LoggedDisk>, File, impl Log) {
    start_with_faults(Route::Readout, journal, failures, Arc::default())
}

fn start_with_faults(
    route: Route,
    journal: Init,
    failures: Arc<AtomicU32>,
    fails_flush: Arc<AtomicBool>,
) -> (Rig, Arc<LoggedDisk>, File, impl Log) {
    let [image, log] = [BLOCKS * 4096, SMALLEST_LOG].map(|it| rig::file(&vec![0; it as usize]));
    let log =
        SharedLog::open(Box::new(Failing { file: log, writes: failures, flush: Arc::default() }))
            .unwrap();
    let settings = Settings { largest_commit: 40, ..holdfast_power::settings() };
    let home =
        Failing { file: image.try_clone().unwrap(), writes: Arc::default(), flush: fails_flush };
    let (home, session) = (Arc::new(home), log.session());
    let domain = Arc::new(FakeDomain::new(MEMORY));
    let mut logged = LoggedDisk::new(settings, home, move || Box::new(log.session()), |_| ());
    if route == Route::Readout {
        domain.state().journal = Some(FakeJournal::default());
        logged = logged.following(DiskJournals::new(domain.clone(), 0));
    }
    let disk = Disk { file: image.try_clone().unwrap(), read_only: false, id: String::new() };
    let (logged, spec) = (Arc::new(logged), Spec { disks: vec![disk], ..rig::spec() });
    let machine = Machine::start_with_log(domain.clone(), spec, [(0, logged.clone())].into());
    let rig = Rig { machine: machine.unwrap(), domain };
    open(&rig, journal);
    (rig, logged, image, session)
}

#[test]
fn commit_is_logged_as_it_was_before_the_guest_runs_again() {
    for route in [Route::Readout, Route::Arguments] {
        let (rig, logged, image, mut log) = start(route);
        rig.write(DATA, &noise(1, 4096));
        commit(&rig, Protect { block: 5, page: DATA | PROTECT_COPY }, 1);
        rig.write(DATA, &noise(2, 4096));
        assert_eq!(log.survey().unwrap().streams[0].commits, 0..1);

        assert_eq!((rig.warnings(), logged.finish()), (vec![], vec![1]));
        assert!(block_of(&image, 5) == noise(1, 4096));
    }
}

#[test]
fn commit_takes_two_readouts_or_with_long_sets_three_and_nothing_from_the_guest() {
    for (protects, releases, calls) in [(1, 0, 2), (16, 32, 2), (17, 0, 3), (40, 5000, 3)] {
        let (rig, logged, image, _log) = start(Route::Readout);
        rig.write(DATA, &noise(1, 40 * 4096));
        let protect = |n| Protect { block: 1 + n, page: DATA + n * 4096 };
        keep_commit(&rig, &Vec::from_iter((0..protects).map(protect)), &vec![60; releases]);
        rig.write(DATA, &noise(2, 40 * 4096));
        let work = || {
            let readouts = with_journal(&rig, |it| it.calls);
            (readouts, rig.domain.state().batches.len())
        };
        let before = work();
        exit_with_kept_change(&rig);
        assert_eq!(work(), (before.0 + calls, before.1));

        assert_eq!((rig.warnings(), logged.finish()), (vec![], vec![1]));
        let home: Vec<_> = (1..=protects).flat_map(|block| block_of(&image, block)).collect();
        assert!(home == noise(1, 40 * 4096)[..home.len()]);
    }
}

#[test]
fn hints_reach_the_log() {
    let (rig, _, image, mut log) = start(Route::Readout);
    rig.write(DATA, &noise(1, 4096));
    commit(&rig, Protect { block: 5, page: DATA | PROTECT_IN_PLACE }, 1);
    assert!(log.survey().unwrap().streams[0].commits.is_empty());
    assert!(block_of(&image, 5) == noise(1, 4096));
}

#[test]
fn write_finds_a_commit_that_its_vcpu_has_yet_to_bring_and_counts_from_its_release() {
    let (rig, logged, image, _log) = start(Route::Readout);
    let mut disk = BlockDriver::new(&rig);
    rig.write(DATA, &noise(1, 4096));
    keep_commit(&rig, &[5, 7].map(|block| Protect { block, page: DATA }), &[]);
    rig.write(disks::DATA, &noise(2, 3 * 4096));
    assert_eq!(disk.ask(disks::OUT, 5 * 8, &[(disks::DATA, 3 * 4096)]), disks::OK);
    assert_eq!(with_journal(&rig, |journal| journal.kept.number), 0);

    // The guest ends before dom0 has heard of this one, whose last release is the one that counts.
    keep_commit(&rig, &[], &[[60; 99].as_slice(), &[7]].concat());
    assert_eq!((rig.warnings(), logged.finish()), (vec![], vec![1]));
    assert!(block_of(&image, 5) == noise(1, 4096));
    assert!([block_of(&image, 6), block_of(&image, 7)].concat() == noise(2, 3 * 4096)[4096..]);
}

#[test]
fn guest_that_changes_its_arguments_is_destroyed_and_nothing_is_logged() {
    let tricks: [fn(&Rig); 6] = [
        |rig| commit(rig, Protect { block: BLOCKS, page: DATA }, 1),
        |rig| commit(rig, Protect { block: 5, page: MEMORY }, 1),
        |rig| commit(rig, Protect { block: 5, page: DATA }, u32::MAX),
        |rig| call(rig, LOG_OP_INIT, Init { fs: 2, ..journal() }.as_bytes()),
        |rig| call(rig, LOG_OP_INIT, Init { fs: 2, offset: BLOCKS * 4096, ..journal() }.as_bytes()),
        |rig| call(rig, LOG_OP_INIT, Init { fs: 2, disk: disk_number(1), ..journal() }.as_bytes()),
    ];
    for trick in tricks {
        let (rig, _, _, mut log) = start(Route::Arguments);
        trick(&rig);
        assert_eq!(rig.domain.state().stopped, Some(StopReason::Destroyed));
        let streams = log.survey().unwrap().streams;
        assert!(streams.len() == 1 && streams[0].commits.is_empty());
    }
}

#[test]
fn request_waits_for_a_log_that_fails_and_never_fails_itself() {
    let requests: [fn(&mut BlockDriver) -> u8; 4] = [
        |disk| disk.ask(disks::FLUSH, 0, &[]),
        |disk| disk.ask(disks::OUT, 80, &[(disks::DATA, 4096)]),
        |disk| disk.clear(disks::WRITE_ZEROES, 80, 8, 0),
        |disk| disk.clear(disks::DISCARD, 80, 8, 0),
    ];
    for request in requests {
        let failures = Arc::<AtomicU32>::default();
        let (rig, _, _, mut log) =
            start_with(Init { flags: INIT_FLUSHES, ..journal() }, failures.clone());
        let mut disk = BlockDriver::new(&rig);
        commit(&rig, Protect { block: 5, page: DATA }, 1);
        failures.store(2, SeqCst);
        assert_eq!(request(&mut disk), disks::OK);
        assert_eq!(log.survey().unwrap().streams[0].commits, 0..1);
        let warnings = rig.warnings();
        assert!(warnings.len() == 2 && warnings[0].contains("a planted fault"), "{warnings:?}");
    }
}

#[test]
fn guest_that_waits_for_the_log_can_be_destroyed() {
    let failures = Arc::<AtomicU32>::default();
    let (rig, ..) = start_with(Init { flags: INIT_FLUSHES, ..journal() }, failures.clone());
    let mut disk = BlockDriver::new(&rig);
    commit(&rig, Protect { block: 5, page: DATA }, 1);
    failures.store(u32::MAX, SeqCst);
    let status = disk.start(disks::FLUSH);
    assert!(matches!(rig.machine.next_event(), Event::Warning(it) if it.contains("waits")));
    rig.machine.finish().unwrap();
    assert_ne!(rig.read(status, 1), [disks::OK]);
}

#[test]
fn commit_or_mount_after_lost_writes_destroys_the_guest_and_says_why() {
    const HALF: u64 = BLOCKS / 2;
    let calls: [fn(&Rig); 2] = [
        |rig| commit(rig, Protect { block: 5, page: DATA }, 1),
        |rig| {
            let second = Init { fs: 2, offset: HALF * 4096, blocks: HALF, ..journal() };
            open(rig, second);
        },
    ];
    for call in calls {
        let (first, fails_flush) =
            (Init { blocks: HALF, ..journal() }, Arc::<AtomicBool>::default());
        let (rig, ..) =
            start_with_faults(Route::Readout, first, Arc::default(), fails_flush.clone());
        assert_eq!(BlockDriver::new(&rig).ask(disks::OUT, 80, &[(disks::DATA, 4096)]), disks::OK);
        fails_flush.store(true, SeqCst);
        call(&rig);
        assert_eq!(rig.domain.state().stopped, Some(StopReason::Destroyed));
        let warnings = rig.warnings();
        assert!(warnings.len() == 2 && warnings[0].contains("a planted fault"), "{warnings:?}");
        assert!(warnings[1].contains("lost writes") && warnings[1].contains("destroyed"));
    }
}
