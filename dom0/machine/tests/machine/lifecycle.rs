//! How a guest ends, and what its owner hears.

use std::io;

use guest_abi::vcpu::*;
use holdfast_machine::{Event, Spec, StopReason};

use crate::channels;
use crate::driver::{Driver, VERSION_1};
use crate::rig::{self, Rig};

#[test]
fn each_way_to_end_gives_its_reason() {
    let pvpanic = Rig::start(rig::spec()).bar((1, 0), 0);
    for (port, harmless, fatal, reason) in [
        (0x600, 0x80, 0x34, StopReason::PowerOff),
        (0xcf9, 0x02, 0x06, StopReason::Reset),
        (0x64, 0xd1, 0xfe, StopReason::Reset),
        (pvpanic, 0x02, 0x01, StopReason::Panic),
    ] {
        let rig = Rig::start(Spec { vcpus: 4, ..rig::spec() });
        rig.output(port, 1, harmless);
        assert_eq!(rig.domain.state().stopped, None);
        rig.output(port, 1, fatal);
        assert_eq!(rig.stop_reason(), reason);
        rig.machine.destroy().unwrap();
        assert_eq!(rig.stop_reason(), reason);
    }
}

#[test]
fn triple_fault_tells_where_it_happened() {
    let rig = Rig::start(rig::spec());
    let mut run = rig::exit(EXIT_STOPPED, 0, 0, StopReason::TripleFault.code().into());
    (run.registers.rip, run.registers.code_bits) = (0x1234, 64);
    rig.domain.exit(run);
    let stopped = Event::Stopped { reason: StopReason::TripleFault, rip: Some(0x1234) };
    assert_eq!(rig.machine.next_event(), stopped);
}

#[test]
fn dropping_the_machine_destroys_the_guest() {
    let Rig { machine, domain } = Rig::start(rig::spec());
    drop(machine);
    assert_eq!(domain.state().stopped, Some(StopReason::Destroyed));
}

#[test]
fn every_vcpu_is_served_and_absent_ports_read_as_ones() {
    let rig = Rig::start(Spec { vcpus: 8, ..rig::spec() });
    for vcpu in 0..8 {
        let run = Run { vcpu, ..rig::exit(EXIT_PORT_READ, 0x70, 2, 0) };
        assert_eq!(rig.domain.exit(run).data, 0xffff);
    }
}

#[test]
fn repeated_events_do_not_pile_up() {
    let rig = Rig::start(rig::spec());
    for exit in [EXIT_WILD_WRITE, EXIT_JOURNAL_HELD].repeat(100) {
        rig.domain.exit(rig::exit(exit, 0, 0, 0));
    }
    rig.machine.destroy().unwrap();
    let stopped = Event::Stopped { reason: StopReason::Destroyed, rip: None };
    let events = [(); 3].map(|()| rig.machine.next_event());
    assert_eq!(events, [Event::WildWrite, Event::JournalHeld, stopped]);
}

#[test]
fn guest_cannot_flood_the_log() {
    let rig = channels::start(io::sink());
    let driver = Driver::probe(&rig, (2, 0));
    let mut warnings = 0;
    for _ in 0..40 {
        driver.negotiate(VERSION_1);
        driver.ring(1, 3, 0);
        driver.go();
        rig.domain.exit(rig::exit(EXIT_WILD_WRITE, 0, 0, 0));
        while rig.machine.next_event() != Event::WildWrite {
            warnings += 1;
        }
    }
    assert_eq!(warnings, 16);
}

#[test]
fn failed_hypercall_ends_the_guest_and_says_why() {
    let rig = Rig::start(rig::spec());
    rig.domain.state().copies_fail = true;
    rig.load(0xfec0_0000);
    let warning = "cannot copy the guest's memory, so it is destroyed: out of memory";
    assert_eq!(rig.machine.next_event(), Event::Warning(warning.into()));
    assert_eq!(rig.stop_reason(), StopReason::Destroyed);
}

#[test]
fn debug_exit_port_powers_off_with_its_value() {
    let rig = Rig::start(rig::spec());
    assert_eq!(rig.machine.exit_code(), None);
    rig.output(0xf4, 4, 0x1_0007);
    assert_eq!(rig.stop_reason(), StopReason::PowerOff);
    assert_eq!(rig.machine.exit_code(), Some(0x1_0007));
}

#[test]
fn power_button_interrupts_once_the_guest_listens() {
    let rig = Rig::start(rig::spec());
    rig.machine.press_power_button();
    assert_eq!(rig.take_interrupts(), []);
    rig.store(0xfec0_0000, 0x10 + 2 * 5);
    rig.store(0xfec0_0010, 0x41);
    assert_eq!(rig.take_interrupts(), [(0xfee0_0000, 0x41)]);
}

#[test]
fn guest_can_start_paused_and_cannot_be_paused_once_it_has_ended() {
    let rig = Rig::start(Spec { paused: true, ..rig::spec() });
    assert!(rig.machine.is_paused() && rig.domain.state().paused);
    rig.machine.set_paused(false).unwrap();
    assert!(!rig.domain.state().paused);
    rig.machine.destroy().unwrap();
    assert!(rig.machine.set_paused(true).is_err() && !rig.machine.is_paused());
}
