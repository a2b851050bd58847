//! A guest's commits and exits wait for no lock that another guest, or a recovery, can hold.

use super::fake_ram::{FakeRam, MIB};
use super::fake_vendor::wait_for;
use super::guest::{Guest, page, protect};
use super::rig::Rig;
use crate::hardware::heap::Heap;
use crate::log_ring::LOG;
use crate::ranges::RangeSet;
use crate::vendor::Exit;
use core::alloc::{GlobalAlloc, Layout};
use guest_abi::Error;
use guest_abi::control::{CONTROL_CREATE, Create};
use guest_abi::journal::STATUS_CHECKPOINT;
use guest_abi::vcpu::{EXIT_WILD_WRITE, EXIT_YIELD};
use std::thread;

#[test]
fn guest_goes_on_while_the_locks_of_a_recovery_and_of_its_neighbour_are_held() {
    let rig = Rig::new();
    let (cpu, hypervisor) = (&mut rig.cpu(0), &rig.hypervisor);
    let ([guest], [neighbour]) = (Guest::start(cpu), Guest::start(cpu));
    neighbour.commit(cpu, &[0, 1, 2].map(|n| protect(n, page(n))), &[]).unwrap();
    let (pool, other) =
        (hypervisor.machine.pool, hypervisor.domains.get(neighbour.domain).unwrap());

    thread::scope(|threads| {
        let _held = (other.memory.lock(), hypervisor.dom0.window.lock(), LOG.lock());
        let work = threads.spawn(|| {
            guest.commit(cpu, &[protect(0, page(0))], &[]).unwrap();
            assert_eq!(guest.store(cpu, page(0), 1), EXIT_WILD_WRITE);
            guest.intend(cpu, page(0));
            assert_eq!(guest.store(cpu, page(0), 1), EXIT_YIELD);
            guest.trap(cpu, Exit::Cpuid);
            guest.write_msr(cpu, 0x830, 0x41);
            pool.promise(pool.available_frames()).unwrap();
            assert_eq!(guest.commit(cpu, &[protect(1, page(1))], &[]), Err(Error::NoMemory));
        });
        wait_for("the guest", || work.is_finished());
    });
    assert_eq!(neighbour.commit(cpu, &[], &[]), Ok(STATUS_CHECKPOINT.into()));
}

#[test]
fn guest_that_is_refused_its_memory_has_every_journal_asked_to_checkpoint() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let ([small], [large], [empty]) = (Guest::start(cpu), Guest::start(cpu), Guest::start(cpu));
    small.commit(cpu, &[protect(0, page(0))], &[]).unwrap();
    large.commit(cpu, &[protect(0, page(0)), protect(1, page(1))], &[]).unwrap();

    let create = Create { vcpus: 1, memory_frames: u64::MAX, ..Create::default() };
    assert_eq!(cpu.control(CONTROL_CREATE, create), Err(Error::NoMemory));
    let statuses = [small, large, empty].map(|guest| guest.commit(cpu, &[], &[]).unwrap());
    assert_eq!(statuses, [STATUS_CHECKPOINT, STATUS_CHECKPOINT, 0].map(u64::from));
}

/// This one has no fixed part, so whatever it hands out has not passed that part's lock.
#[test]
fn heap_serves_journals_from_the_pool() {
    let ram = FakeRam::new();
    let pool = ram.pool(&RangeSet::from_iter(core::iter::once(MIB..9 * MIB)), 0..0);
    let (heap, available) = (&Heap::empty(), pool.available_frames());
    heap.use_pool(pool);
    let sizes = [8, 4096, 4097, 32 << 10, 100, 256 << 10, 12_000];
    let layouts = sizes.map(|size| Layout::from_size_align(size, 8).unwrap());
    // SAFETY: no size is zero, and each block is used within its size and freed once.
    unsafe {
        let blocks = layouts.map(|layout| (heap.alloc(layout), layout));
        for (fill, (block, layout)) in (1..).zip(blocks) {
            assert!(!block.is_null(), "{layout:?}");
            block.write_bytes(fill, layout.size());
        }
        for (fill, (block, layout)) in (1..).zip(blocks) {
            assert!(core::slice::from_raw_parts(block, layout.size()).iter().all(|&it| it == fill));
            heap.dealloc(block, layout);
        }
    }
    assert_eq!(pool.available_frames(), available);
}
