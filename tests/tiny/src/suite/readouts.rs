//! dom0 reads a journal's changes and tuples out.

use guest_abi::PAGE_SIZE;
use guest_abi::control::*;
use guest_abi::journal::{LOG_OP_INIT, LOG_OP_MPROTECT};
use guest_abi::readout::{READ_CONTENT, Readout};
use guest_abi::vcpu::EXIT_CHANGE_KEPT;

use crate::dom0::Guest;
use crate::guest::fs::{DISK, Fs, rewrite};
use crate::hypercall::control;
use crate::ram::{self, page};

pub fn commit_is_repeated_until_dom0_has_taken_the_change_before_it() {
    let mut guest = Guest::start(|| {
        assert!(Fs::open(0).write_and_commit(5..6).is_ok());
        rewrite(5, 77);
    });
    let (domain, disk) = (guest.id, DISK);
    let mut watch = Watch { domain, disk, flags: WATCH_KEEP_CHANGES, largest_commit: 1000 };
    control(CONTROL_WATCH_DISK, &mut watch).unwrap();
    let read = |mut readout: Readout| {
        assert_eq!(control(CONTROL_READ_JOURNAL, &mut readout), Ok(0));
        readout
    };
    let asked = Readout { domain, disk, ..Readout::default() };

    // The first exit is the opening's, and the others are of the commit that waits for it.
    for _ in 0..3 {
        assert_eq!(guest.expect(EXIT_CHANGE_KEPT).data, disk.into());
        assert_eq!((read(asked).change.operation.into(), read(asked).tuples), (LOG_OP_INIT, 0));
    }
    read(Readout { take: read(asked).change.number, ..asked });
    guest.expect(EXIT_CHANGE_KEPT);
    guest.finish_and_crash();

    let (guest_address, len) = (5 * PAGE_SIZE, PAGE_SIZE as u32);
    let mut segment =
        Segment { guest_address, dom0_address: page(0), len, flags: READ_CONTENT, error: 0 };
    let change = read(Readout { count: 1, segments: &raw mut segment as u64, ..asked }).change;
    assert_eq!((change.operation.into(), change.protect_count), (LOG_OP_MPROTECT, 1));
    assert_eq!((ram::pattern(page(0)), guest.info().counters.commits), (Some(5), 1));
}
