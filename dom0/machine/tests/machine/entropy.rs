//! The source of random bytes.

use crate::channels::{DATA, RINGS};
use crate::driver::{Driver, VERSION_1, WRITE};
use crate::rig::{self, Rig};

#[test]
fn each_request_gets_new_bytes_and_a_bounded_number() {
    let rig = Rig::start(rig::spec());
    let driver = Driver::probe(&rig, (1, 2));
    driver.negotiate(VERSION_1);
    let mut ring = driver.ring(0, 8, RINGS);
    driver.go();
    let small = ring.add(&[(DATA, 32, WRITE)]);
    let huge = ring.add(&[(DATA + 64, u32::MAX, WRITE)]);
    ring.kick();
    assert_eq!([ring.take(), ring.take()], [(small, 32), (huge, 256)]);
    let [first, between, second] = [0, 32, 64].map(|at| rig.read(DATA + at, 32));
    assert_eq!(between, [0; 32]);
    assert!(first != between && second != between && first != second);
}
