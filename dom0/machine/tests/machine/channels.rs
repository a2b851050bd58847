//! Channels: output that is never lost, and input that waits for room.

use std::io::{self, BufWriter, Read, Write};

use guest_abi::vcpu::EXIT_PORT_WRITE;
use holdfast_machine::{Channel, Spec};

use crate::driver::{Driver, EVENT_INDEX, Ring, VERSION_1, WRITE};
use crate::rig::{self, Recorder, Rig, noise};

pub const RINGS: u64 = 0x30_0000;
pub const DATA: u64 = 0x100_0000;

pub fn start(output: impl Write + Send + 'static) -> Rig {
    Rig::start(Spec { channels: vec![Channel { output: Box::new(output) }], ..rig::spec() })
}

/// Starts channel 0 with just one of its queues: 0 receives, and 1 transmits.
pub fn open(rig: &Rig, queue: u64, features: u64) -> (Driver<'_>, Ring<'_>) {
    let driver = Driver::probe(rig, (2, 0));
    driver.negotiate(VERSION_1 | features);
    rig.write(RINGS, &[0; 0x6000]);
    let ring = driver.ring(queue, 8, RINGS);
    driver.go();
    (driver, ring)
}

#[test]
fn output_is_flushed_before_its_request_completes() {
    let output = Recorder::default();
    let rig = start(BufWriter::with_capacity(1 << 20, output.clone()));
    let (_, mut ring) = open(&rig, 1, EVENT_INDEX);
    let bytes = noise(1, 200_000);
    rig.write(DATA, &bytes);
    ring.add(&[(DATA + 5, 199_995, 0), (DATA, 5, 0)]);
    ring.kick();
    ring.take();
    assert!(output.bytes() == [&bytes[5..], &bytes[..5]].concat());
}

#[test]
fn failed_output_is_reported_and_does_not_stall_the_guest() {
    let rig = start(io::pipe().unwrap().1);
    let (_, mut ring) = open(&rig, 1, 0);
    let head = ring.add(&[(DATA, 5, 0)]);
    ring.kick();
    assert_eq!(ring.take(), (head, 0));
    assert!(rig.warnings()[0].starts_with("channel 0: output is lost: "));
}

#[test]
fn output_that_nobody_reads_does_not_hold_up_recovery() {
    let (mut reader, writer) = io::pipe().unwrap();
    let rig = start(writer);
    let (driver, mut ring) = open(&rig, 1, 0);
    ring.add(&[(DATA, 8 << 20, 0)]);
    rig.write(ring.available + 2, &[1, 0]);
    rig.domain.begin_exit(rig::exit(EXIT_PORT_WRITE, driver.notify, 2, 1));
    reader.read_exact(&mut [0]).unwrap();
    assert!(rig.machine.finish().is_ok());
}

#[test]
fn input_waits_for_buffers_and_fills_them_in_order() {
    let rig = start(io::sink());
    let mut input = rig.machine.channel_input(0).unwrap();
    let sender = std::thread::spawn(move || input.write_all(b"hello, guest"));
    let (_, mut ring) = open(&rig, 0, EVENT_INDEX);
    for (offset, taken) in [(0, 5), (5, 5), (10, 2)] {
        let head = ring.add(&[(DATA + offset, 5, WRITE)]);
        ring.kick();
        assert_eq!(ring.take(), (head, taken));
    }
    assert_eq!(rig.read(DATA, 12), b"hello, guest");
    sender.join().unwrap().unwrap();
}

#[test]
fn input_fails_once_the_guest_has_ended() {
    let rig = start(io::sink());
    assert!(rig.machine.channel_input(1).is_none());
    let mut input = rig.machine.channel_input(0).unwrap();
    let sender = std::thread::spawn(move || input.write_all(b"x"));
    rig.machine.destroy().unwrap();
    assert_eq!(sender.join().unwrap().unwrap_err().kind(), io::ErrorKind::BrokenPipe);
}
