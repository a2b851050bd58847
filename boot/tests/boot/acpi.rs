//! The firmware's ACPI tables, and those that dom0 is given.

use std::ops::Range;

use holdfast_boot::acpi::Tables;
use holdfast_boot::handover::Handover;
use holdfast_boot::{BootError, BootMemory};
use zerocopy::IntoBytes;

use crate::machine::{MIB, Memory};

const RSDT: u64 = 0x1_0000;
const XSDT: u64 = 0x1_1000;
const FADT: u64 = 0x1_2000;
const MADT: u64 = 0x1_3000;
const AREA: Range<u64> = 0x7_0000..0x7_7000;
const MAILBOX: u64 = 0x6_f000;
const IO_APIC: [u8; 12] = [1, 12, 0, 0, 0, 0, 0xc0, 0xfe, 0, 0, 0, 0];

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

fn table(name: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [name, (36 + body.len() as u32).as_bytes(), &[7; 28], body].concat()
}

fn apic(id: u8, flags: u8) -> Vec<u8> {
    vec![0, 8, id, id, flags, 0, 0, 0]
}

fn x2apic(id: u32, flags: u32) -> Vec<u8> {
    [0x1009, id, flags, id].as_bytes().to_vec()
}

fn root_pointer(revision: u8) -> [u8; 36] {
    let (rsdt, xsdt) = ([RSDT as u32, 36], [XSDT as u32, 0, 0]);
    let mut pointer =
        [b"RSD PTR \0VENDOR", &[revision][..], rsdt.as_bytes(), xsdt.as_bytes()].concat();
    pointer[8] = sum(&pointer[..20]).wrapping_neg();
    pointer.try_into().unwrap()
}

/// Only the root table that `revision` calls for is there.
fn firmware(revision: u8, madt_entries: &[Vec<u8>]) -> (Memory, Handover) {
    let mut memory = Memory::new(MIB + 4096);
    match revision {
        0 => memory.place(RSDT, &table(b"RSDT", [FADT as u32, 0, MADT as u32].as_bytes())),
        _ => memory.place(XSDT, &table(b"XSDT", [FADT, 0, MADT].as_bytes())),
    };
    memory.place(FADT, &table(b"FACP", &[]));
    memory.place(MADT, &table(b"APIC", &[vec![9; 8], madt_entries.concat()].concat()));
    (memory, Handover { acpi_pointer: Some(root_pointer(revision)), ..Handover::default() })
}

/// Checks the table at `address`, and returns what follows its header.
fn body<'a>(memory: &'a Memory, address: u64, name: &[u8; 4]) -> &'a [u8] {
    let table = memory.bytes(address, memory.read::<u32>(address + 4) as usize);
    assert_eq!((&table[..4], sum(table)), (&name[..], 0));
    &table[36..]
}

#[test]
fn each_enabled_cpu_is_found_once() {
    let entries =
        [apic(4, 1), apic(1, 0), IO_APIC.into(), apic(2, 2), x2apic(4, 1), x2apic(300, 1)];
    for revision in [0, 2] {
        let (memory, handover) = firmware(revision, &entries);
        assert_eq!(Tables::find(&memory, &handover).unwrap().apic_ids(), [4, 300]);
    }
}

#[test]
fn damaged_entry_ends_the_list() {
    for damaged in [vec![0, 0], vec![0, 200, 1, 1, 1, 0, 0, 0], vec![0, 2], vec![9]] {
        let (memory, handover) = firmware(2, &[apic(0, 1), damaged]);
        assert_eq!(Tables::find(&memory, &handover).unwrap().apic_ids(), [0]);
    }
}

#[test]
fn without_a_pointer_from_the_loader_the_bios_is_searched() {
    for place in [0x9_fc20, 0xf_5a40] {
        let (mut memory, _) = firmware(0, &[apic(0, 1)]);
        memory.write(0x40e, &0x9fc0u16);
        memory.write(0x9_fc00, b"RSD PTR with a wrong checksum");
        let find = |memory: &Memory| Tables::find(memory, &Handover::default());
        assert_eq!(find(&memory).err(), Some(BootError::NoAcpi));
        memory.write(place, &root_pointer(0));
        assert_eq!(find(&memory).unwrap().apic_ids(), [0]);
    }
}

#[test]
fn tables_without_a_madt_are_refused() {
    let (mut memory, handover) = firmware(2, &[]);
    memory.write(MADT, b"HPET");
    assert_eq!(Tables::find(&memory, &handover).err(), Some(BootError::NoAcpi));
}

#[test]
fn dom0_is_shown_the_mailbox_and_only_the_cpus_that_wait_there() {
    let wakeup = |mailbox: u64| [0x1010, mailbox].as_bytes().to_vec();
    let entries = [apic(0, 1), apic(1, 1), apic(2, 2), IO_APIC.into(), x2apic(300, 1), wakeup(8)];
    for revision in [0, 2] {
        let (mut memory, handover) = firmware(revision, &entries);
        let tables = Tables::find(&memory, &handover).unwrap();
        tables.publish(&mut memory, AREA, &[0, 300], MAILBOX).unwrap();

        let pointer = memory.bytes(AREA.start, 36);
        assert!(pointer.starts_with(b"RSD PTR "));
        assert_eq!((pointer[15], sum(&pointer[..20]), sum(pointer)), (2, 0, 0));
        let xsdt = memory.read(AREA.start + 24);
        let [fadt, madt] = memory.read(xsdt + 36);
        assert_eq!((body(&memory, xsdt, b"XSDT").len(), fadt), (16, FADT));
        let expected = [vec![9; 8], apic(0, 1), IO_APIC.into(), x2apic(300, 1), wakeup(MAILBOX)];
        assert_eq!(body(&memory, madt, b"APIC"), expected.concat());
    }
}

#[test]
fn kernel_that_finds_the_firmwares_root_tables_is_led_to_the_same_madt() {
    let (mut memory, handover) = firmware(2, &[apic(0, 1), apic(1, 1)]);
    memory.place(RSDT, &table(b"RSDT", [MADT as u32, FADT as u32].as_bytes()));
    Tables::find(&memory, &handover).unwrap().publish(&mut memory, AREA, &[0], MAILBOX).unwrap();

    let [_, madt]: [u64; 2] = memory.read(memory.read::<u64>(AREA.start + 24) + 36);
    assert_eq!(body(&memory, XSDT, b"XSDT"), [FADT, 0, madt].as_bytes());
    assert_eq!(body(&memory, RSDT, b"RSDT"), [madt as u32, FADT as u32].as_bytes());
}

#[test]
fn tables_that_outgrow_their_area_are_refused() {
    let (mut memory, handover) = firmware(2, &vec![IO_APIC.into(); 2400]);
    let result = Tables::find(&memory, &handover).unwrap().publish(&mut memory, AREA, &[], MAILBOX);
    assert_eq!(result, Err(BootError::TooLong("list of CPUs")));
}
