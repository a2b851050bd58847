//! The virtual APIC: its timer, IPIs and MSIs; and dom0's hold on the CPU.

use guest_abi::control::Create;
use guest_abi::vcpu::{EXIT_HALT, EXIT_YIELD};

use crate::cpu::traps::taken;
use crate::cpu::{self, apic, halt, let_interrupts_in, now};
use crate::dom0::{Guest, description, timer};
use crate::guest::{pause, second_vcpu};
use crate::ram::{self, page};

const VECTOR: u8 = 0x41;
const HIGHER_VECTOR: u8 = 0x81;
/// In ticks of the TSC or of the APIC timer: long beside an exit.
const DELAY: u64 = 3_000_000;

fn nothing_comes_within(ticks: u64) {
    let before = taken(VECTOR);
    cpu::spin_until(now() + ticks);
    let_interrupts_in();
    assert_eq!(taken(VECTOR), before);
}

pub fn deadline_timer_wakes_a_halted_vcpu_no_sooner_than_due() {
    Guest::start(|| {
        let due = now() + DELAY;
        apic::set_deadline(VECTOR, due);
        halt();
        assert!(now() >= due);
        assert_eq!((taken(VECTOR), apic::deadline()), (1, 0));
        nothing_comes_within(2 * DELAY);
    })
    .finish();
}

pub fn deadline_timer_interrupts_a_busy_vcpu() {
    Guest::start(|| {
        apic::set_deadline(VECTOR, now() + DELAY);
        while taken(VECTOR) == 0 {
            let_interrupts_in();
        }
        apic::set_deadline(VECTOR, 1);
        let_interrupts_in();
        assert_eq!(taken(VECTOR), 2);
    })
    .finish();
}

pub fn deadline_is_told_to_dom0_and_can_be_cancelled() {
    const FAR: u64 = 1 << 60;
    let mut guest = Guest::start(|| {
        apic::set_deadline(VECTOR, FAR);
        pause();
        assert_eq!(apic::deadline(), FAR);
        apic::set_deadline(VECTOR, 0);
        pause();
    });
    assert_eq!(guest.run().deadline, FAR);
    assert_eq!(guest.run().deadline, 0);
    guest.finish();
}

pub fn one_shot_timer_counts_down_and_fires_once() {
    Guest::start(|| {
        apic::write(apic::TIMER, VECTOR.into());
        // This count lasts minutes, so it cannot run out while an emulator is held up.
        apic::write(apic::DIVIDE, apic::DIVIDE_BY_128);
        apic::write(apic::INITIAL_COUNT, u32::MAX.into());
        let earlier = apic::read(apic::CURRENT_COUNT);
        cpu::spin_until(now() + DELAY);
        assert!(apic::read(apic::CURRENT_COUNT) < earlier);

        apic::write(apic::DIVIDE, apic::DIVIDE_BY_1);
        apic::write(apic::INITIAL_COUNT, DELAY);
        halt();
        assert_eq!((taken(VECTOR), apic::read(apic::CURRENT_COUNT)), (1, 0));
        nothing_comes_within(5 * DELAY);
    })
    .finish();
}

pub fn periodic_timer_fires_until_it_is_stopped() {
    Guest::start(|| {
        let start = now();
        apic::write(apic::TIMER, apic::TIMER_PERIODIC | u64::from(VECTOR));
        apic::write(apic::INITIAL_COUNT, DELAY);
        while taken(VECTOR) < 5 {
            halt();
        }
        // The APIC's clock is no faster than the TSC.
        assert!(now() - start >= 5 * DELAY);
        apic::write(apic::INITIAL_COUNT, 0);
        let_interrupts_in();
        nothing_comes_within(5 * DELAY);
    })
    .finish();
}

pub fn self_ipis_wait_for_the_task_priority() {
    Guest::start(|| {
        apic::write(apic::TASK_PRIORITY, 0x50);
        apic::write(apic::SELF_IPI, VECTOR.into());
        apic::send(0, HIGHER_VECTOR.into());
        let_interrupts_in();
        assert_eq!((taken(VECTOR), taken(HIGHER_VECTOR)), (0, 1));
        apic::write(apic::TASK_PRIORITY, 0);
        let_interrupts_in();
        assert_eq!((taken(VECTOR), taken(HIGHER_VECTOR)), (1, 1));
    })
    .finish();
}

pub fn injected_interrupts_wait_until_the_guest_lets_them_in() {
    let mut guest = Guest::start(|| {
        pause();
        pause();
        assert_eq!((taken(VECTOR), taken(HIGHER_VECTOR)), (0, 0));
        let_interrupts_in();
        assert_eq!((taken(VECTOR), taken(HIGHER_VECTOR)), (1, 1));
    });
    guest.run_to_pause();
    guest.interrupt(0, VECTOR);
    guest.run_to_pause();
    guest.interrupt(0, HIGHER_VECTOR);
    guest.finish();
}

pub fn injected_interrupt_wakes_a_halted_vcpu() {
    let mut guest = Guest::start(|| {
        halt();
        assert_eq!(taken(VECTOR), 1);
    });
    guest.expect(EXIT_HALT);
    assert_eq!(guest.run_once(0).exit, EXIT_HALT);
    assert_eq!(guest.interrupt(0, VECTOR), 0b1);
    guest.finish();
}

pub fn second_vcpu_starts_by_init_and_sipi_and_trades_ipis() {
    let mut guest = Guest::start_as(Create { vcpus: 2, ..description(Guest::PAGES) }, || {
        assert_eq!(apic::own_id(), 0);
        second_vcpu::start(|| {
            assert_eq!(apic::own_id(), 1);
            for _ in 0..3 {
                apic::send(0, VECTOR.into());
                halt();
            }
            apic::send(0, VECTOR.into());
        });
        for _ in 0..3 {
            halt();
            apic::send(1, HIGHER_VECTOR.into());
        }
        halt();
        assert_eq!((taken(VECTOR), taken(HIGHER_VECTOR)), (4, 3));
    });
    assert_eq!(guest.run_once(1).exit, EXIT_HALT);
    guest.finish();
}

pub fn guest_that_spins_with_interrupts_off_yields_to_dom0() {
    let mut guest = Guest::start(|| {
        // SAFETY: it only raises the guest's own task priority.
        unsafe { core::arch::asm!("mov cr8, {}", in(reg) 15u64) };
        pause();
        while ram::read(page(0)) == 0 {}
    });
    guest.run_to_pause();
    for _ in 0..5 {
        let before = taken(timer::VECTOR);
        assert_eq!(guest.run_once(0).exit, EXIT_YIELD);
        assert_eq!(taken(timer::VECTOR), before + 1);
    }
    ram::write(page(0), 1);
    guest.copy_in(page(0), page(0), 8).unwrap();
    guest.finish();
}

pub fn vcpu_that_spins_names_the_one_that_it_may_wait_for() {
    let mut guest = Guest::start_as(Create { vcpus: 2, ..description(Guest::PAGES) }, || {
        second_vcpu::start(|| ram::write(page(0), 1));
        while ram::read(page(0)) == 0 {
            core::hint::spin_loop();
        }
    });
    assert!((0..1000).any(|_| guest.run_once(0).data == 0b10));
    guest.finish();
}
