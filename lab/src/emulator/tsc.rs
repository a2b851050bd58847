//! The rate of this machine's TSC, which TCG hands to the machine that it emulates.
//!
//! Linux measures it against the PIT. If the emulator is kept waiting just then, the result can be
//! ten times too low, and all of dom0's clocks run that much too fast.

use std::arch::x86_64::_rdtsc;
use std::thread;
use std::time::{Duration, Instant};

const SPAN: Duration = Duration::from_millis(20);
const READINGS: usize = 16;

pub fn khz() -> u64 {
    let (first_ticks, start) = reading();
    thread::sleep(SPAN);
    let (last_ticks, end) = reading();
    (u128::from(last_ticks - first_ticks) * 1_000_000 / (end - start).as_nanos()) as u64
}

/// The TSC and the time at one moment: of several readings, the one that was least disturbed.
fn reading() -> (u64, Instant) {
    // SAFETY: every x86-64 CPU has the instruction, and it changes nothing.
    let ticks = || unsafe { _rdtsc() };
    let readings = [(); READINGS].map(|()| (ticks(), Instant::now(), ticks()));
    let best = readings.into_iter().min_by_key(|(before, _, after)| after.wrapping_sub(*before));
    let (before, time, _) = best.expect("there are readings");
    (before, time)
}
