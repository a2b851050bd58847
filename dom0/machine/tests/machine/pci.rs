//! The PCI bus: enumeration, BARs and MSI-X.

use std::io;

use holdfast_machine::{Channel, Disk, Spec, disk_number};

use crate::channels::{self, DATA};
use crate::driver::{CONFIG_MSI, MSI_ADDRESS};
use crate::rig::{self, Rig};

const PVPANIC: rig::Function = (1, 0);

#[test]
fn scan_finds_every_device_of_a_full_machine() {
    let disk = |_| Disk { file: rig::file(&[]), read_only: false, id: String::new() };
    let channel = |_| Channel { output: Box::new(io::sink()) };
    let (disks, channels) = ((0..24).map(disk).collect(), (0..8).map(channel).collect());
    let rig = Rig::start(Spec { disks, channels, watchdog: true, ..rig::spec() });

    let mut found = Vec::new();
    for slot in 0..32 {
        let functions = if rig.config((slot, 0), 0x0e, 1) == 0x80 { 8 } else { 1 };
        let ids = (0..functions).map(|function| (slot, rig.config((slot, function), 0, 4)));
        found.extend(ids.filter(|&(_, id)| id != 0xffff_ffff));
    }
    let mut expected = vec![(0, 0x0008_1b36), (1, 0x0011_1b36), (1, 0x25ab_8086), (1, 0x1044_1af4)];
    expected.extend([(2, 0x1043_1af4); 8]);
    expected.extend((0..24).map(|index| (disk_number(index), 0x1042_1af4)));
    assert_eq!(found, expected);
}

#[test]
fn only_an_enabled_address_on_bus_0_selects_a_function() {
    let rig = Rig::start(rig::spec());
    for (address, id) in [(0x8000_0000, 0x1b36), (0, 0xffff), (0x8001_0000, 0xffff)] {
        rig.output(0xcf8, 4, address);
        assert_eq!((rig.input(0xcf8, 4), rig.input(0xcfc, 2)), (address, id));
    }
}

#[test]
fn bar_tells_its_size_moves_and_can_be_turned_off() {
    let rig = Rig::start(rig::spec());
    let old = rig.bar(PVPANIC, 0);
    rig.set_config(PVPANIC, 0x10, 4, 0xffff_ffff);
    assert_eq!(rig.config(PVPANIC, 0x10, 4), 0xffff_fffd);
    rig.set_config(PVPANIC, 0x10, 4, 0x9000);
    assert_eq!((rig.input(old, 1), rig.input(0x9000, 1)), (0xff, 1));
    rig.set_config(PVPANIC, 0x04, 2, 0);
    assert_eq!(rig.input(0x9000, 1), 0xff);
}

#[test]
fn identity_cannot_be_written() {
    let rig = Rig::start(rig::spec());
    (0..256).for_each(|offset| rig.set_config(PVPANIC, offset, 4, 0xffff_ffff));
    assert_eq!((rig.config(PVPANIC, 0, 4), rig.config(PVPANIC, 0xff, 4)), (0x0011_1b36, 0));
}

#[test]
fn masked_vector_stays_pending_until_it_is_unmasked() {
    let rig = channels::start(io::sink());
    let (driver, mut ring) = channels::open(&rig, 1, 0);
    let mask_vector = |mask| rig.store(driver.table + 2 * 16 + 12, mask);
    let mask_all =
        |mask: u64| rig.set_config(driver.function, driver.msix + 2, 2, 0x8000 | mask << 14);
    let pending = driver.table + (rig.config(driver.function, driver.msix + 8, 4) & !7);
    for set_mask in [&mask_vector as &dyn Fn(u64), &mask_all] {
        set_mask(1);
        ring.add(&[(DATA, 1, 0)]);
        ring.kick();
        assert_eq!((rig.take_interrupts(), rig.load(pending)), (vec![], 1 << 2));
        set_mask(0);
        assert_eq!(rig.take_interrupts(), [(MSI_ADDRESS, CONFIG_MSI + 2)]);
        assert_eq!(rig.load(pending), 0);
    }
}

#[test]
fn vector_past_the_table_is_refused() {
    let rig = channels::start(io::sink());
    let (driver, _) = channels::open(&rig, 1, 0);
    for (vector, kept) in [(2, 2), (3, 0xffff)] {
        driver.set(0x10, 2, vector);
        assert_eq!(rig.input(driver.common + 0x10, 2), kept);
    }
}
