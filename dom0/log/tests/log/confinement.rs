//! A device model's connection reaches its own guest's streams, and no other's.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use holdfast_log::{Confinement, Hint, Log, LoggedDisk, Remote, Session, Settings};

use crate::rig::*;

const LABEL: u32 = 1;
const COMMIT: u32 = 2;
const END: u32 = 3;
/// An id as a device model would choose it.
const NEW_STREAM: u64 = (u32::from_le_bytes(*b"mark") as u64) << 32;

fn only_disk_1() -> Confinement {
    Confinement { guest: "one".into(), disks: vec!["1".into()] }
}

fn session(host: &Host) -> Session {
    let mut session = host.log.session();
    session.confine(only_disk_1()).unwrap();
    session
}

fn remote(stream: UnixStream) -> Remote {
    Remote::new(move || stream.try_clone())
}

/// A confined connection, and what its server says in the end.
fn connect(host: &Host) -> (UnixStream, JoinHandle<Option<String>>) {
    let ((ours, theirs), session) = (UnixStream::pair().unwrap(), host.log.session());
    let server = thread::spawn(|| holdfast_log::serve_guarded(session, theirs));
    (remote(ours).into_confined(only_disk_1()).unwrap(), server)
}

/// As `docs/log-format.md` lays it out.
fn record(stream: u64, number: u64, kind: u32, payload: &[u8]) -> Vec<u8> {
    let header = [stream, number, (payload.len() as u64) << 32 | u64::from(kind)];
    [header.map(u64::to_le_bytes).as_flattened(), payload].concat()
}

fn label(path: &str, superblock: &[u8]) -> Vec<u8> {
    label_at(0, BLOCKS, path, superblock)
}

fn label_at(offset: u64, blocks: u64, path: &str, superblock: &[u8]) -> Vec<u8> {
    [[offset, blocks, 1].map(u64::to_le_bytes).as_flattened(), superblock, path.as_bytes()].concat()
}

#[test]
fn each_request_for_another_guests_stream_is_refused_and_reported() {
    let before = Host::new(2);
    before.mount(2, settings()).fsync([5], 7, Hint::None);
    let host = before.restart();
    let theirs = host.log.session().survey().unwrap().streams.remove(0);
    let (id, next) = (theirs.id, theirs.commits.end);
    let labelled = |path| label(path, &theirs.label.superblock);

    let records = [
        record(id, next, END, &[]),
        record(id, next, COMMIT, &[]),
        record(id, next, LABEL, &labelled("1")),
        record(NEW_STREAM, 0, LABEL, &labelled("2")),
        record(NEW_STREAM, 0, LABEL, &labelled("1//")),
        // Recovery would take this id for that of a trusted writer.
        record(77, 0, LABEL, &labelled("1")),
    ];
    let try_one = |request: &dyn Fn(Remote) -> std::io::Result<()>| {
        let (stream, server) = connect(&host);
        let mut log = remote(stream);
        assert!(log.survey().unwrap().streams.is_empty());
        assert!(request(log).unwrap_err().to_string().contains("only the streams of its own"));
        assert_eq!(server.join().unwrap().as_deref(), Some("one"));
    };
    records.iter().for_each(|record| try_one(&|mut log| log.append(record).map(drop)));
    try_one(&|mut log| log.read(id, theirs.commits.start).map(drop));
    let wider = Confinement { disks: vec!["2".into()], ..only_disk_1() };
    try_one(&|log| log.into_confined(wider.clone()).map(drop));

    assert_eq!(host.recover(2), [1]);
    assert!(block_of(&host.image(2), 5) == *page(7));
}

#[test]
fn a_confined_guest_logs_its_own_disk_with_a_mark_or_without() {
    for host in [Host::new(1), Host::unmarking(1)] {
        let (log, home) = (host.log.clone(), host.recording.disk(1));
        let connect = move || {
            let mut session = log.session();
            session.confine(only_disk_1()).unwrap();
            Box::new(session) as Box<dyn Log>
        };
        let settings = Settings { path: "1".into(), ..settings() };
        let disk = LoggedDisk::new(settings, Arc::new(home.clone()), connect, |_| {}).confined();
        let guest = Guest::open(disk, home);
        guest.fsync([5], 7, Hint::None);
        assert_eq!(session(&host).survey().unwrap().streams.len(), 1);
        assert_eq!(host.restart().recover(1), [1]);
    }
}

#[test]
fn a_label_with_another_disks_superblock_brings_nothing_onto_that_disk() {
    for prefix in [b"mark", b"bare"] {
        let (host, stream) = (Host::new(2), u64::from(u32::from_le_bytes(*prefix)) << 32);
        let before = block_of(&host.image(2), 0);
        let mut superblock = before[1024..2048].to_vec();
        superblock[1000] = 0x55;
        let forged = record(stream, 0, LABEL, &label("1", &superblock));
        assert!(session(&host).append(&forged).unwrap().is_taken);
        assert_eq!(host.recover(2), [0]);
        assert!(block_of(&host.image(2), 0) == before);
    }
}

#[test]
fn a_mark_inside_another_disks_file_vouches_for_nothing() {
    let host = Host::new(2);
    host.mount(1, settings()).fsync([5], 7, Hint::None);
    let own = host.log.session().survey().unwrap().streams.remove(0);
    let mut images = host.recording.images();
    let marked = block_of(&images[1], 0);
    images[2].write(100 * 4096, &marked);
    images[1] = new_disk(9);

    let host = Host::start(images);
    let moved = label_at(100 * 4096, 50, "1", &own.label.superblock);
    assert!(
        session(&host).append(&record(own.id, own.commits.start, LABEL, &moved)).unwrap().is_taken
    );
    assert_eq!(host.recover(2), [0; 0]);
}

#[test]
fn a_label_past_the_end_of_every_disk_holds_up_no_other_disk() {
    let host = Host::new(2);
    let absurd = label_at(1 << 60, 0, "1", &[0; 1024]);
    assert!(session(&host).append(&record(NEW_STREAM, 0, LABEL, &absurd)).unwrap().is_taken);
    assert_eq!(host.recover(2), [0; 0]);
}

#[test]
fn a_small_commit_cannot_make_recovery_take_gigabytes() {
    let mut images = Host::new(1).recording.images();
    images[1].size = 1 << 40;
    let superblock = block_of(&images[1], 0)[1024..2048].to_vec();
    let (host, stream) = (Host::start(images), u64::from(u32::from_le_bytes(*b"bare")) << 32);
    let zeros = |block: u64| [&block.to_le_bytes()[..], &[0, 0x80]].concat();
    let commit: Vec<_> = (1..30_000).flat_map(zeros).collect();
    let mut log = session(&host);
    log.append(&record(stream, 0, LABEL, &label_at(0, 1 << 20, "1", &superblock))).unwrap();
    log.append(&record(stream, 0, COMMIT, &commit)).unwrap();
    drop(log);
    assert!(host.recover_at(1, "1").unwrap_err().to_string().contains("malformed"));
}

#[test]
fn a_guest_that_never_checkpoints_leaves_room_for_anothers_largest_commit() {
    let (host, own) = (Host::new(2), label("1", &[0; 1024]));
    let mut log = session(&host);
    let mut takes = |record: Vec<u8>| log.append(&record).unwrap().is_taken;
    let streams = (0..100).filter(|&it| takes(record(NEW_STREAM + it, 0, LABEL, &own))).count();
    assert_eq!(streams, 32);
    assert!(!(0..1000).all(|number| takes(record(NEW_STREAM, number, COMMIT, &[0; 1 << 17]))));

    let mut other = host.log.session();
    assert!(other.append(&record(7, 0, LABEL, &label("2", &[0; 1024]))).unwrap().is_taken);
    let largest = vec![0; other.survey().unwrap().largest_commit as usize * 4110];
    assert!(other.append(&record(7, 0, COMMIT, &largest)).unwrap().is_taken);
}

#[test]
fn a_guest_cannot_make_the_server_take_memory_without_bound() {
    let host = Host::new(1);
    let (mut stream, server) = connect(&host);
    stream.write_all([1, u32::MAX].map(u32::to_le_bytes).as_flattened()).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    server.join().unwrap();

    let mut sessions: Vec<_> = (0..32).map(|_| session(&host)).collect();
    assert!(host.log.session().confine(only_disk_1()).is_err());
    sessions.pop();
    session(&host);
}
