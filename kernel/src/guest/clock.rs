//! A guest's clock, in the format of KVM's (Linux's `Documentation/virt/kvm/x86/msr.rst`).
//!
//! Guests read the machine's TSC as it is, so a record's numbers never change.

use zerocopy::{Immutable, IntoBytes};

const NS_PER_SECOND: u64 = 1_000_000_000;
/// Any even version says that a record is not being written.
const VERSION: u32 = 2;
const FLAG_TSC_STABLE: u8 = 1;
const FLAG_GUEST_STOPPED: u8 = 2;

/// Counts from the guest's creation.
pub struct Clock {
    tsc_khz: u32,
    start_tsc: u64,
    start_wall_ns: u64,
}

/// `pvclock_vcpu_time_info`: nanoseconds are `((tsc - tsc_timestamp) << shift) * multiplier >> 32`.
#[derive(IntoBytes, Immutable, Default)]
#[repr(C)]
pub struct TimeRecord {
    version: u32,
    reserved: u32,
    tsc_timestamp: u64,
    system_time: u64,
    pub multiplier: u32,
    pub shift: i8,
    flags: u8,
    padding: u16,
}

impl TimeRecord {
    /// Tells Linux that the time that it has missed is no lockup. Linux clears the flag itself.
    pub fn after_pause(self) -> Self {
        Self { flags: self.flags | FLAG_GUEST_STOPPED, ..self }
    }
}

impl Clock {
    pub fn new(tsc_khz: u32, start_tsc: u64, start_wall_ns: u64) -> Self {
        Self { tsc_khz, start_tsc, start_wall_ns }
    }

    pub fn ticks_to_ns(&self, ticks: u64) -> u64 {
        (u128::from(ticks) * 1_000_000 / u128::from(self.tsc_khz)) as u64
    }

    pub fn time_record(&self) -> TimeRecord {
        // Nanoseconds per tick with 64 fractional bits, cut to its top 32 significant bits.
        let rate = (1_000_000u128 << 64) / u128::from(self.tsc_khz);
        let dropped_bits = rate.ilog2() - 31;
        TimeRecord {
            version: VERSION,
            tsc_timestamp: self.start_tsc,
            multiplier: (rate >> dropped_bits) as u32,
            shift: dropped_bits as i8 - 32,
            flags: FLAG_TSC_STABLE,
            ..Default::default()
        }
    }

    /// `pvclock_wall_clock`: the date at which the time record read zero.
    pub fn wall_record(&self) -> [u32; 3] {
        let ns = self.start_wall_ns;
        [VERSION, (ns / NS_PER_SECOND) as u32, (ns % NS_PER_SECOND) as u32]
    }
}
