//! `CONTROL_PAUSE`, and what a domain is said to be doing.

use super::fake_vendor::Instruction;
use super::guest::{Guest, page, protect};
use super::rig::{Dom0Cpu, Rig};
use crate::vendor::Exit;
use guest_abi::Error;
use guest_abi::control::*;
use guest_abi::vcpu::{EXIT_HALT, EXIT_STOPPED, EXIT_WILD_WRITE, EXIT_YIELD};
use std::thread;

fn set_paused(cpu: &mut Dom0Cpu, guest: &Guest, paused: u32) -> Result<u64, Error> {
    cpu.control(CONTROL_PAUSE, Pause { domain: guest.domain, paused })
}

#[test]
fn pause_takes_a_running_vcpu_out_and_holds_it_with_its_timer() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let ([busy, timed], [other]) = (Guest::start(cpu0), Guest::start(cpu0));
    for (msr, value) in [(0x80f, 0x1ff), (0x832, 0x4_00ec), (0x6e0, 1000)] {
        timed.write_msr(cpu0, msr, value);
    }
    busy.script.push(Instruction::Busy(Some(page(0))));
    thread::scope(|threads| {
        threads.spawn(|| busy.run(cpu1));
        busy.script.wait_until_busy();
        set_paused(cpu0, &busy, 1).unwrap();
        assert!(!busy.script.state().busy);
    });

    let mut runs =
        || [&busy, &timed, &other].map(|it| it.run(cpu1)).map(|it| (it.exit, it.deadline));
    assert_eq!(runs(), [(EXIT_HALT, 0), (EXIT_HALT, 0), (EXIT_YIELD, 0)]);
    set_paused(cpu0, &busy, 0).unwrap();
    assert_eq!(runs(), [(EXIT_YIELD, 0), (EXIT_YIELD, 1000), (EXIT_YIELD, 0)]);
}

#[test]
fn flush_is_kept_for_a_vcpu_that_does_not_enter() {
    let rig = Rig::new();
    let (cpu0, cpu1) = (&mut rig.cpu(0), &mut rig.cpu(1));
    let [committer, idle] = Guest::start(cpu0);
    idle.store(cpu1, page(0), 1);
    idle.trap(cpu1, Exit::Halt);
    committer.commit(cpu0, &[protect(7, page(0))], &[]).unwrap();
    assert_eq!(idle.run(cpu1).exit, EXIT_HALT);

    let nmi = Interrupt { domain: idle.domain, data: 0x400, address: 0xfee0_1000 };
    cpu0.control(CONTROL_INTERRUPT, nmi).unwrap();
    assert_eq!(idle.store(cpu1, page(0), 2), EXIT_WILD_WRITE);
}

#[test]
fn each_vcpu_is_told_of_a_pause_in_the_record_that_it_still_uses() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let vcpus: [_; 3] = Guest::start(cpu);
    (0..).zip(&vcpus).for_each(|(n, vcpu)| _ = vcpu.write_msr(cpu, 0x4b56_4d01, page(n) | 1));
    vcpus[2].write_msr(cpu, 0x4b56_4d01, 0);
    for (paused, flags) in [(0, [1, 1, 1]), (1, [1, 1, 1]), (0, [3, 3, 1])] {
        set_paused(cpu, &vcpus[0], paused).unwrap();
        assert_eq!([0, 1, 2].map(|n| vcpus[0].get::<u8>(cpu, page(n) + 29)), flags);
    }
}

#[test]
fn domain_is_on_a_cpu_then_idle_then_paused_and_can_be_stopped_so() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [first, second] = Guest::start(cpu);
    let flags = |cpu: &mut Dom0Cpu| cpu.info(first.domain).unwrap().flags;
    first.trap(cpu, Exit::Halt);
    assert_eq!(flags(cpu), DOMAIN_ON_CPU);
    second.trap(cpu, Exit::Halt);
    assert_eq!(flags(cpu), 0);
    assert_eq!(
        [2, 1, 1].map(|to| set_paused(cpu, &first, to)),
        [Err(Error::Invalid), Ok(0), Ok(0)]
    );
    assert_eq!(flags(cpu), DOMAIN_PAUSED);

    cpu.stop(first.domain);
    assert_eq!((first.run(cpu).exit, flags(cpu)), (EXIT_STOPPED, 0));
    assert_eq!(set_paused(cpu, &first, 0), Err(Error::BadState));
}
