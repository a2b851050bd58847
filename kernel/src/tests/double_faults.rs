//! What becomes of an exception that arises while another event is being delivered.

use super::fake_vendor::Instruction::{CutDeliveryShort, Trap};
use super::guest::{Guest, page, protect};
use super::rig::Rig;
use crate::vendor::{Event, Exit};
use guest_abi::vcpu::{EXIT_STOPPED, EXIT_YIELD};

const GP: Event = Event::GENERAL_PROTECTION;
const PAGE_FAULT: Event = Event::Exception { vector: 14, error_code: Some(2) };

/// What a guest takes if the delivery of `first` is cut short by each of `exits` in turn.
/// `None` if it is stopped. Page 0 is protected, and page 1 protected with intent.
fn outcome(first: Event, exits: &[Exit]) -> Option<Event> {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    guest.commit(cpu, &[protect(0, page(0)), protect(1, page(1))], &[]).unwrap();
    guest.intend(cpu, page(1));
    guest.script.push(Trap(Exit::Exception(first), [0; 16]));
    exits.iter().for_each(|&exit| guest.script.push(CutDeliveryShort(exit)));

    let last = (0..exits.len() + 3).map(|_| guest.run(cpu).exit).fold(0, |_, exit| exit);
    let events = guest.script.take_events();
    assert_eq!(events.len(), usize::from(last != EXIT_STOPPED));
    events.first().copied()
}

#[test]
fn exceptions_combine_as_on_a_real_cpu() {
    let (gp, ac) = (Exit::Exception(GP), Exit::Exception(Event::ALIGNMENT_CHECK));
    assert_eq!(outcome(Event::INVALID_OPCODE, &[gp]), Some(GP));
    assert_eq!(outcome(GP, &[ac]), Some(Event::ALIGNMENT_CHECK));
    assert_eq!(outcome(GP, &[gp]), Some(Event::DOUBLE_FAULT));
    assert_eq!(outcome(PAGE_FAULT, &[gp]), Some(Event::DOUBLE_FAULT));
    assert_eq!(outcome(GP, &[gp, gp]), None);
}

#[test]
fn event_is_delivered_again_after_copy_on_write() {
    assert_eq!(outcome(PAGE_FAULT, &[Exit::NestedFault { address: page(1) }]), Some(PAGE_FAULT));
}

#[test]
fn stack_in_a_protected_page_or_a_device_ends_the_guest() {
    assert_eq!(outcome(Event::DEBUG, &[Exit::NestedFault { address: page(0) }; 3]), None);
    assert_eq!(outcome(Event::DEBUG, &[Exit::NestedFault { address: 0xfec0_0000 }]), None);
}

#[test]
fn exception_that_raises_itself_for_ever_leaves_dom0_its_turns() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    let again = Exit::Exception(Event::ALIGNMENT_CHECK);
    guest.script.push(Trap(again, [0; 16]));
    (0..100).for_each(|_| guest.script.push(CutDeliveryShort(again)));
    for _ in 0..100 {
        let before = guest.script.state().exits;
        assert_eq!(guest.run(cpu).exit, EXIT_YIELD);
        assert_eq!(guest.script.state().exits, before + 1);
    }
}
