//! Aims disk reads at committed pages, and commits pages while a read is on its way to them.

use guest_abi::PAGE_SIZE;

use super::ledger::BLOCKS;
use super::memory::new_pattern;
use super::{JUNK, LEDGER_DISK, Rogue, SCRATCH_DISK, count};
use crate::guest::fs::{in_place, with_intent};
use crate::guest::virtio::Disk;
use crate::ram::{self, page};

pub fn read_into_protected_pages(rogue: &mut Rogue, effort: u32) {
    let mut disk = Disk::open((SCRATCH_DISK - LEDGER_DISK) as u8);
    let on_disk = new_pattern(&mut rogue.random);
    ram::fill(JUNK, on_disk);
    assert!(disk.request(Disk::WRITE, 0, JUNK, PAGE_SIZE));

    let (mut refused, mut overtaken) = (0, 0);
    for _ in 0..16 * effort {
        let n = rogue.random.u64(..BLOCKS);
        let is_as_committed =
            |rogue: &Rogue| ram::pattern(page(n)) == Some(rogue.ledger.pattern(n));
        // The read may start in the page before.
        let (address, len) =
            (page(n) + rogue.random.u64(..PAGE_SIZE), rogue.random.u64(1..64) * 512);
        let address = if n > 0 && rogue.random.bool() { address - len + 1 } else { address };
        assert!(!disk.request(Disk::READ, 0, address.max(page(0)), len), "at {address:#x}");
        assert!(is_as_committed(rogue));
        refused += 1;

        // With intent it lands.
        with_intent(n..n + 1, || assert!(disk.request(Disk::READ, 0, page(n), PAGE_SIZE)));
        assert_eq!(ram::pattern(page(n)), Some(on_disk));

        rogue.ledger.commit([].into_iter(), &[n]);
        ram::fill(page(n), new_pattern(&mut rogue.random));
        disk.submit(Disk::READ, 0, page(n), PAGE_SIZE);
        (0..rogue.pick(&[0, 0, 100, 1000])).for_each(|_| core::hint::spin_loop());
        rogue.ledger.commit([in_place(n, n)].into_iter(), &[]);
        let read = disk.finish();
        assert!(is_as_committed(rogue) && read == (rogue.ledger.pattern(n) == on_disk));
        overtaken += u64::from(!read);
    }
    count("disk reads aimed at protected pages", refused);
    count("disk reads that a commit overtook", overtaken);
}
