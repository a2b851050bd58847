//! Routes a guest's port and memory accesses to its devices.
//!
//! Each device has its own lock, so vCPUs that use different devices never wait for each other.
//! Where there is no device, a read gives all ones and a write does nothing.

use std::sync::Arc;

use holdfast_log::LoggedDisk;

use crate::guest::Guest;
use crate::ioapic::Ioapic;
use crate::layout::*;
use crate::pci::{self, Space};
use crate::rtc::Rtc;
use crate::serial::Serial;
use crate::{LoggedDisks, power, register};

/// The devices that a guest's vCPUs share.
pub struct Board {
    pub guest: Arc<Guest>,
    pub ioapic: Arc<Ioapic>,
    pub serial: Arc<Serial>,
    pub rtc: Rtc,
    pub pci: pci::Bus,
    pub logged_disks: LoggedDisks,
}

impl Board {
    /// The disk with this number, if it is logged.
    pub fn logged_disk(&self, number: u32) -> Option<&LoggedDisk> {
        let found = self.logged_disks.iter().find(|(index, _)| disk_number(**index) == number);
        found.map(|(_, disk)| &**disk)
    }

    pub fn read_port(&self, port: u16, data: &mut [u8]) {
        data.fill(0xff);
        match (port, data.len()) {
            (SLEEP_PORT, 1) => data[0] = 0,
            (RTC_DATA_PORT, 1) => data[0] = self.rtc.read(),
            (PCI_ADDRESS_PORT, 4) => data.copy_from_slice(&self.pci.selection().to_le_bytes()),
            _ if PCI_DATA_PORTS.contains(&port) => {
                self.pci.read_config(usize::from(port - PCI_DATA_PORTS.start), data);
            }
            (_, 1) if SERIAL_PORTS.contains(&port) => {
                data[0] = self.serial.read((port - SERIAL_PORTS.start) as u8);
            }
            _ => self.pci.read(Space::Ports, port.into(), data),
        }
    }

    pub fn write_port(&self, port: u16, data: &[u8]) {
        match (port, data) {
            (SLEEP_PORT | RESET_PORT | KEYBOARD_COMMAND_PORT, &[value]) => {
                if let Some(reason) = power::request(port, value) {
                    self.guest.end(reason);
                }
            }
            (RTC_SELECT_PORT, &[register]) => self.rtc.select(register),
            (DEBUG_EXIT_PORT, _) => self.guest.exit(register::value(data) as u32),
            (PCI_ADDRESS_PORT, [_, _, _, _]) => self.pci.select(register::value(data) as u32),
            _ if PCI_DATA_PORTS.contains(&port) => {
                self.pci.write_config(usize::from(port - PCI_DATA_PORTS.start), data);
            }
            (_, &[value]) if SERIAL_PORTS.contains(&port) => {
                self.serial.write((port - SERIAL_PORTS.start) as u8, value);
            }
            _ => self.pci.write(Space::Ports, port.into(), data),
        }
    }

    pub fn read_memory(&self, address: u64, data: &mut [u8]) {
        data.fill(0xff);
        if IOAPIC.contains(&address) {
            register::read(&self.ioapic.read(address - IOAPIC.start).to_le_bytes(), 0, data);
        } else {
            self.pci.read(Space::Memory, address, data);
        }
    }

    pub fn write_memory(&self, address: u64, data: &[u8]) {
        if IOAPIC.contains(&address) {
            self.ioapic.write(address - IOAPIC.start, register::value(data) as u32);
        } else {
            self.pci.write(Space::Memory, address, data);
        }
    }
}
