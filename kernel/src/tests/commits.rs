//! Commits, copy-on-write and wild writes, from a guest's instructions down to its frames.

use super::fake_vendor::RIP;
use super::guest::{FS, Guest, description, init, page, protect};
use super::rig::{Rig, hypercall};
use crate::vendor::Event;
use guest_abi::control::{CREATE_LOG_WILD_WRITES, Create, SEGMENT_TO_GUEST, WildWrite};
use guest_abi::journal::*;
use guest_abi::vcpu::{EXIT_WILD_WRITE, EXIT_YIELD};
use guest_abi::{CALL_VM_JOURNAL, Error, PAGE_SIZE};

#[test]
fn wild_write_faults_and_is_reported_with_its_place() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [first, second] = Guest::start(cpu);
    first.commit(cpu, &[protect(7, page(1))], &[]).unwrap();

    assert_eq!(second.store(cpu, page(1) + 24, 1), EXIT_WILD_WRITE);
    assert_eq!(second.load(cpu, page(1) + 24).1, 0);
    assert_eq!(second.script.take_events(), [Event::GENERAL_PROTECTION]);
    let report = WildWrite { rip: RIP, address: page(1) + 24, block: 7, fs: FS, vcpu: 1 };
    assert_eq!(cpu.info(first.domain).unwrap().wild_writes[0], report);
    // The rest of the large page that was split is as writable as before.
    assert_eq!([page(0), page(2)].map(|page| first.store(cpu, page, 1)), [EXIT_YIELD; 2]);
}

#[test]
fn only_the_latest_wild_writes_are_kept() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    guest.commit(cpu, &[protect(7, page(0))], &[]).unwrap();
    (0..20).for_each(|n| assert_eq!(guest.store(cpu, page(0) + 8 * n, 1), EXIT_WILD_WRITE));

    let info = cpu.info(guest.domain).unwrap();
    assert_eq!(info.counters.wild_writes, 20);
    let numbers = info.wild_writes.map(|write| (write.address - page(0)) / 8);
    assert!(numbers.into_iter().eq((16..20).chain(4..16)), "{numbers:?}");
}

#[test]
fn logged_wild_write_goes_on_and_misses_the_journal() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start_with(cpu, Create { flags: CREATE_LOG_WILD_WRITES, ..description() });
    guest.store(cpu, page(0), 1);
    guest.commit(cpu, &[protect(7, page(0))], &[]).unwrap();

    assert_eq!(guest.store(cpu, page(0), 2), EXIT_WILD_WRITE);
    assert_eq!(guest.load(cpu, page(0)).1, 2);
    assert_eq!(guest.script.take_events(), []);
    cpu.stop(guest.domain);
    let round = cpu.recover(guest.journal(), 0, 0).unwrap();
    assert_eq!(cpu.load(round.address).unwrap().1, 1);
}

#[test]
fn hypervisor_writes_no_protected_page_for_anyone() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    let query = Query { fs: FS, ..Query::default() };
    guest.put(cpu, page(1), zerocopy::IntoBytes::as_bytes(&query));
    guest.commit(cpu, &[protect(7, page(1))], &[]).unwrap();
    let committed: [u8; 4096] = guest.get(cpu, page(1));

    for (address, len) in [(page(1), 8), (page(1) + 1, 100), (page(1) - 4, 8)] {
        let copied = cpu.exchange((guest.domain, address), &mut vec![9; len], SEGMENT_TO_GUEST);
        assert_eq!(copied, Err(Error::Protected));
    }
    // Intent is for the guest's stores and its devices' data, and for nothing else.
    guest.intend(cpu, page(1));
    guest
        .execute(cpu, hypercall(CALL_VM_JOURNAL, LOG_OP_QUERY, page(1), size_of::<Query>() as u64));
    assert_eq!(guest.result(), Err(Error::Protected));
    for (clock_msr, value) in [(0x4b56_4d00, page(1)), (0x4b56_4d01, page(1) + 1)] {
        guest.write_msr(cpu, clock_msr, value);
        assert_eq!(guest.script.take_events(), [Event::GENERAL_PROTECTION]);
    }
    assert_eq!(guest.get::<[u8; 4096]>(cpu, page(1)), committed);
}

#[test]
fn device_writes_a_protected_page_only_with_intent_and_never_reaches_the_commit() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    (0..3).for_each(|n| _ = guest.store(cpu, page(n), 1));
    guest.commit(cpu, &[0, 1, 2].map(|n| protect(n, page(n))), &[]).unwrap();
    (0..2).for_each(|n| guest.intend(cpu, page(n)));

    let mut fill = |byte, pages: usize| {
        cpu.exchange((guest.domain, page(0)), &mut vec![byte; pages * 4096], SEGMENT_TO_GUEST)
    };
    assert_eq!(fill(8, 3), Err(Error::Protected));
    assert_eq!(fill(9, 2), Ok(()));
    assert_eq!([0, 1, 2].map(|n| guest.get::<u8>(cpu, page(n))), [9, 9, 1]);
    cpu.stop(guest.domain);
    let round = cpu.recover(guest.journal(), 0, 0).unwrap();
    assert_eq!([0, 1, 2].map(|n| cpu.load(round.address + n * PAGE_SIZE).unwrap().1), [1; 3]);
}

#[test]
fn failed_commit_protects_nothing() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start_with(cpu, Create { journal_limit: 600, ..description() });
    let good: Vec<_> = (0..600).map(|n| protect(n, page(n))).collect();
    for (last, error) in [
        (protect(1 << 16, page(600)), Error::BadBlock),
        (protect(600, 1 << 30), Error::BadAddress),
        (protect(600, !0xfff), Error::BadAddress),
        (protect(600, page(600) + 2), Error::Invalid),
        (protect(600, page(600)), Error::NoMemory),
    ] {
        assert_eq!(guest.commit(cpu, &[&good[..], &[last]].concat(), &[]), Err(error));
        assert_eq!([page(0), page(599)].map(|page| guest.store(cpu, page, 1)), [EXIT_YIELD; 2]);
        assert_eq!(cpu.info(guest.domain).unwrap().journal_frames, 0);
    }
    assert_eq!(guest.commit(cpu, &good, &[]), Ok(0));
    assert_eq!(cpu.query(guest.domain, FS).unwrap().tuples, 600);
}

#[test]
fn release_and_cleanup_give_pages_and_promises_back() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    let protects: Vec<_> = (0..700).map(|n| protect(n, page(n) + n % 2 * PROTECT_COPY)).collect();
    let releases: Vec<_> = (0..700).collect();
    guest.commit(cpu, &protects, &[]).unwrap();
    guest.commit(cpu, &[], &releases).unwrap();
    assert_eq!(cpu.query(guest.domain, FS).unwrap().counters.pages_released, 700);
    assert_eq!(guest.store(cpu, page(698), 1), EXIT_YIELD);

    let spare = rig.spare_frames();
    guest.commit(cpu, &protects, &[]).unwrap();
    assert_eq!(rig.spare_frames(), (spare.0 - 700, spare.1 - 350));
    guest.log_op(cpu, LOG_OP_CLEANUP, Cleanup { fs: FS, ..Cleanup::default() }).unwrap();
    assert_eq!(rig.spare_frames(), spare);
    assert_eq!(guest.store(cpu, page(698), 2), EXIT_YIELD);
}

#[test]
fn copy_on_write_needs_nothing_from_an_empty_pool() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    let protects: Vec<_> = (0..50).map(|n| protect(n, page(n))).collect();
    guest.commit(cpu, &protects, &[]).unwrap();
    while rig.hypervisor.machine.pool.allocate().is_ok() {}

    for n in 0..50 {
        guest.intend(cpu, page(n));
        assert_eq!(guest.store(cpu, page(n), 1), EXIT_YIELD);
    }
    assert_eq!(cpu.query(guest.domain, FS).unwrap().copies, 50);
    assert_eq!(rig.spare_frames(), (0, 0));
}

#[test]
fn guarantee_holds_when_others_have_been_promised_the_whole_pool() {
    let rig = Rig::new();
    let (cpu, pool) = (&mut rig.cpu(0), rig.hypervisor.machine.pool);
    let [guest] = Guest::start(cpu);
    guest.log_op(cpu, LOG_OP_INIT, Init { guaranteed: 3, ..init(2) }).unwrap();
    pool.promise(pool.available_frames()).unwrap();

    let mut commit = |protects: &[Protect]| {
        let sets = Mprotect { fs: 2, ..guest.stage(cpu, protects, &[]) };
        guest.log_op(cpu, LOG_OP_MPROTECT, sets)
    };
    // Each needs a table, to split its large page.
    assert_eq!(commit(&[0, 512, 1024].map(|n| protect(n, page(n)))), Ok(0));
    assert_eq!(commit(&[protect(1, page(1))]), Err(Error::NoMemory));
}

#[test]
fn sets_larger_than_the_guest_do_not_take_the_last_memory() {
    let rig = Rig::new();
    let (cpu, pool) = (&mut rig.cpu(0), rig.hypervisor.machine.pool);
    let [guest] = Guest::start(cpu);
    let frames = description().memory_frames as usize;
    let (protects, releases) = (vec![protect(0, page(0)); frames + 1], vec![1; frames + 1]);
    assert_eq!(guest.commit(cpu, &protects, &releases), Ok(0));

    pool.promise(pool.available_frames()).unwrap();
    assert_eq!(guest.commit(cpu, &protects, &[]), Err(Error::NoMemory));
    assert_eq!(guest.commit(cpu, &[], &releases), Err(Error::NoMemory));
    assert_eq!(guest.commit(cpu, &protects[1..], &releases[1..]), Ok(0));
}

#[test]
fn pressure_asks_the_largest_journal_to_checkpoint() {
    let rig = Rig::new();
    let (cpu, pool) = (&mut rig.cpu(0), rig.hypervisor.machine.pool);
    let ([small], [large]) = (Guest::start(cpu), Guest::start(cpu));
    small.commit(cpu, &[protect(0, page(0))], &[]).unwrap();
    large.commit(cpu, &[protect(0, page(0)), protect(1, page(1))], &[]).unwrap();
    pool.promise(pool.available_frames()).unwrap();

    assert_eq!(small.commit(cpu, &[protect(1, page(1))], &[]), Err(Error::NoMemory));
    assert_eq!(small.commit(cpu, &[], &[]), Ok(0));
    assert_eq!(large.commit(cpu, &[], &[]), Ok(STATUS_CHECKPOINT.into()));
    assert_eq!(large.commit(cpu, &[], &[0]), Ok(0));
    assert_eq!(small.commit(cpu, &[protect(1, page(1))], &[]), Ok(0));
}
