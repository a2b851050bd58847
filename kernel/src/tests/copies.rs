//! `CONTROL_COPY`.

use super::guest::{GUEST_FRAMES, Guest, page};
use super::rig::{DOM0_BUFFER, DOM0_RAM, POOL, Rig, WINDOW};
use crate::hypercall::CallerMemory;
use guest_abi::control::*;
use guest_abi::{Error, PAGE_SIZE};

fn to_guest(guest_address: u64, dom0_address: u64, len: u32) -> Segment {
    Segment { guest_address, dom0_address, len, flags: SEGMENT_TO_GUEST, error: 0 }
}

#[test]
fn copies_of_any_size_and_alignment_move_exactly_their_bytes() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    // Small pages are taken from the top down, so neighbours in the guest are none in the machine.
    let [guest] = Guest::build(cpu, Create { memory_frames: 3, ..super::guest::description() });
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), [0u8; 3 * 4096]);
    for _ in 0..200 {
        let len = if random.bool() { random.usize(0..=9) } else { random.usize(..5000) };
        let at = if random.bool() { random.usize(4088..=4096) } else { random.usize(..7000) };
        random.fill(&mut model[at..at + len]);
        guest.put(cpu, at as u64, &model[at..at + len]);
        let mut back = vec![0; len];
        cpu.exchange((guest.domain, at as u64), &mut back, 0).unwrap();
        assert_eq!(back, model[at..at + len]);
        assert_eq!(guest.get::<[u8; 3 * 4096]>(cpu, 0), model);
    }
}

#[test]
fn bad_segment_does_not_stop_the_others() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    rig.hypervisor.dom0.write(DOM0_BUFFER, &[7; 8]).unwrap();
    let mut segments = [
        to_guest(GUEST_FRAMES * PAGE_SIZE - 4, DOM0_BUFFER, 8),
        to_guest(u64::MAX, DOM0_BUFFER, 8),
        to_guest(page(0), DOM0_RAM.end - 4, 8),
        to_guest(page(0), POOL.start, 8),
        to_guest(page(0), u64::MAX, 8),
        Segment { flags: 0, ..to_guest(page(0), WINDOW.start, 8) },
        Segment { error: 99, ..to_guest(page(1), DOM0_BUFFER, 8) },
    ];
    assert_eq!(cpu.copy(guest.domain, &mut segments), Ok(6));
    assert!(segments[..6].iter().all(|segment| segment.error == Error::BadAddress as u16));
    assert_eq!((segments[6].error, guest.get(cpu, page(1))), (0, [7u8; 8]));
}

#[test]
fn batch_past_a_limit_is_refused() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let [guest] = Guest::start(cpu);
    let mut many = vec![to_guest(page(0), DOM0_BUFFER, 4096); MAX_COPY_SEGMENTS as usize];
    assert_eq!(cpu.copy(guest.domain, &mut many), Ok(0));
    many[0].len += 1;
    assert_eq!(cpu.copy(guest.domain, &mut many), Err(Error::TooMany));
    let mut empty = vec![Segment::default(); MAX_COPY_SEGMENTS as usize + 1];
    assert_eq!(cpu.copy(guest.domain, &mut empty), Err(Error::TooMany));
    let unknown_flag = Segment { flags: 2, ..Segment::default() };
    assert_eq!(cpu.copy(guest.domain, &mut [unknown_flag]), Err(Error::Invalid));
}
