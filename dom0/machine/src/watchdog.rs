//! The watchdog of Intel's 6300ESB I/O controller hub.
//!
//! It counts two stages down in turn. The first raises no interrupt here, and the end of the
//! second ends the guest.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::doorbell::Doorbell;
use crate::error::Ended;
use crate::guest::Guest;
use crate::pci::{self, Config, Function, Identity, Space};
use crate::{StopReason, layout, register};

const IDENTITY: Identity = Identity { vendor: 0x8086, device: 0x25ab, class: 0x0880, revision: 0 };

// In configuration space.
const SETTINGS: usize = 0x60;
const SETTINGS_INTERRUPT_TYPE: u8 = 0b11;
const SETTINGS_FAST_CLOCK: u8 = 1 << 2;
const SETTINGS_NO_OUTPUT: u8 = 1 << 5;
const CONTROL: usize = 0x68;
const CONTROL_LOCK: u8 = 1 << 0;
const CONTROL_ENABLE: u8 = 1 << 1;
const CONTROL_FREE_RUNNING: u8 = 1 << 2;

// In memory.
const PRELOAD_1: usize = 0x0;
const PRELOAD_2: usize = 0x4;
const PRELOAD_BITS: u32 = 0xf_ffff;
const RELOAD: usize = 0xc;
const RELOAD_NOW: u32 = 1 << 8;
/// Writing these to [`RELOAD`] in turn lets one other write through.
const KEYS: [u32; 2] = [0x80, 0x86];

const PCI_CLOCK: Duration = Duration::from_nanos(30);

pub struct Watchdog {
    guest: Arc<Guest>,
    state: Mutex<State>,
    deadline_moved: Arc<Doorbell>,
}

#[derive(Default)]
struct State {
    preloads: [u32; 2],
    keys_seen: usize,
    settings: u8,
    control: u8,
    deadline: Option<Instant>,
    held_since: Option<Instant>,
}

impl State {
    fn reload(&mut self) {
        let divider = if self.settings & SETTINGS_FAST_CLOCK != 0 { 1 << 5 } else { 1 << 15 };
        let time = PCI_CLOCK * divider * (self.preloads[0] + self.preloads[1]);
        self.deadline = (self.control & CONTROL_ENABLE != 0).then(|| Instant::now() + time);
    }

    /// When the guest ends, unless it reloads first.
    fn fatal_deadline(&self) -> Option<Instant> {
        let harmless = self.settings & SETTINGS_NO_OUTPUT | self.control & CONTROL_FREE_RUNNING;
        self.deadline.filter(|_| harmless == 0 && self.held_since.is_none())
    }
}

impl Watchdog {
    pub fn plug(bus: &mut pci::Bus, guest: Arc<Guest>) -> Arc<Self> {
        let mut config = Config::new(IDENTITY);
        config.add_bar(Space::Memory, 16);
        let settings = SETTINGS_INTERRUPT_TYPE | SETTINGS_FAST_CLOCK | SETTINGS_NO_OUTPUT;
        config.set_writable(SETTINGS, &[settings]);
        config.set_writable(CONTROL, &[CONTROL_LOCK | CONTROL_ENABLE | CONTROL_FREE_RUNNING]);
        let state = Mutex::new(State { preloads: [PRELOAD_BITS; 2], ..State::default() });
        let watchdog = Arc::new(Self { deadline_moved: guest.doorbell(), guest, state });
        bus.plug(layout::WATCHDOG, config, watchdog.clone());
        watchdog
    }

    /// Stops or resumes the count: a paused guest cannot feed its watchdog.
    pub fn set_held(&self, held: bool) {
        let state = &mut *self.state.lock().unwrap();
        if held {
            state.held_since.get_or_insert_with(Instant::now);
        } else if let Some(since) = state.held_since.take() {
            state.deadline = state.deadline.map(|deadline| deadline + since.elapsed());
        }
        self.deadline_moved.ring();
    }

    /// Keeps time until the guest ends.
    pub fn run(&self) -> Result<Infallible, Ended> {
        loop {
            let deadline = self.state.lock().unwrap().fatal_deadline();
            match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
                None => self.deadline_moved.wait()?,
                Some(Duration::ZERO) => {
                    self.guest.end(StopReason::Watchdog);
                    return Err(Ended);
                }
                Some(left) => self.deadline_moved.wait_at_most(left)?,
            }
        }
    }
}

impl Function for Watchdog {
    fn read(&self, _bar: usize, offset: usize, data: &mut [u8]) {
        let preloads = self.state.lock().unwrap().preloads.map(u32::to_le_bytes);
        register::read(preloads.as_flattened(), offset, data);
    }

    fn write(&self, _bar: usize, offset: usize, data: &[u8]) {
        let value = register::value(data) as u32;
        let mut state = self.state.lock().unwrap();
        match (std::mem::take(&mut state.keys_seen), offset) {
            (_, RELOAD) if value == KEYS[0] => state.keys_seen = 1,
            (1, RELOAD) if value == KEYS[1] => state.keys_seen = 2,
            (2, PRELOAD_1) => state.preloads[0] = value & PRELOAD_BITS,
            (2, PRELOAD_2) => state.preloads[1] = value & PRELOAD_BITS,
            (2, RELOAD) if value & RELOAD_NOW != 0 => {
                state.reload();
                self.deadline_moved.ring();
            }
            _ => {}
        }
    }

    fn configure(&self, config: &mut Config) {
        let mut state = self.state.lock().unwrap();
        let before = state.control;
        state.settings = config.get(SETTINGS, 1) as u8;
        state.control = config.get(CONTROL, 1) as u8;
        if state.control & CONTROL_LOCK != 0 {
            config.set_writable(CONTROL, &[0]);
        }
        if (before ^ state.control) & CONTROL_ENABLE != 0 {
            state.reload();
        }
        self.deadline_moved.ring();
    }
}
