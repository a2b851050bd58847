//! The pvpanic PCI device, through which a guest says that it has panicked.

use std::sync::Arc;

use crate::guest::Guest;
use crate::pci::{self, Config, Function, Identity, Space};
use crate::{StopReason, layout, register};

const IDENTITY: Identity = Identity { vendor: 0x1b36, device: 0x0011, class: 0x0880, revision: 1 };

/// The one event on offer. A guest that goes on into a crash kernel sends another, and runs on.
const PANICKED: u8 = 1;

struct Pvpanic(Arc<Guest>);

pub fn plug(bus: &mut pci::Bus, guest: Arc<Guest>) {
    let mut config = Config::new(IDENTITY);
    config.add_bar(Space::Ports, 4);
    bus.plug(layout::PVPANIC, config, Arc::new(Pvpanic(guest)));
}

impl Function for Pvpanic {
    fn read(&self, _bar: usize, offset: usize, data: &mut [u8]) {
        register::read(&[PANICKED], offset, data);
    }

    fn write(&self, _bar: usize, offset: usize, data: &[u8]) {
        if offset == 0 && register::value(data) as u8 & PANICKED != 0 {
            self.0.end(StopReason::Panic);
        }
    }
}
