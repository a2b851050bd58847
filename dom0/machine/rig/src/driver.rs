//! A guest's virtio driver, written from the specification.

use crate::rig::{Function, Rig};

pub const VERSION_1: u64 = 1 << 32;
pub const EVENT_INDEX: u64 = 1 << 29;
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const STATUS: u64 = 0x14;
pub const FEATURES_OK: u64 = 8;
pub const NEEDS_RESET: u64 = 0x40;
pub const MSI_ADDRESS: u64 = 0xfee0_0000;
/// The data of the MSI for a change of configuration. Queue `n` has this plus 1 plus `n`.
pub const CONFIG_MSI: u32 = 0x30;

pub struct Driver<'a> {
    pub rig: &'a Rig,
    pub function: Function,
    /// The ports of the device's structures.
    pub common: u64,
    pub notify: u64,
    pub config: u64,
    /// The MSI-X capability's offset, and its table's address.
    pub msix: u64,
    pub table: u64,
}

impl<'a> Driver<'a> {
    /// Finds the device's structures, and sets up MSI-X.
    pub fn probe(rig: &'a Rig, function: Function) -> Self {
        let mut driver = Self { rig, function, common: 0, notify: 0, config: 0, msix: 0, table: 0 };
        let read = |offset, size| rig.config(function, offset, size);
        let mut at = read(0x34, 1);
        while at != 0 {
            let port = || rig.bar(function, read(at + 4, 1)) + read(at + 8, 4);
            match (read(at, 1), read(at + 3, 1)) {
                (0x09, 1) => driver.common = port(),
                (0x09, 2) => driver.notify = port(),
                (0x09, 4) => driver.config = port(),
                (0x11, _) => (driver.msix, driver.table) = (at, rig.bar(function, read(at + 4, 4))),
                _ => {}
            }
            at = read(at + 1, 1);
        }
        for vector in 0..=read(driver.msix + 2, 2) & 0x7ff {
            let entry = driver.table + 16 * vector;
            rig.store(entry, MSI_ADDRESS);
            rig.store(entry + 8, u64::from(CONFIG_MSI) + vector);
            rig.store(entry + 12, 0);
        }
        rig.set_config(function, driver.msix + 2, 2, 0x8000);
        driver
    }

    pub fn set(&self, offset: u64, size: u32, value: u64) {
        self.rig.output(self.common + offset, size, value);
    }

    pub fn status(&self) -> u64 {
        self.rig.input(self.common + STATUS, 1)
    }

    pub fn offered(&self) -> u64 {
        let word = |select| {
            self.set(0x00, 4, select);
            self.rig.input(self.common + 0x04, 4)
        };
        word(0) | word(1) << 32
    }

    /// Resets the device, and asks for `features`.
    pub fn negotiate(&self, features: u64) {
        self.set(STATUS, 1, 0);
        for select in 0..2 {
            self.set(0x08, 4, select);
            self.set(0x0c, 4, features >> (32 * select) & 0xffff_ffff);
        }
        self.set(STATUS, 1, 3 | FEATURES_OK);
        self.set(0x10, 2, 0);
    }

    /// Sets up a queue, with its rings from `base` on.
    pub fn ring(&self, index: u64, size: u16, base: u64) -> Ring<'a> {
        let (available, used) = (base.wrapping_add(0x4000), base.wrapping_add(0x5000));
        self.set(0x16, 2, index);
        self.set(0x18, 2, size.into());
        self.set(0x1a, 2, 1 + index);
        for (offset, address) in [(0x20, base), (0x28, available), (0x30, used)] {
            self.set(offset, 4, address & 0xffff_ffff);
            self.set(offset + 4, 4, address >> 32);
        }
        self.set(0x1c, 2, 1);
        let (rig, notify) = (self.rig, self.notify);
        Ring { rig, notify, index, size, base, available, used, added: 0, taken: 0, next_free: 0 }
    }

    pub fn go(&self) {
        self.set(STATUS, 1, 3 | FEATURES_OK | 4);
    }

    /// Waits until the device says that it needs a reset.
    pub fn expect_broken(&self) {
        let signal = (MSI_ADDRESS, CONFIG_MSI);
        drop(self.rig.domain.wait_until(|state| state.interrupts.contains(&signal)));
        self.rig.take_interrupts();
        assert_ne!(self.status() & NEEDS_RESET, 0);
    }
}

pub struct Ring<'a> {
    rig: &'a Rig,
    notify: u64,
    index: u64,
    pub size: u16,
    pub base: u64,
    pub available: u64,
    pub used: u64,
    pub added: u16,
    taken: u16,
    next_free: u16,
}

impl Ring<'_> {
    pub fn describe(&self, index: u16, address: u64, len: u32, flags: u16, next: u16) {
        let (address, len) = (address.to_le_bytes(), len.to_le_bytes());
        let bytes = [&address[..], &len, &flags.to_le_bytes(), &next.to_le_bytes()].concat();
        self.rig.write(self.base + 16 * u64::from(index), &bytes);
    }

    /// Puts a chain in the available ring, which the device does not see until [`Ring::kick`].
    pub fn offer(&mut self, head: u16) {
        let slot = u64::from(self.added % self.size);
        self.rig.write(self.available + 4 + 2 * slot, &head.to_le_bytes());
        self.added = self.added.wrapping_add(1);
    }

    /// Offers a chain of (address, length, flags), and returns its head.
    pub fn add(&mut self, buffers: &[(u64, u32, u16)]) -> u16 {
        let head = self.next_free;
        for (position, &(address, len, flags)) in buffers.iter().enumerate() {
            let next = (self.next_free + 1) % self.size;
            let more = if position + 1 < buffers.len() { NEXT } else { 0 };
            self.describe(self.next_free, address, len, flags | more, next);
            self.next_free = next;
        }
        self.offer(head);
        head
    }

    pub fn kick(&self) {
        self.rig.write(self.available + 2, &self.added.to_le_bytes());
        self.rig.output(self.notify, 2, self.index);
    }

    /// Waits for the next used entry: its head and the bytes written.
    pub fn take(&mut self) -> (u16, u32) {
        let unread = |index| index != u64::from(self.taken);
        let mut state = self.rig.domain.wait_until(|state| unread(state.number(self.used + 2, 2)));
        let entry = self.used + 4 + 8 * u64::from(self.taken % self.size);
        self.taken = self.taken.wrapping_add(1);
        (state.number(entry, 4) as u16, state.number(entry + 4, 4) as u32)
    }

    /// Asks for an interrupt when the used index passes `index`.
    pub fn set_used_event(&self, index: u16) {
        self.rig.write(self.available + 4 + 2 * u64::from(self.size), &index.to_le_bytes());
    }

    pub fn available_event(&self) -> u16 {
        self.rig.number(self.used + 4 + 8 * u64::from(self.size), 2) as u16
    }
}
