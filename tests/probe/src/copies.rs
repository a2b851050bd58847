//! Checks the driver's copy ioctl, on a domain that never runs, where it must split its batches.

use guest_abi::Error;
use guest_abi::control::{Create, MAX_COPY_BYTES, STOP_DESTROYED};
use holdfast_driver::{Copies, Hypervisor};

const RAM: usize = 16 << 20;

pub fn check() {
    let hypervisor = Hypervisor::open().unwrap();
    let memory_frames = RAM as u64 / guest_abi::PAGE_SIZE;
    let mut create = Create { vcpus: 1, memory_frames, journal_limit: 1, ..Create::default() };
    create.name[..5].copy_from_slice(b"probe");
    let domain = hypervisor.create(create).unwrap();
    hypervisor.populate(domain).unwrap();

    let past_a_batch = MAX_COPY_BYTES as usize + 4097;
    let sizes: [&[usize]; 5] =
        [&[2], &[255, 256], &[257], &[past_a_batch], &[8, 0, 5000, 1, 70_000]];
    for (salt, sizes) in sizes.into_iter().enumerate() {
        round_trip(&hypervisor, domain, sizes, salt);
    }
    only_bad_copies_fail(&hypervisor, domain);

    hypervisor.stop(domain, STOP_DESTROYED).unwrap();
    hypervisor.destroy(domain).unwrap();
    let mut copies = Copies::default();
    copies.write(0, &[0; 4096]);
    assert!(copies.run(&hypervisor, domain).unwrap_err().is(Error::NotFound));
}

/// Writes pieces that have these sizes in turn, then reads them back both whole and in pieces.
fn round_trip(hypervisor: &Hypervisor, domain: u32, sizes: &[usize], salt: usize) {
    let mut end = 0;
    let pieces = sizes.iter().cycle().map(|size| {
        end += size;
        end - size..end
    });
    let pieces: Vec<_> = pieces.take(3000).take_while(|piece| piece.end < RAM * 2 / 3).collect();
    let len = pieces.last().unwrap().end;
    let bytes: Vec<u8> = (0..len).map(|index| (index % 251 + salt) as u8).collect();
    let (mut whole, mut pieced) = (vec![0; len], vec![0; len]);

    let base = 4095;
    let mut copies = Copies::default();
    for piece in &pieces {
        copies.write(base + piece.start as u64, &bytes[piece.clone()]);
    }
    copies.read(base, &mut whole);
    let mut rest = &mut pieced[..];
    for piece in &pieces {
        copies.read(base + piece.start as u64, rest.split_off_mut(..piece.len()).unwrap());
    }
    assert_eq!(copies.run(hypervisor, domain).unwrap(), []);
    assert!(whole == bytes && pieced == bytes, "pieces of {sizes:?} came back changed");
}

fn only_bad_copies_fail(hypervisor: &Hypervisor, domain: u32) {
    let large = vec![0xee; 2 * MAX_COPY_BYTES as usize];
    let (mut outside, mut inside) = ([7; 8], [0; 4]);
    let mut copies = Copies::default();
    copies.write(0, b"kept");
    copies.read(RAM as u64, &mut outside);
    copies.write(RAM as u64 - 4096, &large);
    // Its later batches must not wrap round to address 0.
    copies.write(u64::MAX - 4095, &large);
    copies.read(0, &mut inside);
    let failures = copies.run(hypervisor, domain).unwrap();
    assert_eq!(failures, [1, 2, 3].map(|index| (index, Error::BadAddress)));
    assert_eq!((outside, &inside), ([7; 8], b"kept"));
}
