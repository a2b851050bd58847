//! A PCI function's MSI-X capability, table and pending bits (PCI 3.0, section 6.8.2).

use std::sync::{Arc, Mutex};

use super::{Config, Space};
use crate::guest::Guest;
use crate::register;

const CAPABILITY_ID: u8 = 0x11;
const CONTROL_MASK_ALL: u16 = 1 << 14;
const CONTROL_ENABLE: u16 = 1 << 15;

const BAR_SIZE: u32 = 0x1000;
/// Where the pending bits are in the BAR. The table is at its start.
const PENDING: usize = 0x800;

/// An entry of the table: an address, data, and a control word.
type Entry = [u8; 16];
const ENTRY_DATA: usize = 8;
const ENTRY_CONTROL: usize = 12;
const ENTRY_MASKED: u8 = 1;

pub struct Msix {
    guest: Arc<Guest>,
    state: Mutex<State>,
}

struct State {
    /// Where the message control register is in configuration space.
    control_offset: usize,
    control: u16,
    table: Vec<Entry>,
    pending: u64,
}

impl Msix {
    /// A table of 1 to 64 vectors, all masked.
    pub fn new(guest: Arc<Guest>, vectors: usize) -> Self {
        let mut entry = Entry::default();
        entry[ENTRY_CONTROL] = ENTRY_MASKED;
        let table = vec![entry; vectors];
        Self {
            guest,
            state: Mutex::new(State { control_offset: 0, control: 0, table, pending: 0 }),
        }
    }

    /// Adds the capability and its BAR to `config`.
    pub fn describe(&self, config: &mut Config) {
        let mut state = self.state.lock().unwrap();
        let bar = config.add_bar(Space::Memory, BAR_SIZE) as u32;
        let control = (state.table.len() as u16 - 1).to_le_bytes();
        let body = [&control[..], &bar.to_le_bytes(), &(PENDING as u32 | bar).to_le_bytes()];
        state.control_offset = config.add_capability(CAPABILITY_ID, &body.concat());
        let writable = CONTROL_ENABLE | CONTROL_MASK_ALL;
        config.set_writable(state.control_offset, &writable.to_le_bytes());
    }

    pub fn has_vector(&self, vector: u16) -> bool {
        usize::from(vector) < self.state.lock().unwrap().table.len()
    }

    /// Takes up a change to the capability.
    pub fn configure(&self, config: &Config) {
        let mut state = self.state.lock().unwrap();
        state.control = config.get(state.control_offset, 2) as u16;
        self.deliver(&mut state);
    }

    pub fn read(&self, offset: usize, data: &mut [u8]) {
        let state = self.state.lock().unwrap();
        match offset.checked_sub(PENDING) {
            Some(offset) => register::read(&state.pending.to_le_bytes(), offset, data),
            None => register::read(state.table.as_flattened(), offset, data),
        }
    }

    pub fn write(&self, offset: usize, data: &[u8]) {
        let mut state = self.state.lock().unwrap();
        register::write(state.table.as_flattened_mut(), offset, data);
        self.deliver(&mut state);
    }

    /// Sends `vector`, if the table has it, now or once it is unmasked.
    pub fn signal(&self, vector: u16) {
        let mut state = self.state.lock().unwrap();
        if state.control & CONTROL_ENABLE != 0 && usize::from(vector) < state.table.len() {
            state.pending |= 1 << vector;
            self.deliver(&mut state);
        }
    }

    fn deliver(&self, state: &mut State) {
        if state.control & (CONTROL_ENABLE | CONTROL_MASK_ALL) != CONTROL_ENABLE {
            return;
        }
        for (vector, entry) in state.table.iter().enumerate() {
            if state.pending & 1 << vector != 0 && entry[ENTRY_CONTROL] & ENTRY_MASKED == 0 {
                state.pending &= !(1 << vector);
                let data = register::value(&entry[ENTRY_DATA..ENTRY_CONTROL]) as u32;
                self.guest.interrupt(register::value(&entry[..ENTRY_DATA]), data);
            }
        }
    }
}
