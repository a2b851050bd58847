//! Commits, copy-on-write and wild writes.

use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use guest_abi::control::*;
use guest_abi::journal::Counters;
use guest_abi::vcpu::EXIT_WILD_WRITE;
use guest_abi::{Error, PAGE_SIZE};

use crate::cpu::apic;
use crate::cpu::traps::{self, GENERAL_PROTECTION, try_write};
use crate::dom0::{Guest, description};
use crate::guest::fs::{BLOCKS, Fs, by_copy, in_place, rewrite, with_intent};
use crate::guest::{pause, report, second_vcpu};
use crate::ram::{self, page};

pub fn commit_protects_in_place_and_spares_the_neighbours() {
    let mut guest = Guest::start(|| {
        let fs = Fs::open(0);
        assert_eq!(fs.write_and_commit(5..7), Ok(0));
        assert_eq!(ram::pattern(page(5)), Some(5));
        ram::fill(page(4), 40);
        ram::fill(page(7), 70);
        assert_eq!(fs.size(), (2, 0));
    });
    guest.finish_and_crash();
    assert_eq!(
        guest.info().counters,
        Counters { commits: 1, pages_protected: 2, ..Counters::default() }
    );
    guest.journal(0).replay(&[(5, 5), (6, 6)]);
}

pub fn write_with_intent_moves_the_committed_content_aside() {
    let mut guest = Guest::start(|| {
        let fs = Fs::open(0);
        fs.write_and_commit(0..2).unwrap();
        rewrite(1, 77);
        assert_eq!((ram::pattern(page(1)), fs.size()), (Some(77), (2, 1)));
        ram::fill(page(1), 78);
    });
    guest.finish_and_crash();
    assert_eq!(guest.info().counters.cow_faults, 1);
    guest.journal(0).replay(&[(0, 0), (1, 1)]);
}

pub fn next_commit_frees_the_copy_and_protects_again() {
    let mut guest = Guest::start(|| {
        let fs = Fs::open(0);
        for pattern in 1..=20 {
            rewrite(0, pattern);
            fs.commit([in_place(9, 0)], []).unwrap();
            assert_eq!(fs.size(), (1, 0));
        }
        rewrite(0, 21);
    });
    guest.finish_and_crash();
    assert_eq!(guest.info().counters.cow_faults, 20);
    guest.journal(0).replay(&[(9, 20)]);
}

pub fn one_store_across_two_committed_pages_copies_both() {
    let mut guest = Guest::start(|| {
        Fs::open(0).write_and_commit(0..2).unwrap();
        with_intent(0..2, || try_write(page(1) - 4, u64::MAX).unwrap());
        assert_eq!((ram::read(page(1) - 8) >> 32, ram::read(page(1))), (0xffff_ffff, 0xffff_ffff));
    });
    guest.finish_and_crash();
    guest.journal(0).replay(&[(0, 0), (1, 1)]);
}

pub fn interrupt_whose_delivery_needs_a_copy_is_not_lost() {
    const VECTOR: u8 = 0x40;
    let mut guest = Guest::start(|| {
        Fs::open(0).write_and_commit(0..1).unwrap();
        apic::write(apic::SELF_IPI, VECTOR.into());
        // SAFETY: the committed page serves as the stack only while the interrupt is taken.
        with_intent(0..1, || unsafe {
            asm!("xchg rsp, {0}", "sti", "nop", "nop", "cli", "mov rsp, {0}", inout(reg) page(1) => _);
        });
        assert_eq!((traps::taken(VECTOR), Fs(0).size()), (1, (1, 1)));
    });
    guest.finish_and_crash();
    guest.journal(0).replay(&[(0, 0)]);
}

pub fn page_committed_by_copy_stays_writable() {
    let mut guest = Guest::start(|| {
        ram::fill(page(0), 1);
        Fs::open(0).commit([by_copy(3, 0)], []).unwrap();
        ram::fill(page(0), 2);
    });
    guest.finish_and_crash();
    assert_eq!(
        guest.info().counters,
        Counters { commits: 1, pages_copied: 1, ..Counters::default() }
    );
    guest.journal(0).replay(&[(3, 1)]);
}

pub fn release_and_cleanup_make_pages_writable() {
    let mut guest = Guest::start(|| {
        let (kept, ended) = (Fs::open(0), Fs::open(1));
        kept.write_and_commit(0..3).unwrap();
        ended.write_and_commit(3..5).unwrap();
        kept.commit([], [0, 2, 100]).unwrap();
        ended.cleanup(0).unwrap();
        [0, 2, 3, 4].into_iter().for_each(|n| ram::fill(page(n), 99));
        assert_eq!(ended.query(), Err(Error::NotFound));
    });
    guest.finish_and_crash();
    assert_eq!((guest.info().journals, guest.info().counters.cow_faults), (1, 0));
    guest.journal(0).replay(&[(1, 1)]);
}

pub fn failed_commit_changes_nothing() {
    let mut guest = Guest::start(|| {
        let fs = Fs::open(0);
        fs.write_and_commit(0..2).unwrap();
        let before = fs.query();
        for (last, error) in [
            (in_place(BLOCKS, 4), Error::BadBlock),
            (in_place(4, Guest::PAGES), Error::BadAddress),
            (by_copy(4, Guest::PAGES), Error::BadAddress),
        ] {
            assert_eq!(fs.commit([in_place(1, 2), in_place(3, 3), last], [0]), Err(error));
            assert_eq!(fs.query(), before);
            (2..5).for_each(|n| ram::fill(page(n), 99));
        }
        rewrite(0, 99);
    });
    guest.finish_and_crash();
    guest.journal(0).replay(&[(0, 0), (1, 1)]);
}

/// Writes to block 33 of journal 4 with no intent, and reports the instruction's address.
fn write_wildly() -> Result<(), traps::Exception> {
    ram::fill(page(2), 1);
    Fs::open(4).commit([in_place(33, 2)], []).unwrap();
    let result = try_write(page(2) + 0x128, 0xbad);
    report(traps::PROBED.load(SeqCst) as u32);
    result
}

fn check_wild_write(mut guest: Guest) {
    guest.expect(EXIT_WILD_WRITE);
    let rip = guest.run_to_pause();
    guest.finish_and_crash();
    let info = guest.info();
    assert_eq!(info.counters.wild_writes, 1);
    let expected = WildWrite { rip, address: page(2) + 0x128, block: 33, fs: 4, vcpu: 0 };
    assert_eq!(info.wild_writes[0], expected);
    guest.journal(4).replay(&[(33, 1)]);
}

pub fn wild_write_is_denied_and_recorded() {
    check_wild_write(Guest::start(|| {
        assert_eq!(write_wildly(), Err(GENERAL_PROTECTION));
        assert_eq!(ram::pattern(page(2)), Some(1));
    }));
}

pub fn logged_wild_write_goes_on_and_spares_the_journal() {
    let create = Create { flags: CREATE_LOG_WILD_WRITES, ..description(Guest::PAGES) };
    check_wild_write(Guest::start_as(create, || {
        assert_eq!(write_wildly(), Ok(()));
        assert_eq!(ram::read(page(2) + 0x128), 0xbad);
    }));
}

pub fn latest_wild_writes_are_kept() {
    const WRITES: u64 = WILD_WRITES_KEPT as u64 + 3;
    let mut guest = Guest::start(|| {
        Fs::open(0).write_and_commit(0..WRITES).unwrap();
        (0..WRITES).for_each(|n| assert_eq!(try_write(page(n), 0), Err(GENERAL_PROTECTION)));
    });
    (0..WRITES).for_each(|_| _ = guest.expect(EXIT_WILD_WRITE));
    guest.finish();
    let kept = guest.info().wild_writes;
    assert!((3..WRITES).all(|n| kept[n as usize % kept.len()].block == n));
}

pub fn commit_binds_the_other_vcpu_too() {
    let mut guest = Guest::start_as(Create { vcpus: 2, ..description(Guest::PAGES) }, || {
        second_vcpu::start(|| {
            while try_write(page(0), ram::read(page(0)) + 1).is_ok() {}
            ram::write(page(1), 1);
        });
        while ram::read(page(0)) == 0 {}
        Fs::open(0).commit([in_place(0, 0)], []).unwrap();
        let committed = ram::read(page(0));
        while ram::read(page(1)) == 0 {}
        assert_eq!(ram::read(page(0)), committed);
    });
    assert_eq!(guest.expect(EXIT_WILD_WRITE).vcpu, 1);
    guest.finish();
    assert_eq!(guest.info().wild_writes[0].vcpu, 1);
}

pub fn dom0_copies_into_a_protected_page_only_with_intent() {
    let mut guest = Guest::start(|| {
        Fs::open(0).write_and_commit(1..3).unwrap();
        with_intent(2..3, pause);
        assert_eq!(ram::pattern(page(2)), Some(50));
    });
    guest.run_to_pause();
    ram::fill(page(0), 50);
    let segment = |guest_address, len| Segment {
        guest_address,
        dom0_address: page(0),
        len,
        flags: SEGMENT_TO_GUEST,
        error: 0,
    };
    let mut segments = [
        segment(page(1), 4096),
        segment(page(1) + 8, 8),
        segment(page(1) - 8, 9),
        segment(page(2), 4096),
    ];
    assert_eq!(guest.copy(&mut segments), Ok(3));
    let protected = Error::Protected as u16;
    assert_eq!(segments.map(|segment| segment.error), [protected, protected, protected, 0]);

    guest.copy_out(page(1), page(0), PAGE_SIZE).unwrap();
    assert_eq!(ram::pattern(page(0)), Some(1));
    guest.finish_and_crash();
    guest.journal(0).replay(&[(1, 1), (2, 2)]);
}
