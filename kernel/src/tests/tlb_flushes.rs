//! No CPU keeps a translation that it should have lost.

use super::fake_vendor::Instruction;
use super::guest::{Guest, page, protect};
use super::rig::{Dom0Cpu, Rig, WINDOW};
use crate::vendor::Exit;
use guest_abi::Error;
use guest_abi::journal::{CLEANUP_DISCARD, RECOVER_ACKNOWLEDGE, RECOVER_PAUSE};
use guest_abi::vcpu::{EXIT_WILD_WRITE, EXIT_YIELD};
use std::thread;

#[test]
fn commit_takes_the_right_to_write_from_every_vcpu() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let [committer, other] = Guest::start(cpu0);
    committer.store(cpu0, page(0), 1);
    other.store(cpu1, page(0), 2);

    committer.commit(cpu0, &[protect(7, page(0))], &[]).unwrap();
    assert_eq!(committer.store(cpu0, page(0), 3), EXIT_WILD_WRITE);
    assert_eq!(other.store(cpu1, page(0), 4), EXIT_WILD_WRITE);
    assert_eq!(committer.get::<u64>(cpu0, page(0)), 2);
}

#[test]
fn commit_waits_for_a_vcpu_that_is_writing_on_another_cpu() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let [committer, writer] = Guest::start(cpu0);
    writer.script.push(Instruction::Busy(Some(page(0))));

    let committed: u64 = thread::scope(|threads| {
        threads.spawn(|| writer.run(cpu1));
        writer.script.wait_until_busy();
        committer.commit(cpu0, &[protect(7, page(0))], &[]).unwrap();
        committer.get(cpu0, page(0))
    });
    assert_eq!(writer.store(cpu1, page(0), 0), EXIT_WILD_WRITE);
    assert_eq!(committer.get::<u64>(cpu0, page(0)), committed);
}

#[test]
fn vcpu_that_returns_to_a_cpu_does_not_find_its_old_rights() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let [guest] = Guest::start(cpu0);
    guest.store(cpu0, page(0), 1);

    // The commit's own flush is spent on the second CPU.
    guest.commit(cpu1, &[protect(7, page(0))], &[]).unwrap();
    assert_eq!(guest.store(cpu0, page(0), 2), EXIT_WILD_WRITE);
}

#[test]
fn vcpu_does_not_inherit_the_rights_of_a_sibling_that_shared_its_cpu() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [first, second] = Guest::start(cpu);
    second.load(cpu, page(0));
    first.load(cpu, page(0));

    // Their guest-virtual translations differ too, and carry the same tag.
    second.run(cpu);
    assert!(second.script.state().last_entry.flush_tlb);
}

#[test]
fn guests_on_one_cpu_never_see_each_others_frames() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let ([first], [second]) = (Guest::start(cpu), Guest::start(cpu));
    for value in 1..4 {
        first.store(cpu, page(0), value);
        assert_eq!(second.load(cpu, page(0)).1, 0);
        assert_eq!(first.load(cpu, page(0)).1, value);
    }
}

#[test]
fn nothing_is_flushed_while_no_right_is_taken_away() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    guest.commit(cpu, &[protect(7, page(0)), protect(8, page(1))], &[]).unwrap();
    guest.load(cpu, page(0));
    let flushes = (guest.script.state().flushes, cpu.script.state().flushes);

    guest.commit(cpu, &[protect(8, page(1))], &[7]).unwrap();
    // The read-only entry that is left costs a fault, but no report.
    assert_eq!(guest.store(cpu, page(0), 1), EXIT_YIELD);
    assert_eq!(guest.load(cpu, page(0)).1, 1);
    assert_eq!((guest.script.state().flushes, cpu.script.state().flushes), flushes);
}

#[test]
fn round_is_not_acknowledged_while_a_cpu_can_reach_the_frames_that_it_frees() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let journal = crashed(cpu0);
    cpu0.load(WINDOW.start);
    cpu1.load(WINDOW.start);

    let round = cpu0.recover(journal, 0, 0).unwrap();
    assert_eq!(round.address, WINDOW.start);
    assert_eq!(cpu0.load(round.address).unwrap().1, 42);
    let acknowledged = cpu0.recover(journal, RECOVER_ACKNOWLEDGE, round.round);
    assert_eq!(acknowledged, Err(Error::StaleTlb));

    cpu1.visit_hypervisor();
    assert_eq!(cpu1.load(round.address).unwrap().1, 42);
    assert_eq!(cpu0.recover(journal, RECOVER_ACKNOWLEDGE, round.round).unwrap().count, 0);
}

#[test]
fn journal_is_not_discarded_while_a_cpu_can_reach_its_paused_round() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let journal = crashed(cpu0);
    let round = cpu0.recover(journal, 0, 0).unwrap();
    cpu1.visit_hypervisor();
    assert_eq!(cpu1.load(round.address).unwrap().1, 42);

    cpu0.recover(journal, RECOVER_PAUSE, 0).unwrap();
    assert_eq!(cpu0.clean_up(journal, CLEANUP_DISCARD), Err(Error::StaleTlb));
    cpu1.visit_hypervisor();
    assert_eq!(cpu1.load(round.address), Some((round.address, 0)));
    assert_eq!(cpu0.clean_up(journal, CLEANUP_DISCARD), Ok(()));
}

/// A stopped guest whose journal has one block, of 42.
fn crashed(cpu: &mut Dom0Cpu<'_>) -> (u32, u32) {
    let [guest] = Guest::start(cpu);
    guest.store(cpu, page(0), 42);
    guest.commit(cpu, &[protect(7, page(0))], &[]).unwrap();
    cpu.stop(guest.domain);
    guest.journal()
}

#[test]
fn replay_does_not_wait_for_a_cpu_that_never_read_the_window() {
    let rig = Rig::new();
    let (cpu0, parked) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let (replayed, discarded) = (crashed(cpu0), crashed(cpu0));

    let round = cpu0.recover(replayed, 0, 0).unwrap();
    assert!(!rig.vendor.can_reach(&parked.script, round.address));
    assert_eq!(cpu0.recover(replayed, RECOVER_ACKNOWLEDGE, round.round).unwrap().count, 0);
    cpu0.recover(discarded, 0, 0).unwrap();
    cpu0.recover(discarded, RECOVER_PAUSE, 0).unwrap();
    assert_eq!(cpu0.clean_up(discarded, CLEANUP_DISCARD), Ok(()));
}

#[test]
fn cpu_that_is_parked_gives_the_window_up_and_sees_it_afresh_when_it_is_back() {
    let port = Exit::Port { port: 0x414, size: 1, write: false, string: false };
    for wait in [Exit::Halt, Exit::Spinning, Exit::Handled, port] {
        let rig = Rig::new();
        let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
        let journal = crashed(cpu0);
        assert_eq!(cpu1.load(WINDOW.start), Some((WINDOW.start, 0)));
        let round = cpu0.recover(journal, 0, 0).unwrap();
        let mut acknowledge = || cpu0.recover(journal, RECOVER_ACKNOWLEDGE, round.round);
        assert_eq!(acknowledge(), Err(Error::StaleTlb));

        cpu1.wait(wait);
        assert!(!rig.vendor.can_reach(&cpu1.script, WINDOW.start), "{wait:?}");
        assert_eq!(acknowledge().unwrap().count, 0, "{wait:?}");
        assert_eq!(cpu1.load(WINDOW.start).unwrap().1, 42, "{wait:?}");
    }
}

#[test]
fn waiting_costs_dom0_no_exit_and_no_flush_once_it_has_left_the_window() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    cpu.load(WINDOW.start);
    assert!(cpu.wait(Exit::Halt));
    let flushes = cpu.script.state().flushes;
    assert!(!cpu.wait(Exit::Halt));
    cpu.visit_hypervisor();
    assert_eq!(cpu.script.state().flushes, flushes);
}
