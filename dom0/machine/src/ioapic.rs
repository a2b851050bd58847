//! An 82093AA I/O APIC, which turns an edge on a pin into an MSI.
//!
//! The hypervisor reports no end of interrupt, so a pin set to level acts as one set to edge.

use std::sync::{Arc, Mutex};

use crate::guest::Guest;
use crate::layout::LOCAL_APIC;

const PINS: usize = 24;

const SELECT: u64 = 0x00;
const WINDOW: u64 = 0x10;

const ID: u8 = 0x00;
const VERSION: u8 = 0x01;
const FIRST_REDIRECTION: u8 = 0x10;

const ID_BITS: u32 = 0xf << 24;
const VECTOR_AND_DELIVERY_MODE: u64 = 0x7ff;
const LOGICAL: u64 = 1 << 11;
const MASKED: u64 = 1 << 16;
/// All but the reserved bits, the delivery status and the remote IRR.
const WRITABLE: u64 = 0xff00_0000_0001_afff;

pub struct Ioapic {
    guest: Arc<Guest>,
    state: Mutex<State>,
}

struct State {
    selected: u8,
    id: u32,
    pins: [Pin; PINS],
}

#[derive(Clone, Copy)]
struct Pin {
    redirection: u64,
    /// An edge that came while the pin was masked.
    pending: bool,
}

impl State {
    /// The pin whose redirection entry is selected, and the shift of the selected half.
    fn selected_pin(&mut self) -> Option<(&mut Pin, u8)> {
        let index = self.selected.checked_sub(FIRST_REDIRECTION)?;
        Some((self.pins.get_mut(usize::from(index / 2))?, index % 2 * 32))
    }
}

impl Ioapic {
    pub fn new(guest: Arc<Guest>) -> Self {
        let pins = [Pin { redirection: MASKED, pending: false }; PINS];
        Self { guest, state: Mutex::new(State { selected: 0, id: 0, pins }) }
    }

    pub fn read(&self, offset: u64) -> u32 {
        let mut state = self.state.lock().unwrap();
        match (offset, state.selected) {
            (SELECT, selected) => selected.into(),
            (WINDOW, ID) => state.id,
            (WINDOW, VERSION) => (PINS as u32 - 1) << 16 | 0x11,
            (WINDOW, _) => {
                state.selected_pin().map_or(0, |(pin, shift)| (pin.redirection >> shift) as u32)
            }
            _ => 0,
        }
    }

    pub fn write(&self, offset: u64, value: u32) {
        let mut state = self.state.lock().unwrap();
        match (offset, state.selected) {
            (SELECT, _) => state.selected = value as u8,
            (WINDOW, ID) => state.id = value & ID_BITS,
            (WINDOW, _) => {
                let Some((pin, shift)) = state.selected_pin() else { return };
                let bits = WRITABLE & (u64::from(u32::MAX) << shift);
                pin.redirection = pin.redirection & !bits | (u64::from(value) << shift) & bits;
                self.deliver(pin);
            }
            _ => {}
        }
    }

    /// Signals an edge on pin `irq`.
    pub fn pulse(&self, irq: usize) {
        let pin = &mut self.state.lock().unwrap().pins[irq];
        pin.pending = true;
        self.deliver(pin);
    }

    fn deliver(&self, pin: &mut Pin) {
        let entry = pin.redirection;
        if entry & MASKED == 0 && std::mem::take(&mut pin.pending) {
            // Intel SDM volume 3, "Message Address Register Format".
            let address = LOCAL_APIC | (entry >> 56) << 12 | u64::from(entry & LOGICAL != 0) << 2;
            self.guest.interrupt(address, (entry & VECTOR_AND_DELIVERY_MODE) as u32);
        }
    }
}
