//! The commits of a logged disk, on their way from the guest's RAM to the log.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use guest_abi::journal::*;
use guest_abi::vcpu::EXIT_JOURNAL_CHANGED;
use holdfast_log::{Log, LoggedDisk, Medium, SMALLEST_LOG, Settings, SharedLog};
use holdfast_machine::{Disk, Event, Machine, Spec, StopReason, disk_number};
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

fn call(rig: &Rig, operation: u64, argument: &[u8]) {
    rig.write(ARGUMENT, argument);
    rig.domain.exit(rig::exit(EXIT_JOURNAL_CHANGED, ARGUMENT, 0, operation));
}

fn commit(rig: &Rig, entry: Protect, protect_count: u32) {
    rig.write(DIRECTORY, ENTRIES.as_bytes());
    rig.write(ENTRIES, entry.as_bytes());
    let sets =
        Mprotect { fs: 1, protect_count, protect_directory: DIRECTORY, ..Default::default() };
    call(rig, LOG_OP_MPROTECT, sets.as_bytes());
}

/// A guest with its journal open. It does not flush, so each commit waits for the log.
fn start() -> (Rig, Arc<LoggedDisk>, File, impl Log) {
    start_with(journal(), Arc::default())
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
    start_with_faults(journal, failures, Arc::default())
}

fn start_with_faults(
    journal: Init,
    failures: Arc<AtomicU32>,
    fails_flush: Arc<AtomicBool>,
) -> (Rig, Arc<LoggedDisk>, File, impl Log) {
    let [image, log] = [BLOCKS * 4096, SMALLEST_LOG].map(|it| rig::file(&vec![0; it as usize]));
    let log =
        SharedLog::open(Box::new(Failing { file: log, writes: failures, flush: Arc::default() }))
            .unwrap();
    let settings = Settings {
        path: "d".into(),
        is_logged: true,
        interval: Duration::from_secs(3600),
        deltas: true,
        write_once: true,
        largest_commit: 8,
        most_tuples: 8,
    };
    let home =
        Failing { file: image.try_clone().unwrap(), writes: Arc::default(), flush: fails_flush };
    let (home, session) = (Arc::new(home), log.session());
    let logged = Arc::new(LoggedDisk::new(settings, home, move || Box::new(log.session()), |_| ()));
    let disk = Disk { file: image.try_clone().unwrap(), read_only: false, id: String::new() };
    let (domain, spec) =
        (Arc::new(FakeDomain::new(MEMORY)), Spec { disks: vec![disk], ..rig::spec() });
    let machine = Machine::start_with_log(domain.clone(), spec, [(0, logged.clone())].into());
    let rig = Rig { machine: machine.unwrap(), domain };
    call(&rig, LOG_OP_INIT, journal.as_bytes());
    (rig, logged, image, session)
}

#[test]
fn commit_is_logged_as_it_was_before_the_guest_runs_again() {
    let (rig, logged, image, mut log) = start();
    rig.write(DATA, &noise(1, 4096));
    commit(&rig, Protect { block: 5, page: DATA | PROTECT_COPY }, 1);
    rig.write(DATA, &noise(2, 4096));
    assert_eq!(log.survey().unwrap().streams[0].commits, 0..1);

    assert_eq!((rig.warnings(), logged.finish()), (vec![], vec![1]));
    let mut block = vec![0; 4096];
    image.read_exact_at(&mut block, 5 * 4096).unwrap();
    assert!(block == noise(1, 4096));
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
        let (rig, _, _, mut log) = start();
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
            call(rig, LOG_OP_INIT, second.as_bytes());
        },
    ];
    for call in calls {
        let (first, fails_flush) =
            (Init { blocks: HALF, ..journal() }, Arc::<AtomicBool>::default());
        let (rig, ..) = start_with_faults(first, Arc::default(), fails_flush.clone());
        assert_eq!(BlockDriver::new(&rig).ask(disks::OUT, 80, &[(disks::DATA, 4096)]), disks::OK);
        fails_flush.store(true, SeqCst);
        call(&rig);
        assert_eq!(rig.domain.state().stopped, Some(StopReason::Destroyed));
        let warnings = rig.warnings();
        assert!(warnings.len() == 2 && warnings[0].contains("a planted fault"), "{warnings:?}");
        assert!(warnings[1].contains("lost writes") && warnings[1].contains("destroyed"));
    }
}
