//! The real APIC timer, with which dom0 takes the CPU back from a guest.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use x86_64::instructions::port::Port;

use crate::cpu::{self, apic};

pub const VECTOR: u8 = 0xe0;

const PIC_MASKS: [u16; 2] = [0x21, 0xa1];
/// The TSC ticks over which the timer is measured.
const SAMPLE: u64 = 1 << 22;

static COUNTS_PER_SAMPLE: AtomicU64 = AtomicU64::new(0);

/// Makes the timer dom0's only source of interrupts, and measures it against the TSC.
pub fn init() {
    // SAFETY: the legacy interrupt controllers cannot reach memory.
    PIC_MASKS.into_iter().for_each(|port| unsafe { Port::new(port).write(0xffu8) });
    apic::enable();
    apic::write(apic::LINT0, apic::MASKED);
    apic::write(apic::TIMER, VECTOR.into());

    // If an emulator is held up here, the rate comes out low, and an early timer does no harm.
    let start = cpu::now();
    apic::write(apic::INITIAL_COUNT, u32::MAX.into());
    cpu::spin_until(cpu::now() + SAMPLE);
    let counts = u64::from(u32::MAX) - apic::read(apic::CURRENT_COUNT);
    COUNTS_PER_SAMPLE.store(counts * SAMPLE / (cpu::now() - start), Relaxed);
    stop();
}

pub fn interrupt_at(time: u64) {
    let counts = time.saturating_sub(cpu::now()) * COUNTS_PER_SAMPLE.load(Relaxed) / SAMPLE;
    apic::write(apic::INITIAL_COUNT, counts + 1);
}

/// Stops the timer, and takes its interrupt if that has come.
pub fn stop() {
    apic::write(apic::INITIAL_COUNT, 0);
    cpu::let_interrupts_in();
}
