//! Who may make which hypercall, and what dom0 can reach.

use super::fake_ram::RAM_BYTES;
use super::guest::{DISK, DISK_BLOCKS, FS, Guest, init, page, protect};
use super::rig::{DOM0_RAM, IMAGE, POOL, Rig, WINDOW, hypercall};
use crate::vendor::Event;
use guest_abi::control::*;
use guest_abi::journal::*;
use guest_abi::{ABI_VERSION, CALL_CONTROL, CALL_VERSION, CALL_VM_JOURNAL, Error};
use zerocopy::IntoBytes;

#[test]
fn guest_is_denied_dom0s_operations() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let ([guest], [other]) = (Guest::start(cpu), Guest::start(cpu));
    let stop = Stop { domain: other.domain, reason: STOP_DESTROYED };
    for operation in 0..20 {
        assert_eq!(guest.call(cpu, (CALL_CONTROL, operation), stop.as_bytes()), Err(Error::Denied));
    }
    assert_eq!(guest.log_op(cpu, LOG_OP_RECOVER, Recover::default()), Err(Error::Denied));

    let (domain, fs) = other.journal();
    let cleanup = Cleanup { domain, fs, ..Cleanup::default() };
    assert_eq!(guest.log_op(cpu, LOG_OP_CLEANUP, cleanup), Err(Error::Denied));
    let query = Query { domain, fs, ..Query::default() };
    assert_eq!(guest.log_op(cpu, LOG_OP_QUERY, query), Err(Error::Denied));
    let discard = Cleanup { domain: 0, flags: CLEANUP_DISCARD, ..cleanup };
    assert_eq!(guest.log_op(cpu, LOG_OP_CLEANUP, discard), Err(Error::Invalid));
    assert_eq!(cpu.info(domain).map(|info| (info.state, info.journals)), Ok((STATE_RUNNING, 1)));
}

#[test]
fn dom0_keeps_no_journal_and_cannot_end_an_open_one() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    guest.commit(cpu, &[protect(7, page(0))], &[]).unwrap();
    assert_eq!(cpu.ask((CALL_VM_JOURNAL, LOG_OP_INIT), init(2)), Err(Error::Denied));
    assert_eq!(
        cpu.ask((CALL_VM_JOURNAL, LOG_OP_MPROTECT), Mprotect::default()),
        Err(Error::Denied)
    );
    assert_eq!(cpu.clean_up(guest.journal(), CLEANUP_DISCARD), Err(Error::BadState));
    assert_eq!(cpu.query(guest.domain, FS).unwrap().tuples, 1);
}

#[test]
fn hypercall_outside_ring_0_of_long_mode_is_an_invalid_opcode() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    for (ring, code_bits, events) in [(3, 64, 1), (1, 64, 1), (0, 32, 1), (0, 64, 0)] {
        let mode = |state: &mut super::fake_vendor::State| {
            (state.ring, state.code_bits) = (ring, code_bits);
        };
        let rax = if events == 0 { ABI_VERSION.into() } else { CALL_VERSION };
        mode(&mut guest.script.state());
        guest.execute(cpu, hypercall(CALL_VERSION, 0, 0, 0));
        assert_eq!(guest.result(), Ok(rax));
        assert_eq!(guest.script.take_events(), vec![Event::INVALID_OPCODE; events]);

        let other = &mut rig.cpu(1);
        mode(&mut other.script.state());
        assert_eq!(other.call((CALL_VERSION, 0), &mut []), Ok(rax));
        assert_eq!(other.script.take_events(), vec![Event::INVALID_OPCODE; events]);
    }
}

#[test]
fn unknown_calls_and_wrong_sizes_are_refused() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    for call in [(0, 0), (CALL_VM_JOURNAL, 0), (CALL_VM_JOURNAL, 6), (CALL_CONTROL + 1, 1)] {
        assert_eq!(guest.call(cpu, call, &[]), Err(Error::Unknown));
        assert_eq!(cpu.call(call, &mut []), Err(Error::Unknown));
    }
    assert_eq!(cpu.call((CALL_CONTROL, 0), &mut []), Err(Error::Unknown));
    assert_eq!(guest.call(cpu, (CALL_VM_JOURNAL, LOG_OP_CLEANUP), &[0; 17]), Err(Error::Invalid));
    assert_eq!(cpu.call((CALL_CONTROL, CONTROL_POPULATE), &mut [0; 7]), Err(Error::Invalid));
}

#[test]
fn journal_lies_within_a_disk_that_its_guest_can_write() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let ([guest], [other]) = (Guest::start(cpu), Guest::start(cpu));
    let disk = Disk { domain: guest.domain, disk: DISK + 1, bytes: 1 << 40, ..Disk::default() };
    cpu.control(CONTROL_ADD_DISK, Disk { flags: DISK_READ_ONLY, ..disk }).unwrap();
    cpu.control(CONTROL_ADD_DISK, Disk { domain: other.domain, disk: DISK + 2, ..disk }).unwrap();
    for (init, error) in [
        (Init { disk: DISK + 1, ..init(2) }, Error::BadDisk),
        (Init { disk: DISK + 2, ..init(2) }, Error::BadDisk),
        (Init { blocks: DISK_BLOCKS, ..init(2) }, Error::BadBlock),
    ] {
        assert_eq!(guest.log_op(cpu, LOG_OP_INIT, init), Err(error));
    }
}

#[test]
fn dom0_reaches_its_ram_and_devices_one_to_one_and_nothing_hidden() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    for address in [0, DOM0_RAM.end - 8, RAM_BYTES, 0xfee0_0000, (1 << 48) - 8] {
        assert_eq!(cpu.load(address).map(|(machine, _)| machine), Some(address));
    }
    for address in [IMAGE.start, POOL.start, WINDOW.start - 8] {
        assert_eq!(cpu.load(address), None);
        assert_eq!(cpu.script.take_events(), [Event::GENERAL_PROTECTION]);
    }
    for address in [DOM0_RAM.end - 4, POOL.start, WINDOW.start, RAM_BYTES, u64::MAX] {
        let result = cpu.call_at((CALL_CONTROL, CONTROL_POPULATE), address, 8);
        assert_eq!(result, Err(Error::BadAddress));
    }
}
