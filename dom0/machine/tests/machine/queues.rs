//! Virtqueues, whole and broken. A channel's transmit queue serves, since it answers at once.

use std::io;

use crate::channels::{DATA, RINGS, open, start};
use crate::driver::*;
use crate::fake_domain::State;
use crate::rig::{MEMORY, Recorder};

const TRANSMIT_MSI: (u64, u32) = (MSI_ADDRESS, CONFIG_MSI + 2);

#[test]
fn indices_wrap_around() {
    let output = Recorder::default();
    let rig = start(output.clone());
    let (_, mut ring) = open(&rig, 1, EVENT_INDEX);
    let rounds = (1 << 16) / 7 + 2;
    for _ in 0..rounds {
        let heads = [(); 7].map(|()| ring.add(&[(DATA, 1, 0)]));
        ring.kick();
        assert_eq!(heads.map(|_| ring.take().0), heads);
    }
    assert_eq!(output.bytes().len(), 7 * rounds);
}

#[test]
fn interrupt_comes_only_at_the_used_event() {
    let rig = start(io::sink());
    let (_, mut ring) = open(&rig, 1, EVENT_INDEX);
    ring.set_used_event(2);
    let interrupts = [(); 4].map(|()| {
        ring.add(&[(DATA, 1, 0)]);
        ring.kick();
        assert_eq!(ring.available_event(), ring.added);
        rig.take_interrupts()
    });
    assert_eq!(interrupts, [vec![], vec![], vec![TRANSMIT_MSI], vec![]]);
}

#[test]
fn flag_holds_interrupts_back_without_event_indices() {
    let rig = start(io::sink());
    let (_, mut ring) = open(&rig, 1, 0);
    for (flags, expected) in [(1, vec![]), (0, vec![TRANSMIT_MSI])] {
        rig.write(ring.available, &[flags]);
        ring.add(&[(DATA, 1, 0)]);
        ring.kick();
        assert_eq!(rig.take_interrupts(), expected);
    }
}

#[test]
fn chain_added_while_the_device_works_needs_no_notice() {
    let output = Recorder::default();
    let rig = start(output.clone());
    let (_, mut ring) = open(&rig, 1, EVENT_INDEX);
    rig.write(DATA, b"ab");
    ring.add(&[(DATA, 1, 0)]);
    ring.add(&[(DATA + 1, 1, 0)]);
    let index = ring.available + 2;
    let publish_second = move |state: &mut State| state.write(index, &[2, 0]);
    rig.domain.state().traps.insert(DATA, Box::new(publish_second));
    ring.added = 1;
    ring.kick();
    assert_eq!(output.bytes(), b"ab");
}

#[test]
fn broken_chain_stops_the_queue_until_a_reset() {
    type Break = fn(&mut Ring);
    let cases: [(Break, &str); 7] = [
        (|ring| ring.describe(0, DATA, 1, NEXT, 0), "used twice"),
        (|ring| ring.describe(0, DATA, 1, NEXT, 8), "no such descriptor"),
        (|ring| ring.offer(0xffff), "no such descriptor"),
        (|ring| ring.added = 9, "used twice"),
        (|ring| ring.describe(0, DATA, 16, 4, 0), "indirect"),
        (|ring| _ = ring.add(&[(DATA, 1, WRITE), (DATA, 1, 0)]), "follows a writable"),
        (|ring| ring.describe(0, u64::MAX, u32::MAX, 0, 0), "outside RAM"),
    ];
    for (damage, why) in cases {
        let output = Recorder::default();
        let rig = start(output.clone());
        let (driver, mut ring) = open(&rig, 1, 0);
        ring.add(&[(DATA, 1, 0)]);
        damage(&mut ring);
        ring.kick();
        driver.expect_broken();
        assert_eq!(output.bytes(), []);

        let (driver, mut ring) = open(&rig, 1, 0);
        ring.add(&[(DATA, 1, 0)]);
        ring.kick();
        assert_eq!((output.bytes().len(), driver.status() & NEEDS_RESET), (1, 0));
        assert!(rig.warnings()[0].contains(why), "{why}");
    }
}

#[test]
fn impossible_queue_is_refused() {
    let rig = start(io::sink());
    let driver = Driver::probe(&rig, (2, 0));
    let cases =
        [(0, RINGS), (6, RINGS), (0x8000, RINGS), (8, RINGS + 2), (8, MEMORY), (8, !0x400f)];
    for (size, base) in cases {
        driver.negotiate(VERSION_1);
        driver.ring(1, size, base);
        driver.go();
        driver.expect_broken();
    }
}

#[test]
fn used_ring_in_a_protected_page_stops_the_queue() {
    let rig = start(io::sink());
    let (driver, mut ring) = open(&rig, 1, 0);
    rig.domain.state().protected.insert(ring.used);
    ring.add(&[(DATA, 1, 0)]);
    ring.kick();
    driver.expect_broken();
}

#[test]
fn reset_device_leaves_its_old_rings_alone() {
    let rig = start(io::sink());
    let (driver, mut ring) = open(&rig, 1, 0);
    driver.set(STATUS, 1, 0);
    ring.add(&[(DATA, 1, 0)]);
    ring.kick();
    assert_eq!((rig.number(ring.used + 2, 2), driver.status()), (0, 0));
}

#[test]
fn features_that_were_not_offered_are_refused() {
    let rig = start(io::sink());
    let driver = Driver::probe(&rig, (2, 0));
    for (features, status) in [(driver.offered(), FEATURES_OK), (VERSION_1 | 1 << 28, 0), (0, 0)] {
        driver.negotiate(features);
        assert_eq!(driver.status() & FEATURES_OK, status);
    }
}
