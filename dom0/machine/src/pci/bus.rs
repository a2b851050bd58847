//! PCI bus 0, configured through ports 0xcf8 and 0xcfc.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use super::{Config, Identity, Space};
use crate::layout::{self, Location};

/// Red Hat's generic host bridge. Linux trusts the configuration ports only if it finds one.
const HOST_BRIDGE: Identity =
    Identity { vendor: 0x1b36, device: 0x0008, class: 0x0600, revision: 0 };

/// The upper half of a configuration address that is enabled and names bus 0.
const ENABLED_BUS_0: u32 = 0x8000;

/// What lies behind a function's BARs. An access starts inside the BAR, and may end past it.
pub trait Function: Send + Sync {
    fn read(&self, _bar: usize, _offset: usize, _data: &mut [u8]) {}

    fn write(&self, _bar: usize, _offset: usize, _data: &[u8]) {}

    /// The guest has written to the function's configuration space.
    fn configure(&self, _config: &mut Config) {}
}

struct HostBridge;

impl Function for HostBridge {}

struct Plugged {
    location: Location,
    config: Mutex<Config>,
    function: Arc<dyn Function>,
}

pub struct Bus {
    functions: Vec<Plugged>,
    /// The configuration address.
    selection: AtomicU32,
    free_ports: u64,
    free_memory: u64,
}

impl Bus {
    pub fn new() -> Self {
        let mut bus = Self {
            functions: Vec::new(),
            selection: AtomicU32::new(0),
            free_ports: layout::PCI_PORTS.start,
            free_memory: layout::PCI_MEMORY.start,
        };
        bus.plug(layout::HOST_BRIDGE, Config::new(HOST_BRIDGE), Arc::new(HostBridge));
        bus
    }

    /// Adds a function, after function 0 of its slot, and places its BARs as firmware would.
    pub fn plug(&mut self, location: Location, mut config: Config, function: Arc<dyn Function>) {
        config.place_bars(|space, size| {
            let (free, alignment) = match space {
                Space::Ports => (&mut self.free_ports, size),
                Space::Memory => (&mut self.free_memory, size.max(guest_abi::PAGE_SIZE)),
            };
            let address = free.next_multiple_of(alignment);
            *free = address + size;
            address
        });
        if let Some(first) = self.find(Location { function: 0, ..location }) {
            first.config.lock().unwrap().set_multi_function();
        }
        self.functions.push(Plugged { location, config: Mutex::new(config), function });
    }

    pub fn selection(&self) -> u32 {
        self.selection.load(Ordering::Relaxed)
    }

    pub fn select(&self, address: u32) {
        self.selection.store(address, Ordering::Relaxed);
    }

    /// Reads from byte `offset` of the selected register.
    pub fn read_config(&self, offset: usize, data: &mut [u8]) {
        if let Some((plugged, register)) = self.selected() {
            plugged.config.lock().unwrap().read(register + offset, data);
        }
    }

    pub fn write_config(&self, offset: usize, data: &[u8]) {
        if let Some((plugged, register)) = self.selected() {
            let mut config = plugged.config.lock().unwrap();
            config.write(register + offset, data);
            plugged.function.configure(&mut config);
        }
    }

    pub fn read(&self, space: Space, address: u64, data: &mut [u8]) {
        if let Some((function, bar, offset)) = self.decode(space, address) {
            function.read(bar, offset, data);
        }
    }

    pub fn write(&self, space: Space, address: u64, data: &[u8]) {
        if let Some((function, bar, offset)) = self.decode(space, address) {
            function.write(bar, offset, data);
        }
    }

    fn find(&self, location: Location) -> Option<&Plugged> {
        self.functions.iter().find(|plugged| plugged.location == location)
    }

    fn selected(&self) -> Option<(&Plugged, usize)> {
        let address = self.selection();
        let [register, device, ..] = address.to_le_bytes();
        let plugged = self.find(Location { slot: device >> 3, function: device & 7 })?;
        (address >> 16 == ENABLED_BUS_0).then_some((plugged, usize::from(register & !3)))
    }

    fn decode(&self, space: Space, address: u64) -> Option<(&dyn Function, usize, usize)> {
        self.functions.iter().find_map(|plugged| {
            let (bar, offset) = plugged.config.lock().unwrap().decode(space, address)?;
            Some((&*plugged.function, bar, offset))
        })
    }
}
