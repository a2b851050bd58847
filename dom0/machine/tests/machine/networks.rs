//! Network cards, with a socket in the tap's place.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use holdfast_machine::{Network, NetworkCounters, Spec, Tap};

use crate::channels::{DATA, RINGS};
use crate::driver::{Driver, EVENT_INDEX, Ring, VERSION_1, WRITE};
use crate::rig::{self, MEMORY, Rig, noise};

const MAC: [u8; 6] = [2, 3, 4, 5, 6, 7];
const GUEST_CHECKSUM: u64 = 1 << 1;
const GUEST_TSO4: u64 = 1 << 7;
const PATIENCE: Duration = Duration::from_secs(30);

struct FakeTap(UnixDatagram, Sender<u32>);

impl AsFd for FakeTap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Tap for FakeTap {
    fn set_offloads(&self, tun_flags: u32) -> io::Result<()> {
        self.1.send(tun_flags).map_err(io::Error::other)
    }
}

/// A card, the far end of its cable, and the offloads that its tap is asked for.
fn card() -> (Network, UnixDatagram, Receiver<u32>) {
    let ((near, far), (sender, offloads)) = (UnixDatagram::pair().unwrap(), mpsc::channel());
    near.set_nonblocking(true).unwrap();
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    (Network { tap: Box::new(FakeTap(near, sender)), mac: MAC }, far, offloads)
}

fn start() -> (Rig, UnixDatagram, Receiver<u32>) {
    let (network, cable, offloads) = card();
    (Rig::start(Spec { networks: vec![network], ..rig::spec() }), cable, offloads)
}

/// Returns the queues that receive and transmit.
fn open(rig: &Rig, features: u64) -> (Driver<'_>, Ring<'_>, Ring<'_>) {
    let driver = Driver::probe(rig, (3, 0));
    driver.negotiate(VERSION_1 | EVENT_INDEX | features);
    rig.write(RINGS, &[0; 0x2_0000]);
    let (receive, transmit) = (driver.ring(0, 8, RINGS), driver.ring(1, 8, RINGS + 0x1_0000));
    driver.go();
    (driver, receive, transmit)
}

fn frame(flags: u8, segmentation: u8, payload: &[u8]) -> Vec<u8> {
    [&[flags, segmentation][..], &[0; 10], payload].concat()
}

#[test]
fn frames_leave_whole_and_in_order() {
    let (rig, cable, _offloads) = start();
    let (driver, _, mut transmit) = open(&rig, 0);
    assert_eq!([0, 1, 2, 3, 4, 5].map(|at| rig.input(driver.config + at, 1) as u8), MAC);
    let bytes = noise(1, 60_000);
    rig.write(DATA, &bytes);
    let heads =
        [transmit.add(&[(DATA + 100, 12, 0), (DATA, 60, 0)]), transmit.add(&[(DATA, 60_000, 0)])];
    transmit.kick();
    assert_eq!([transmit.take(), transmit.take()], heads.map(|head| (head, 0)));
    let mut buffer = vec![0; 70_000];
    for expected in [[&bytes[100..112], &bytes[..60]].concat(), bytes] {
        let len = cable.recv(&mut buffer).unwrap();
        assert!(buffer[..len] == expected);
    }
    let sent = NetworkCounters { sent_frames: 2, sent_bytes: 60_048, ..Default::default() };
    assert_eq!(rig.machine.network_counters(), [sent]);
}

#[test]
fn dead_tap_loses_frames_but_does_not_stall_the_guest() {
    let (rig, _, _offloads) = start();
    let (_, _, mut transmit) = open(&rig, 0);
    let head = transmit.add(&[(DATA, 72, 0)]);
    transmit.kick();
    assert_eq!(transmit.take(), (head, 0));
    assert_eq!(rig.machine.network_counters()[0].dropped_frames, 1);
}

#[test]
fn impossible_frames_stop_the_queue() {
    let (rig, _cable, _offloads) = start();
    for buffer in [(DATA, 11, 0), (DATA, 1 << 20, 0), (MEMORY - 20, 72, 0)] {
        let (driver, _, mut transmit) = open(&rig, 0);
        transmit.add(&[buffer]);
        transmit.kick();
        driver.expect_broken();
    }
    assert_eq!(rig.machine.network_counters()[0].sent_frames, 0);
}

#[test]
fn frames_wait_for_buffers_and_arrive_in_order() {
    let (rig, cable, _offloads) = start();
    let (_, mut receive, _) = open(&rig, 0);
    (0..3).for_each(|n| _ = cable.send(&frame(0, 0, &[n; 60])).unwrap());
    for n in 0..3 {
        let head = receive.add(&[(DATA, 12, WRITE), (DATA + 100, 1500, WRITE)]);
        receive.kick();
        assert_eq!(receive.take(), (head, 72));
        assert_eq!((rig.number(DATA + 10, 2), rig.read(DATA + 100, 60)), (1, vec![n; 60]));
    }
    assert_eq!(rig.machine.network_counters()[0].received_bytes, 180);
}

#[test]
fn driver_gets_only_the_frames_that_it_can_take() {
    let (rig, cable, offloads) = start();
    let too_long = frame(0, 0, &[1; 200]);
    let (unsummed, uncut, checked) = (frame(1, 0, &[2]), frame(1, 1, &[3]), frame(2, 0, &[4]));
    for (features, tun_flags, flags, payload) in
        [(GUEST_CHECKSUM | GUEST_TSO4, 3, 1, 3), (GUEST_CHECKSUM, 1, 1, 2), (GUEST_TSO4, 0, 0, 4)]
    {
        let (_, mut receive, _) = open(&rig, features);
        assert_eq!(offloads.recv().unwrap(), tun_flags);
        for frame in [&too_long, &uncut, &unsummed, &checked] {
            cable.send(frame).unwrap();
            if frame[12] == payload {
                break;
            }
        }
        receive.add(&[(DATA, 100, WRITE)]);
        receive.kick();
        receive.take();
        assert_eq!((rig.number(DATA, 1), rig.read(DATA + 12, 1)), (flags, vec![payload]));
    }
    assert_eq!(rig.machine.network_counters()[0].dropped_frames, 1 + 2 + 3);
}

#[test]
fn tap_is_closed_when_the_guest_ends() {
    let (rig, _cable, offloads) = start();
    rig.machine.finish().unwrap();
    assert_eq!(offloads.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
}

#[test]
fn eight_cards_fit_and_nine_are_refused() {
    let spec = |count| Spec { networks: (0..count).map(|_| card().0).collect(), ..rig::spec() };
    let rig = Rig::start(spec(8));
    assert_eq!([(3, 0), (7, 0), (5, 1)].map(|place| rig.config(place, 2, 2)), [0x1041; 3]);
    let refusal = crate::loading::refusal(spec(9));
    assert_eq!(refusal, "a guest can have 0 to 8 network cards, not 9");
}
