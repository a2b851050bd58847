//! The serial port, and its interrupt's way through the I/O APIC.

use std::io::Write;

use holdfast_machine::Spec;

use crate::rig::{self, Recorder, Rig, noise};

const IOAPIC: u64 = 0xfec0_0000;
const MASKED: u64 = 1 << 16;

fn redirect(rig: &Rig, entry: u64) {
    for (register, half) in [(0x19, entry >> 32), (0x18, entry & 0xffff_ffff)] {
        rig.store(IOAPIC, register);
        rig.store(IOAPIC + 0x10, half);
    }
}

#[test]
fn output_reaches_the_owner() {
    let output = Recorder::default();
    let rig = Rig::start(Spec { serial: Box::new(output.clone()), ..rig::spec() });
    b"hi".iter().for_each(|&byte| rig.output(0x3f8, 1, byte.into()));
    assert_eq!(output.bytes(), b"hi");
}

#[test]
fn input_longer_than_the_fifo_arrives_whole() {
    let rig = Rig::start(rig::spec());
    let mut input = rig.machine.serial_input();
    let typist = std::thread::spawn(move || input.write_all(&noise(1, 300)));
    let ready = std::iter::repeat_with(|| rig.input(0x3fd, 1) & 1 != 0).take(1_000_000);
    let bytes = ready.filter(|&ready| ready).map(|_| rig.input(0x3f8, 1) as u8);
    assert_eq!(bytes.take(300).collect::<Vec<_>>(), noise(1, 300));
    typist.join().unwrap().unwrap();
    rig.machine.destroy().unwrap();
    assert!(rig.machine.serial_input().write(b"x").is_err());
}

#[test]
fn interrupt_waits_while_masked_and_goes_where_it_is_directed() {
    let rig = Rig::start(rig::spec());
    let entry = 3 << 56 | 1 << 11 | 1 << 8 | 0x41;
    redirect(&rig, entry | MASKED);
    rig.output(0x3f9, 1, 1);
    rig.machine.serial_input().write_all(b"x").unwrap();
    assert_eq!(rig.take_interrupts(), []);
    redirect(&rig, entry);
    assert_eq!(rig.take_interrupts(), [(0xfee0_3004, 0x141)]);
    assert_eq!(rig.load(IOAPIC + 0x10), entry & 0xffff_ffff);
}

#[test]
fn ioapic_has_24_pins_and_nothing_past_them() {
    let rig = Rig::start(rig::spec());
    for (register, value) in [(0x01, 0x17_0011), (0x3e, 0x1_afff), (0x40, 0), (0xff, 0)] {
        rig.store(IOAPIC, register);
        rig.store(IOAPIC + 0x10, 0xffff_ffff);
        assert_eq!(rig.load(IOAPIC + 0x10), value);
    }
}
