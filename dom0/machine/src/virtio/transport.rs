//! Virtio over PCI (virtio 1.2, section 4.1), with its registers in I/O ports.
//!
//! A port access reaches dom0 decoded, where a memory access costs a walk of the guest's page
//! tables. Only the MSI-X table, which PCI allows nowhere else, is in memory.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use virtio_bindings::virtio_config::*;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::Device;
use super::link::NO_VECTOR;
use super::queue::{Queue, Setup};
use crate::layout::Location;
use crate::pci::{self, Config, Function, Identity, Space};
use crate::register;

const VENDOR: u16 = 0x1af4;
const FIRST_DEVICE_ID: u16 = 0x1040;
const VENDOR_CAPABILITY: u8 = 0x09;

const REGISTER_BAR: usize = 0;
const REGISTER_BAR_SIZE: u32 = 0x80;

// The common configuration structure, at the start of the BAR.
const DEVICE_FEATURE_SELECT: usize = 0x00;
const DEVICE_FEATURE: usize = 0x04;
const DRIVER_FEATURE_SELECT: usize = 0x08;
const DRIVER_FEATURE: usize = 0x0c;
const CONFIG_VECTOR: usize = 0x10;
const QUEUE_COUNT: usize = 0x12;
const STATUS: usize = 0x14;
const QUEUE_SELECT: usize = 0x16;
const QUEUE_SIZE: usize = 0x18;
const QUEUE_VECTOR: usize = 0x1a;
const QUEUE_ENABLE: usize = 0x1c;
const QUEUE_DESCRIPTORS: usize = 0x20;
const QUEUE_AVAILABLE: usize = 0x28;
const QUEUE_USED: usize = 0x30;
// The other structures.
const ISR: usize = 0x38;
const NOTIFY: usize = 0x3c;
const DEVICE_CONFIG: usize = 0x40;

const ISR_CONFIG_CHANGED: u8 = 2;

/// The `cfg_type` of a capability.
#[derive(Clone, Copy, PartialEq)]
enum Structure {
    Common = 1,
    Notify = 2,
    Isr = 3,
    Device = 4,
}

/// Puts `device` on the bus.
pub fn plug(bus: &mut pci::Bus, location: Location, device: Arc<dyn Device>) {
    let id = FIRST_DEVICE_ID + device.kind() as u16;
    let mut config =
        Config::new(Identity { vendor: VENDOR, device: id, class: device.class(), revision: 1 });
    config.add_bar(Space::Ports, REGISTER_BAR_SIZE);
    device.link().msix.describe(&mut config);
    describe(&mut config, Structure::Common, 0, ISR);
    describe(&mut config, Structure::Isr, ISR, 1);
    describe(&mut config, Structure::Notify, NOTIFY, 2);
    if !device.config().is_empty() {
        describe(&mut config, Structure::Device, DEVICE_CONFIG, device.config().len());
    }
    // Linux would otherwise reset the device to suspend it, which ends a disk's journals.
    config.add_power_capability();
    let registers = Mutex::new(Registers::new(&*device));
    bus.plug(location, config, Arc::new(Transport { device, registers }));
}

fn describe(config: &mut Config, structure: Structure, offset: usize, len: usize) {
    let mut body = vec![0, structure as u8, REGISTER_BAR as u8, 0, 0, 0];
    body.extend((offset as u32).to_le_bytes());
    body.extend((len as u32).to_le_bytes());
    if structure == Structure::Notify {
        // A multiplier of zero: all queues share one port, and the value names the queue.
        body.extend(0u32.to_le_bytes());
    }
    body[0] = 2 + body.len() as u8;
    config.add_capability(VENDOR_CAPABILITY, &body);
}

struct Transport {
    device: Arc<dyn Device>,
    registers: Mutex<Registers>,
}

#[derive(Default)]
struct Registers {
    device_feature_select: u32,
    driver_feature_select: u32,
    driver_features: u64,
    status: u32,
    queue_select: u16,
    /// Each queue, and whether it is enabled.
    queues: Vec<(Setup, bool)>,
}

impl Registers {
    fn new(device: &dyn Device) -> Self {
        let size = device.link().max_queue_size;
        let setup = Setup { size, vector: NO_VECTOR, descriptors: 0, available: 0, used: 0 };
        Self { queues: vec![(setup, false); device.link().queues.len()], ..Self::default() }
    }
}

impl Transport {
    fn offered_features(&self) -> u64 {
        self.device.features() | 1 << VIRTIO_F_VERSION_1 | 1 << VIRTIO_RING_F_EVENT_IDX
    }

    /// Everything below the device's own configuration, as the driver would read it now.
    fn snapshot(&self) -> [u8; DEVICE_CONFIG] {
        let (registers, link) = (self.registers.lock().unwrap(), self.device.link());
        let word = |bits: u64, select| if select < 2 { (bits >> (32 * select)) as u32 } else { 0 };
        let offered = word(self.offered_features(), registers.device_feature_select);
        let accepted = word(registers.driver_features, registers.driver_feature_select);

        let mut bank = [0; DEVICE_CONFIG];
        let mut put = |offset, bytes: &[u8]| register::write(&mut bank, offset, bytes);
        put(DEVICE_FEATURE_SELECT, &registers.device_feature_select.to_le_bytes());
        put(DEVICE_FEATURE, &offered.to_le_bytes());
        put(DRIVER_FEATURE_SELECT, &registers.driver_feature_select.to_le_bytes());
        put(DRIVER_FEATURE, &accepted.to_le_bytes());
        put(CONFIG_VECTOR, &link.config_vector.load(SeqCst).to_le_bytes());
        put(QUEUE_COUNT, &(registers.queues.len() as u16).to_le_bytes());
        put(STATUS, &[registers.status as u8]);
        put(QUEUE_SELECT, &registers.queue_select.to_le_bytes());
        if let Some((setup, enabled)) = registers.queues.get(usize::from(registers.queue_select)) {
            put(QUEUE_SIZE, &setup.size.to_le_bytes());
            put(QUEUE_VECTOR, &setup.vector.to_le_bytes());
            put(QUEUE_ENABLE, &[u8::from(*enabled)]);
            put(QUEUE_DESCRIPTORS, &setup.descriptors.to_le_bytes());
            put(QUEUE_AVAILABLE, &setup.available.to_le_bytes());
            put(QUEUE_USED, &setup.used.to_le_bytes());
        }
        if link.needs_reset.load(SeqCst) {
            put(STATUS, &[(registers.status | VIRTIO_CONFIG_S_NEEDS_RESET) as u8]);
            put(ISR, &[ISR_CONFIG_CHANGED]);
        }
        bank
    }

    fn write_common(&self, offset: usize, data: &[u8]) {
        let (registers, link) = (&mut *self.registers.lock().unwrap(), self.device.link());
        let value = register::value(data) as u32;
        let vector = || if link.msix.has_vector(value as u16) { value as u16 } else { NO_VECTOR };
        let set_half = |field: &mut u64, upper: bool| {
            let shift = if upper { 32 } else { 0 };
            *field = *field & !(u64::from(u32::MAX) << shift) | u64::from(value) << shift;
        };
        let queue = registers.queues.get_mut(usize::from(registers.queue_select));
        match (offset, data.len(), queue) {
            (DEVICE_FEATURE_SELECT, 4, _) => registers.device_feature_select = value,
            (DRIVER_FEATURE_SELECT, 4, _) => registers.driver_feature_select = value,
            (DRIVER_FEATURE, 4, _) if registers.driver_feature_select < 2 => {
                set_half(&mut registers.driver_features, registers.driver_feature_select == 1);
            }
            (CONFIG_VECTOR, 2, _) => link.config_vector.store(vector(), SeqCst),
            (STATUS, 1, _) => self.set_status(registers, value),
            (QUEUE_SELECT, 2, _) => registers.queue_select = value as u16,
            (QUEUE_SIZE, 2, Some((setup, _))) => setup.size = value as u16,
            (QUEUE_VECTOR, 2, Some((setup, _))) => setup.vector = vector(),
            (QUEUE_ENABLE, 2, Some((_, enabled))) => *enabled = value == 1,
            (_, 4, Some((setup, _))) => match offset & !4 {
                QUEUE_DESCRIPTORS => set_half(&mut setup.descriptors, offset & 4 != 0),
                QUEUE_AVAILABLE => set_half(&mut setup.available, offset & 4 != 0),
                QUEUE_USED => set_half(&mut setup.used, offset & 4 != 0),
                _ => {}
            },
            _ => {}
        }
    }

    fn set_status(&self, registers: &mut Registers, status: u32) {
        let link = self.device.link();
        if status == 0 {
            link.reset();
            *registers = Registers::new(&*self.device);
            return;
        }
        let mut added = status & !registers.status;
        if added & VIRTIO_CONFIG_S_FEATURES_OK != 0 {
            let features = registers.driver_features;
            if features & !self.offered_features() == 0 && features & 1 << VIRTIO_F_VERSION_1 != 0 {
                link.features.store(features, SeqCst);
            } else {
                added &= !VIRTIO_CONFIG_S_FEATURES_OK;
            }
        }
        registers.status |= added;
        let negotiated = registers.status & VIRTIO_CONFIG_S_FEATURES_OK != 0;
        if negotiated && added & VIRTIO_CONFIG_S_DRIVER_OK != 0 {
            self.start_queues(registers);
        }
    }

    fn start_queues(&self, registers: &Registers) {
        let link = self.device.link();
        self.device.start();
        let event_index = link.has_feature(VIRTIO_RING_F_EVENT_IDX);
        let enabled = registers.queues.iter().enumerate().filter(|(_, (_, enabled))| *enabled);
        for (index, &(setup, _)) in enabled {
            let (guest, msix) = (link.guest.clone(), link.msix.clone());
            match Queue::new(guest, msix, setup, link.max_queue_size, event_index) {
                Ok(queue) => *link.queues[index].lock().unwrap() = Some(queue),
                Err(why) => link.report_broken(index, why),
            }
            // The driver may have added buffers already.
            self.device.notify(index);
        }
    }
}

impl Function for Transport {
    fn read(&self, bar: usize, offset: usize, data: &mut [u8]) {
        match (bar, offset.checked_sub(DEVICE_CONFIG)) {
            (REGISTER_BAR, Some(offset)) => register::read(self.device.config(), offset, data),
            (REGISTER_BAR, None) => register::read(&self.snapshot(), offset, data),
            _ => self.device.link().msix.read(offset, data),
        }
    }

    fn write(&self, bar: usize, offset: usize, data: &[u8]) {
        match (bar, offset) {
            (REGISTER_BAR, NOTIFY) => {
                let queue = usize::from(register::value(data) as u16);
                if queue < self.device.link().queues.len() {
                    self.device.notify(queue);
                }
            }
            (REGISTER_BAR, _) => self.write_common(offset, data),
            _ => self.device.link().msix.write(offset, data),
        }
    }

    fn configure(&self, config: &mut Config) {
        self.device.link().msix.configure(config);
    }
}
