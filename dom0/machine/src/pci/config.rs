//! A PCI function's configuration space: its header, BARs and capabilities.

use crate::register;

/// The address space of a BAR.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Space {
    Ports,
    Memory,
}

const SIZE: usize = 256;

const VENDOR: usize = 0x00;
const DEVICE: usize = 0x02;
const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const REVISION: usize = 0x08;
const CLASS: usize = 0x0a;
const LATENCY_TIMER: usize = 0x0d;
const HEADER_TYPE: usize = 0x0e;
const FIRST_BAR: usize = 0x10;
const SUBSYSTEM_VENDOR: usize = 0x2c;
const SUBSYSTEM: usize = 0x2e;
const CAPABILITIES: usize = 0x34;
const HEADER_END: usize = 0x40;

const COMMAND_PORTS: u16 = 1 << 0;
const COMMAND_MEMORY: u16 = 1 << 1;
const COMMAND_BUS_MASTER: u16 = 1 << 2;
const COMMAND_NO_INTX: u16 = 1 << 10;
const STATUS_CAPABILITIES: u8 = 1 << 4;
const MULTI_FUNCTION: u8 = 1 << 7;
const BAR_IS_PORTS: u32 = 1;

// PCI Bus Power Management Interface 1.2, section 3.2.
const POWER_CAPABILITY: u8 = 0x01;
const POWER_VERSION: u8 = 3;
const POWER_STATE: u8 = 0b11;
const POWER_NO_SOFT_RESET: u8 = 1 << 3;

/// What a function says that it is.
pub struct Identity {
    pub vendor: u16,
    pub device: u16,
    /// The base class and subclass.
    pub class: u16,
    pub revision: u8,
}

pub struct Config {
    bytes: [u8; SIZE],
    /// The bits that the guest can change. A BAR's size shows in the bits that it cannot.
    writable: [u8; SIZE],
    bars: Vec<(Space, u64)>,
    /// Where the pointer to the next capability goes, and where that capability goes.
    last_link: usize,
    free: usize,
}

impl Config {
    pub fn new(identity: Identity) -> Self {
        let mut config = Self {
            bytes: [0; SIZE],
            writable: [0; SIZE],
            bars: Vec::new(),
            last_link: CAPABILITIES,
            free: HEADER_END,
        };
        for (offset, value) in [
            (VENDOR, identity.vendor),
            (DEVICE, identity.device),
            (COMMAND, COMMAND_PORTS | COMMAND_MEMORY),
            (CLASS, identity.class),
            (SUBSYSTEM_VENDOR, identity.vendor),
            (SUBSYSTEM, identity.device),
        ] {
            register::write(&mut config.bytes, offset, &value.to_le_bytes());
        }
        config.bytes[REVISION] = identity.revision;
        let command = COMMAND_PORTS | COMMAND_MEMORY | COMMAND_BUS_MASTER | COMMAND_NO_INTX;
        config.set_writable(COMMAND, &command.to_le_bytes());
        config.set_writable(LATENCY_TIMER, &[0xff]);
        config
    }

    /// Adds a 32-bit BAR, whose size is a power of two, and returns its index.
    pub fn add_bar(&mut self, space: Space, size: u32) -> usize {
        let index = self.bars.len();
        self.set_writable(FIRST_BAR + 4 * index, &(!(size - 1)).to_le_bytes());
        self.bars.push((space, size.into()));
        index
    }

    /// Gives each BAR the address that `place` picks for its space and size.
    pub fn place_bars(&mut self, mut place: impl FnMut(Space, u64) -> u64) {
        for (index, &(space, size)) in self.bars.iter().enumerate() {
            let kind = if space == Space::Ports { BAR_IS_PORTS } else { 0 };
            let value = place(space, size) as u32 | kind;
            register::write(&mut self.bytes, FIRST_BAR + 4 * index, &value.to_le_bytes());
        }
    }

    /// Adds a capability, and returns the offset of `body`, which follows its id and link.
    pub fn add_capability(&mut self, id: u8, body: &[u8]) -> usize {
        let offset = self.free;
        self.bytes[STATUS] |= STATUS_CAPABILITIES;
        self.bytes[self.last_link] = offset as u8;
        self.bytes[offset] = id;
        self.bytes[offset + 2..][..body.len()].copy_from_slice(body);
        self.last_link = offset + 1;
        self.free = (offset + 2 + body.len()).next_multiple_of(4);
        offset + 2
    }

    /// Says that the function keeps its state while the guest is suspended.
    pub fn add_power_capability(&mut self) {
        let body = [POWER_VERSION, 0, POWER_NO_SOFT_RESET, 0, 0, 0];
        let control = self.add_capability(POWER_CAPABILITY, &body) + 2;
        self.set_writable(control, &[POWER_STATE]);
    }

    pub fn set_multi_function(&mut self) {
        self.bytes[HEADER_TYPE] |= MULTI_FUNCTION;
    }

    pub fn set_writable(&mut self, offset: usize, bits: &[u8]) {
        register::write(&mut self.writable, offset, bits);
    }

    /// The register of `size` bytes at `offset`.
    pub fn get(&self, offset: usize, size: usize) -> u64 {
        register::value(&self.bytes[offset..offset + size])
    }

    pub fn read(&self, offset: usize, data: &mut [u8]) {
        register::read(&self.bytes, offset, data);
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        let cells = self.bytes.iter_mut().zip(&self.writable).skip(offset);
        for ((cell, writable), byte) in cells.zip(data) {
            *cell = *cell & !writable | byte & writable;
        }
    }

    /// The enabled BAR that holds `address`, and the offset in it.
    pub fn decode(&self, space: Space, address: u64) -> Option<(usize, usize)> {
        let enable = if space == Space::Ports { COMMAND_PORTS } else { COMMAND_MEMORY };
        if self.get(COMMAND, 2) as u16 & enable == 0 {
            return None;
        }
        self.bars.iter().enumerate().find_map(|(index, &(bar_space, size))| {
            let offset = address.checked_sub(self.get(FIRST_BAR + 4 * index, 4) & !(size - 1))?;
            (bar_space == space && offset < size).then_some((index, offset as usize))
        })
    }
}
