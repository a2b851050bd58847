//! What one CPU does while the other is inside a guest.

use guest_abi::PAGE_SIZE;
use guest_abi::control::*;
use guest_abi::journal::{RECOVER_ACKNOWLEDGE, ROUND_BLOCKS};
use guest_abi::vcpu::{EXIT_HALT, EXIT_PORT_WRITE, EXIT_STOPPED};

use super::recovery::crashed_with;
use crate::cpu::state::{Registers, SystemCall, Vector};
use crate::cpu::traps::{NMI, taken};
use crate::cpu::{self, apic};
use crate::dom0::{Guest, description, host_info, other_cpu, timer};
use crate::guest::fs::{Fs, in_place, with_intent};
use crate::guest::{pause, second_vcpu};
use crate::ram::{self, page};

/// Interrupts are let in, since Bochs otherwise holds the machine's back too.
fn for_ever(mut work: impl FnMut()) {
    x86_64::instructions::interrupts::enable();
    loop {
        work();
    }
}

fn count_of(guest: &Guest) -> u64 {
    guest.copy_out(page(0), page(0), 8).unwrap();
    ram::read(page(0))
}

fn wait_for_progress(guest: &Guest) {
    let before = count_of(guest);
    while count_of(guest) == before {}
}

/// A guest that counts in its first page, on the other CPU, and never exits by itself.
fn counting_guest() -> Guest {
    let guest = Guest::start(|| for_ever(|| ram::write(page(0), ram::read(page(0)) + 1)));
    other_cpu::run(&guest, 0);
    wait_for_progress(&guest);
    guest
}

pub fn commit_holds_one_instant_of_what_another_vcpu_writes() {
    const PAGES: u64 = 200;
    const COMMITS: u32 = 8;
    let create = Create { vcpus: 2, journal_limit: 2000, ..description(Guest::PAGES) };
    let mut guest = Guest::start_as(create, || {
        second_vcpu::start(|| {
            let mut lap = 0;
            with_intent(0..PAGES, || {
                for_ever(|| {
                    lap += 1;
                    (0..PAGES).for_each(|n| ram::write(page(n), lap));
                });
            });
        });
        pause();
        for fs in (0..COMMITS).map(Fs::open) {
            let lap = ram::read(page(0));
            while ram::read(page(0)) < lap + 2 {}
            // Against the writer's direction, so that the two meet.
            fs.commit((0..PAGES).rev().map(|n| in_place(n, n)), []).unwrap();
        }
    });
    while guest.run_once(0).exit != EXIT_PORT_WRITE {}
    other_cpu::run(&guest, 1);
    while guest.run_once(0).exit != EXIT_PORT_WRITE {}
    guest.stop(STOP_DESTROYED);
    assert_eq!(other_cpu::wait(), EXIT_STOPPED);

    let mut last_lap = 0;
    for journal in (0..COMMITS).map(|fs| guest.journal(fs)) {
        let round = journal.recover(0, 0).unwrap();
        assert!(round.blocks[..round.count as usize].iter().copied().eq(0..PAGES));
        let laps: [u64; PAGES as usize] =
            core::array::from_fn(|n| ram::read(round.address + n as u64 * PAGE_SIZE));
        assert!(
            laps.is_sorted_by(|a, b| a >= b) && laps[0] - laps[laps.len() - 1] <= 1,
            "{laps:?}"
        );
        assert!(laps[0] > core::mem::replace(&mut last_lap, laps[0]));
        assert_eq!(journal.recover(RECOVER_ACKNOWLEDGE, round.round).unwrap().count, 0);
    }
}

pub fn vcpu_takes_its_state_from_cpu_to_cpu() {
    let mut guest = Guest::start(|| {
        for owner in 1..=6 {
            Vector::of(owner).write();
            SystemCall::of(owner).write();
            pause();
            assert_eq!(
                (Vector::read(), SystemCall::read()),
                (Vector::of(owner), SystemCall::of(owner))
            );
        }
    });
    for _ in 0..3 {
        guest.run_to_pause();
        other_cpu::run(&guest, 0);
        assert_eq!(other_cpu::wait(), EXIT_PORT_WRITE);
    }
    guest.finish();
}

pub fn pause_holds_a_vcpu_that_never_exits() {
    let guest = counting_guest();
    assert_eq!((host_info().cpus, guest.info().flags), (2, DOMAIN_ON_CPU));
    guest.set_paused(true);
    let count = count_of(&guest);
    assert_eq!(other_cpu::wait(), EXIT_HALT);
    assert_eq!((count_of(&guest), guest.info().flags), (count, DOMAIN_PAUSED));
    assert_ne!(guest.info().cpu_ns, 0);

    guest.set_paused(false);
    other_cpu::run(&guest, 0);
    wait_for_progress(&guest);
}

pub fn guest_runs_on_through_anothers_crash_and_recovery() {
    const PAGES: u64 = ROUND_BLOCKS as u64 + 5;
    let guest = counting_guest();
    crashed_with::<PAGES>().journal(0).replay_with(PAGES, |block| {
        if block % 256 == 0 {
            wait_for_progress(&guest);
        }
        Some(block)
    });
}

pub fn replay_goes_on_without_a_cpu_that_was_parked_after_it_read_the_window() {
    let guest = crashed_with::<3>();
    other_cpu::while_parked(host_info().window_address, || {
        guest.journal(0).replay(&[(0, 0), (1, 1), (2, 2)]);
    });
}

pub fn nmi_that_finds_a_guest_on_the_cpu_goes_to_dom0() {
    let guest = counting_guest();
    for _ in 0..3 {
        let before = taken(NMI);
        apic::send(other_cpu::APIC_ID, apic::IPI_NMI);
        while taken(NMI) == before {}
        wait_for_progress(&guest);
    }
}

pub fn interrupt_is_taken_once_whatever_the_other_cpu_does() {
    const VECTOR: u8 = 0x41;
    const DONE: u64 = 1 << 32;
    let guest = Guest::start(|| {
        for _ in 0..2000 {
            apic::write(apic::SELF_IPI, VECTOR.into());
            cpu::let_interrupts_in();
        }
        ram::write(page(0), DONE | taken(VECTOR));
    });
    other_cpu::run(&guest, 0);
    while count_of(&guest) < DONE {
        timer::interrupt_at(cpu::now() + 100_000);
        cpu::halt();
    }
    assert_eq!(count_of(&guest) - DONE, 2000);
}
