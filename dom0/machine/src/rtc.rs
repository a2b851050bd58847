//! A PC's real-time clock, the MC146818, as far as it tells the date: dom0's, in UTC.
//!
//! Linux has the date from the hypervisor's clock too, but counts timer ticks early in its boot,
//! and on a busy host misses many. It sets its time from this clock once that phase is over.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use time::UtcDateTime;

const SECONDS: u8 = 0x00;
const MINUTES: u8 = 0x02;
const HOURS: u8 = 0x04;
const WEEKDAY: u8 = 0x06;
const DAY: u8 = 0x07;
const MONTH: u8 = 0x08;
const YEAR: u8 = 0x09;
const STATUS_A: u8 = 0x0a;
const STATUS_B: u8 = 0x0b;
const STATUS_D: u8 = 0x0d;
pub const CENTURY: u8 = 0x32;

/// Counting, and with no update in progress.
const RUNNING: u8 = 0x26;
/// In decimal digits, and with no interrupts.
const HOURS_UP_TO_24: u8 = 0x02;
const BATTERY_GOOD: u8 = 0x80;
/// On a PC, this bit of the selection masks NMIs.
const NO_NMI: u8 = 0x80;

/// It cannot be set, and has no alarm and no memory.
#[derive(Default)]
pub struct Rtc {
    selected: AtomicU8,
}

impl Rtc {
    pub fn select(&self, register: u8) {
        self.selected.store(register & !NO_NMI, Relaxed);
    }

    pub fn read(&self) -> u8 {
        read_at(UtcDateTime::now(), self.selected.load(Relaxed))
    }
}

fn read_at(now: UtcDateTime, register: u8) -> u8 {
    let number = match register {
        SECONDS => now.second(),
        MINUTES => now.minute(),
        HOURS => now.hour(),
        WEEKDAY => now.weekday().number_from_sunday(),
        DAY => now.day(),
        MONTH => now.month().into(),
        YEAR => (now.year() % 100) as u8,
        CENTURY => (now.year() / 100) as u8,
        STATUS_A => return RUNNING,
        STATUS_B => return HOURS_UP_TO_24,
        STATUS_D => return BATTERY_GOOD,
        _ => 0,
    };
    (number / 10) << 4 | (number % 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn date_is_in_decimal_digits() {
        // Tuesday, 29 February 2028, 23:48:57.
        let now = UtcDateTime::from_unix_timestamp(1_835_480_937).unwrap();
        let registers = [CENTURY, YEAR, MONTH, DAY, HOURS, MINUTES, SECONDS, WEEKDAY];
        let expected = [0x20, 0x28, 0x02, 0x29, 0x23, 0x48, 0x57, 3];
        assert_eq!(registers.map(|register| read_at(now, register)), expected);
    }
}
