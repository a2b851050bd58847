//! The watchdog, driven as Linux's `i6300esb` drives it.

use std::thread::sleep;
use std::time::{Duration, Instant};

use holdfast_machine::{Spec, StopReason};

use crate::rig::{self, Rig};

const WATCHDOG: rig::Function = (1, 1);
const LONGEST: u64 = 0xf_ffff;
/// Far longer than the shortest count, so that a watchdog that would fire has time to.
const A_WHILE: Duration = Duration::from_millis(100);

fn start() -> Rig {
    Rig::start(Spec { watchdog: true, ..rig::spec() })
}

fn write_unlocked(rig: &Rig, offset: u64, value: u64) {
    let base = rig.bar(WATCHDOG, 0);
    rig.store(base + 0xc, 0x80);
    rig.store(base + 0xc, 0x86);
    rig.store(base + offset, value);
}

/// Sets both stages, in ticks of about a millisecond, and reloads.
fn feed(rig: &Rig, ticks: u64) {
    write_unlocked(rig, 0x0, ticks);
    write_unlocked(rig, 0x4, ticks);
    write_unlocked(rig, 0xc, 0x100);
}

fn control(rig: &Rig, value: u64) {
    rig.set_config(WATCHDOG, 0x68, 1, value);
}

fn survives(rig: &Rig) -> bool {
    sleep(A_WHILE);
    rig.domain.state().stopped.is_none()
}

#[test]
fn guest_ends_after_both_stages() {
    let rig = start();
    feed(&rig, 50);
    let begun = Instant::now();
    control(&rig, 2);
    assert_eq!(rig.stop_reason(), StopReason::Watchdog);
    assert!(begun.elapsed() >= Duration::from_millis(98));
}

#[test]
fn watchdog_counts_only_while_enabled() {
    let rig = start();
    feed(&rig, 1);
    assert!(survives(&rig));
    feed(&rig, LONGEST);
    control(&rig, 2);
    control(&rig, 0);
    feed(&rig, 1);
    assert!(survives(&rig));
}

#[test]
fn reload_replaces_the_deadline() {
    let rig = start();
    // With its output off, the first count can run out harmlessly.
    rig.set_config(WATCHDOG, 0x60, 2, 0x20);
    feed(&rig, 1);
    control(&rig, 2);
    assert!(survives(&rig));
    feed(&rig, LONGEST);
    rig.set_config(WATCHDOG, 0x60, 2, 0);
    assert!(survives(&rig));
    feed(&rig, 1);
    assert_eq!(rig.stop_reason(), StopReason::Watchdog);
}

#[test]
fn write_without_the_keys_does_nothing() {
    let rig = start();
    let base = rig.bar(WATCHDOG, 0);
    write_unlocked(&rig, 0, 7);
    rig.store(base, 8);
    rig.store(base + 0xc, 0x86);
    rig.store(base, 9);
    assert_eq!(rig.load(base), 7);
}

#[test]
fn locked_watchdog_cannot_be_stopped() {
    let rig = start();
    control(&rig, 3);
    control(&rig, 0);
    feed(&rig, 1);
    assert_eq!(rig.stop_reason(), StopReason::Watchdog);
}

#[test]
fn watchdog_stands_still_while_the_guest_is_paused() {
    let rig = start();
    feed(&rig, LONGEST);
    control(&rig, 2);
    rig.machine.set_paused(true).unwrap();
    feed(&rig, 1);
    assert!(survives(&rig));
    rig.machine.set_paused(false).unwrap();
    assert_eq!(rig.stop_reason(), StopReason::Watchdog);
}
