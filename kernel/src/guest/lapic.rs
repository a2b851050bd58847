//! A vCPU's local APIC. It is always in x2APIC mode, so every access is an MSR and no
//! instruction needs decoding. Interrupts are edge-triggered. See the Intel SDM, volume 3,
//! "Advanced Programmable Interrupt Controller".

use super::lapic_timer::{Mode, Timer};

pub const MSR_APIC_BASE: u32 = 0x1b;
pub const MSR_TSC_DEADLINE: u32 = 0x6e0;
pub const MSR_FIRST: u32 = 0x800;
pub const MSR_LAST: u32 = 0x8ff;

const ID: u32 = 0x802;
const VERSION: u32 = 0x803;
const TASK_PRIORITY: u32 = 0x808;
const PROCESSOR_PRIORITY: u32 = 0x80a;
const END_OF_INTERRUPT: u32 = 0x80b;
const LOGICAL_ID: u32 = 0x80d;
const SPURIOUS_VECTOR: u32 = 0x80f;
const IN_SERVICE: u32 = 0x810;
const TRIGGER_MODE: u32 = 0x818;
const REQUESTED: u32 = 0x820;
const ERROR_STATUS: u32 = 0x828;
const COMMAND: u32 = 0x830;
const LVT_TIMER: u32 = 0x832;
const LVT_ERROR: u32 = 0x837;
const INITIAL_COUNT: u32 = 0x838;
const CURRENT_COUNT: u32 = 0x839;
const DIVIDE_CONFIGURATION: u32 = 0x83e;
const SELF_IPI: u32 = 0x83f;

const BASE_X2APIC: u64 = 0xfee0_0c00;
const BASE_BOOT_CPU: u64 = 1 << 8;
/// An integrated APIC with six LVT entries.
const VERSION_VALUE: u32 = 0x0005_0014;
const SOFTWARE_ENABLE: u32 = 1 << 8;
const LVT_MASKED: u32 = 1 << 16;
const LVT_WRITABLE: u32 = 0x0007_a7ff;
const FIRST_VECTOR: u8 = 16;

/// What an interrupt command or an MSI asks of its targets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Fixed(u8),
    Nmi,
    Init,
    Startup(u8),
}

/// An interrupt on its way to some vCPUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub delivery: Delivery,
    /// One bit for each APIC id.
    pub targets: u32,
}

impl Message {
    /// `None` for the kinds that do nothing here: SMI, ExtINT and INIT de-assert.
    fn decode(command: u32, mut targets: u32) -> Option<Self> {
        const LEVEL_DEASSERT: u32 = 0b10 << 14;
        let vector = command as u8;
        let delivery = match (command >> 8) & 7 {
            0 => Delivery::Fixed(vector),
            1 => {
                targets &= targets.wrapping_neg(); // "lowest priority": any one will do
                Delivery::Fixed(vector)
            }
            4 => Delivery::Nmi,
            5 if command & (0b11 << 14) != LEVEL_DEASSERT => Delivery::Init,
            6 => Delivery::Startup(vector),
            _ => return None,
        };
        Some(Self { delivery, targets })
    }

    pub fn from_msi(address: u64, data: u32) -> Option<Self> {
        let destination = match (address >> 12) as u8 {
            u8::MAX => u32::MAX,
            id => id.into(),
        };
        let targets = targets(destination, address & (1 << 2) != 0);
        Self::decode(data, targets).filter(|_| address >> 20 == 0xfee)
    }

    fn from_command(command: u64, sender: u32) -> Option<Self> {
        let targets = match (command >> 18) & 3 {
            0 => targets((command >> 32) as u32, command & (1 << 11) != 0),
            1 => 1 << sender,
            2 => u32::MAX,
            _ => !(1 << sender),
        };
        Self::decode(command as u32, targets)
    }
}

/// All of a guest's vCPUs are in logical cluster 0.
fn targets(destination: u32, logical: bool) -> u32 {
    match (destination, logical) {
        (u32::MAX, _) | (0..=0xffff, true) => destination,
        (_, true) => 0,
        (_, false) => 1u32.checked_shl(destination).unwrap_or(0),
    }
}

/// A set of vectors.
#[derive(Default)]
struct Vectors([u32; 8]);

impl Vectors {
    fn set(&mut self, vector: u8, present: bool) {
        let (word, bit) = (&mut self.0[usize::from(vector / 32)], 1 << (vector % 32));
        *word = if present { *word | bit } else { *word & !bit };
    }

    fn highest(&self) -> Option<u8> {
        let word = self.0.iter().rposition(|&word| word != 0)?;
        Some(word as u8 * 32 + self.0[word].ilog2() as u8)
    }
}

pub struct Lapic {
    id: u32,
    pub task_priority: u8,
    spurious_vector: u32,
    requested: Vectors,
    in_service: Vectors,
    command: u64,
    /// The timer's entry comes first. Nothing raises the others.
    lvt: [u32; 6],
    timer: Timer,
}

impl Lapic {
    pub fn new(id: u32) -> Self {
        Self {
            id,
            task_priority: 0,
            spurious_vector: 0xff,
            requested: Vectors::default(),
            in_service: Vectors::default(),
            command: 0,
            lvt: [LVT_MASKED; 6],
            timer: Timer::default(),
        }
    }

    pub fn request(&mut self, vector: u8) {
        if vector >= FIRST_VECTOR && self.spurious_vector & SOFTWARE_ENABLE != 0 {
            self.requested.set(vector, true);
        }
    }

    /// Requests the timer's interrupt if it has run out, and returns when it next will.
    pub fn poll_timer(&mut self, now: u64) -> Option<u64> {
        let unmasked = self.lvt[0] & LVT_MASKED == 0;
        if self.timer.expire(now) && unmasked {
            self.request(self.lvt[0] as u8);
        }
        self.timer.due().filter(|_| unmasked)
    }

    /// The interrupt that the vCPU would take now.
    pub fn pending(&self) -> Option<u8> {
        self.requested.highest().filter(|vector| vector >> 4 > self.processor_priority() >> 4)
    }

    /// Moves the pending interrupt into service.
    pub fn acknowledge(&mut self) -> Option<u8> {
        let vector = self.pending()?;
        self.requested.set(vector, false);
        self.in_service.set(vector, true);
        Some(vector)
    }

    fn processor_priority(&self) -> u8 {
        self.task_priority.max(self.in_service.highest().unwrap_or(0) & 0xf0)
    }

    /// `None` means #GP.
    pub fn read(&self, msr: u32, now: u64) -> Option<u64> {
        Some(u64::from(match msr {
            MSR_APIC_BASE if self.id == 0 => return Some(BASE_X2APIC | BASE_BOOT_CPU),
            MSR_APIC_BASE => return Some(BASE_X2APIC),
            MSR_TSC_DEADLINE => return Some(self.timer.deadline()),
            COMMAND => return Some(self.command),
            ID => self.id,
            VERSION => VERSION_VALUE,
            TASK_PRIORITY => self.task_priority.into(),
            PROCESSOR_PRIORITY => self.processor_priority().into(),
            LOGICAL_ID => 1 << self.id,
            SPURIOUS_VECTOR => self.spurious_vector,
            IN_SERVICE..TRIGGER_MODE => self.in_service.0[(msr - IN_SERVICE) as usize],
            TRIGGER_MODE..REQUESTED | ERROR_STATUS => 0,
            REQUESTED..ERROR_STATUS => self.requested.0[(msr - REQUESTED) as usize],
            LVT_TIMER..=LVT_ERROR => self.lvt[(msr - LVT_TIMER) as usize],
            INITIAL_COUNT => self.timer.initial_count,
            CURRENT_COUNT => self.timer.current_count(now),
            DIVIDE_CONFIGURATION => self.timer.divide_configuration,
            _ => return None,
        }))
    }

    /// `None` means #GP. Otherwise, the interrupt that the write sends, if any.
    pub fn write(&mut self, msr: u32, value: u64, now: u64) -> Option<Option<Message>> {
        let low = value as u32;
        match msr {
            // The APIC can be neither moved nor taken out of x2APIC mode.
            MSR_APIC_BASE => {}
            MSR_TSC_DEADLINE => self.timer.set_deadline(value),
            COMMAND => {
                self.command = value;
                return Some(Message::from_command(value, self.id));
            }
            _ if value >> 32 != 0 => return None,
            TASK_PRIORITY => self.task_priority = u8::try_from(low).ok()?,
            END_OF_INTERRUPT if low == 0 => {
                if let Some(vector) = self.in_service.highest() {
                    self.in_service.set(vector, false);
                }
            }
            SPURIOUS_VECTOR => {
                self.spurious_vector = low & 0x3ff;
                self.mask_lvt_while_disabled();
            }
            ERROR_STATUS if low == 0 => {}
            LVT_TIMER..=LVT_ERROR => self.write_lvt((msr - LVT_TIMER) as usize, low),
            INITIAL_COUNT => self.timer.start(low, now),
            DIVIDE_CONFIGURATION => self.timer.divide_configuration = low & 0b1011,
            SELF_IPI => self.request(u8::try_from(low).ok()?),
            _ => return None,
        }
        Some(None)
    }

    fn write_lvt(&mut self, index: usize, value: u32) {
        self.lvt[index] = value & LVT_WRITABLE;
        self.mask_lvt_while_disabled();
        self.timer.set_mode(match (self.lvt[0] >> 17) & 3 {
            1 => Mode::Periodic,
            2 => Mode::Deadline,
            _ => Mode::OneShot,
        });
    }

    fn mask_lvt_while_disabled(&mut self) {
        if self.spurious_vector & SOFTWARE_ENABLE == 0 {
            self.lvt.iter_mut().for_each(|entry| *entry |= LVT_MASKED);
        }
    }
}
