//! What real CPUs do and Bochs does not, played to the real code through a fake VMCS.

use super::Vmx;
use super::controls::{Primary, Secondary};
use super::processor::{CR4_MCE, VmxProcessor};
use super::vmcs::{self, Field, exit};
use crate::nested_table::PageSize;
use crate::ranges::RangeSet;
use crate::rig::fake_host::FakeHost;
use crate::rig::fake_ram::{FakeRam, MIB};
use crate::vendor::{Entry, Event, Exit, Role, Vendor};
use crate::{CpuId, MachineFrame};
use std::cell::RefCell;
use std::collections::HashMap;

thread_local!(static FIELDS: RefCell<HashMap<u64, u64>> = RefCell::default());

impl Field {
    pub fn read(self) -> u64 {
        FIELDS.with_borrow(|fields| fields.get(&self.encoding()).copied().unwrap_or(0))
    }

    pub fn write(self, value: u64) {
        FIELDS.with_borrow_mut(|fields| fields.insert(self.encoding(), value));
    }
}

/// A CPU that allows every control and demands none, but for these MSRs.
fn vmx(changes: &[(u32, u64)]) -> Result<Vmx, &'static str> {
    let host = FakeHost::default();
    let controls = [0x482, 0x48b, 0x48d, 0x48e, 0x48f, 0x490].map(|msr| (msr, !0 << 32));
    let others = [(0x38f, 0), (0x480, 1 << 55), (0x48c, !0)];
    host.msrs.lock().unwrap().extend(controls.iter().chain(&others).chain(changes).copied());
    Vmx::new(&host)
}

fn with_processor(role: Role, test: impl FnOnce(&mut VmxProcessor)) {
    let ram = FakeRam::new();
    let pool = ram.pool(&RangeSet::from_iter(core::iter::once(MIB..2 * MIB)), 0..0);
    let vmx = Box::leak(Box::new(vmx(&[]).unwrap()));
    let mut processor = VmxProcessor::new(vmx, role, MachineFrame(0), pool).unwrap();
    processor.cpu = Some(CpuId(0));
    processor.write_controls();
    test(&mut processor);
}

fn decode(processor: &mut VmxProcessor, reason: u64, qualification: u64) -> Exit {
    vmcs::EXIT_QUALIFICATION.write(qualification);
    processor.decode_exit(reason)
}

#[test]
fn cpu_that_lacks_something_is_refused_with_its_name() {
    let without = |bit: u32| (!(1u64 << bit)) << 32;
    for (msr, value, name) in [
        (0x3a, 1, "turned off"),
        (0x482, without(31), "EPT"),
        (0x48b, without(1), "EPT"),
        (0x48b, without(7), "unrestricted"),
        (0x48c, !(1 << 20), "INVEPT"),
        (0x48d, without(5), "lacks controls"),
    ] {
        assert!(vmx(&[(msr, value)]).err().unwrap().contains(name), "{name}");
    }
}

#[test]
fn guests_get_large_pages_only_on_a_cpu_that_is_free_of_itlb_multihit() {
    let sizes = [0, 1 << 6].map(|free_of| vmx(&[(0x10a, free_of)]).unwrap().guest_page_size());
    assert_eq!(sizes, [PageSize::Small, PageSize::Large]);
}

#[test]
fn guest_reaches_only_the_msrs_that_are_switched() {
    let bitmap = &vmx(&[]).unwrap().msr_bitmaps[1].0;
    let numbers = (0..0x2000).chain(0xc000_0000..0xc000_2000).enumerate();
    let passed = numbers.filter(|(bit, _)| bitmap[bit / 8] & (1 << (bit % 8)) == 0);
    let low = [0x48, 0x49, 0x174, 0x175, 0x176, 0x277u32];
    let expected =
        low.into_iter().chain(0xc000_0080..=0xc000_0084).chain(0xc000_0100..=0xc000_0103);
    assert!(passed.map(|(_, number)| number).eq(expected));
    assert_eq!(bitmap[..2048], bitmap[2048..]);
}

#[test]
fn no_exit_that_a_process_of_dom0_can_cause_is_fatal() {
    const IN_ENCLAVE: u64 = 1 << 27;
    with_processor(Role::Dom0, |dom0| {
        for reason in [19, 27, 50, 53, 76, 77] {
            assert_eq!(decode(dom0, reason, 0), Exit::Exception(Event::INVALID_OPCODE));
        }
        assert_eq!(decode(dom0, exit::NMI_WINDOW | IN_ENCLAVE, 0), Exit::Handled);
    });
}

#[test]
fn mwait_that_exits_is_run_again_by_dom0_and_refused_to_a_guest() {
    with_processor(Role::Dom0, |dom0| assert_eq!(decode(dom0, exit::MWAIT, 0), Exit::Handled));
    with_processor(Role::Guest, |guest| {
        assert_eq!(decode(guest, exit::MWAIT, 0), Exit::Exception(Event::INVALID_OPCODE));
    });
}

#[test]
fn nmi_window_is_not_asked_for_right_after_sti() {
    let (interrupt, nmi) = (Primary::INTERRUPT_WINDOW.bits(), Primary::NMI_WINDOW.bits());
    with_processor(Role::Guest, |guest| {
        for (blocking, window) in [(vmcs::BLOCKED_BY_STI, interrupt), (vmcs::BLOCKED_BY_NMI, nmi)] {
            vmcs::INTERRUPTIBILITY.write(blocking);
            guest.prepare(Entry { nmi_window: true, ..Entry::default() });
            assert_eq!(vmcs::PRIMARY_CONTROLS.read() as u32 & (interrupt | nmi), window);
        }
    });
}

#[test]
fn guest_that_stalls_the_cpu_yields_or_is_stopped() {
    with_processor(Role::Guest, |guest| {
        assert_ne!(vmcs::SECONDARY_CONTROLS.read() as u32 & Secondary::NOTIFY_EXITS.bits(), 0);
        assert_eq!(decode(guest, exit::NOTIFY, 0), Exit::HostInterrupt);
        assert_eq!(decode(guest, exit::NOTIFY, 1), Exit::Broken { code: exit::NOTIFY });
    });
}

#[test]
fn iret_that_is_cut_short_keeps_nmis_blocked() {
    const SOFTWARE_INTERRUPT: u64 = 0x8000_0480;
    with_processor(Role::Guest, |guest| {
        for reason in [exit::EPT_VIOLATION, exit::NOTIFY] {
            for (event, blocking) in [(0, vmcs::BLOCKED_BY_NMI), (SOFTWARE_INTERRUPT, 0)] {
                vmcs::INTERRUPTIBILITY.write(0);
                vmcs::INTERRUPTED_EVENT.write(event);
                decode(guest, reason, 1 << 12);
                assert_eq!(vmcs::INTERRUPTIBILITY.read(), blocking);
            }
        }
    });
}

#[test]
fn guest_cannot_turn_machine_checks_into_shutdowns() {
    with_processor(Role::Guest, |guest| {
        assert_ne!(vmcs::CR4_MASK.read() & CR4_MCE, 0);
        vmcs::EXIT_EVENT.write(0x8000_0312);
        assert_eq!(decode(guest, exit::EXCEPTION_OR_NMI, 0), Exit::MachineCheck);

        // The write is tried again. If it exits again, another bit is the cause.
        guest.general[0] = CR4_MCE | (1 << 13);
        let exits = [(); 2].map(|()| decode(guest, exit::CONTROL_REGISTER, 4));
        assert_eq!(exits, [Exit::Handled, Exit::Exception(Event::GENERAL_PROTECTION)]);
    });
}
