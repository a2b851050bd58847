//! `CONTROL_COPY`: the only way in which dom0 reads or writes a guest's memory.

use super::{CallerMemory, check};
use crate::GuestFrame;
use crate::dom0::Dom0;
use crate::domain::Memory;
use crate::guest::frames::GuestFrames;
use crate::guest::ram::GuestRam;
use crate::guest::signals::Signals;
use crate::hypervisor::Hypervisor;
use guest_abi::control::{CopyBatch, MAX_COPY_BYTES, MAX_COPY_SEGMENTS, SEGMENT_TO_GUEST, Segment};
use guest_abi::{Error, PAGE_SIZE};
use zerocopy::IntoBytes;

/// Returns how many segments failed.
pub fn copy(hypervisor: &Hypervisor, batch: &CopyBatch) -> Result<u64, Error> {
    let dom0 = &hypervisor.dom0;
    let domain = hypervisor.domains.get(batch.domain)?;
    let mut memory = domain.memory.lock();
    memory.check_running()?;
    for_each_segment(dom0, batch, &[0, SEGMENT_TO_GUEST], |segment| {
        match copy_segment(dom0, &memory.ram, segment) {
            Err(Error::Protected) => {
                admit_device(&mut memory, &domain.signals, segment);
                copy_segment(dom0, &memory.ram, segment)
            }
            copied => copied,
        }
    })
}

/// Checks each segment, has `copy` carry it out, and gives dom0 its error. Returns how many failed.
pub fn for_each_segment(
    dom0: &Dom0,
    batch: &CopyBatch,
    known_flags: &[u16],
    mut copy: impl FnMut(&Segment) -> Result<(), Error>,
) -> Result<u64, Error> {
    if batch.count > MAX_COPY_SEGMENTS {
        return Err(Error::TooMany);
    }
    let size = size_of::<Segment>();
    dom0.span(batch.segments, batch.count as usize * size)?;
    let (mut failed, mut bytes_left) = (0, MAX_COPY_BYTES);
    for address in (batch.segments..).step_by(size).take(batch.count as usize) {
        let mut segment: Segment = dom0.read_value(address)?;
        check(known_flags.contains(&segment.flags))?;
        bytes_left = bytes_left.checked_sub(segment.len).ok_or(Error::TooMany)?;
        let error = copy(&segment).map_or_else(|error| error as u16, |()| 0);
        failed += u64::from(error != 0);
        if segment.error != error {
            segment.error = error;
            dom0.write(address, segment.as_bytes())?;
        }
    }
    Ok(failed)
}

/// Moves the committed content out of those of a segment's pages that the guest means to write.
/// A direct read into a mapped file is such a write.
fn admit_device(memory: &mut Memory, signals: &Signals, segment: &Segment) {
    // The segment has reached a page of RAM, so its end cannot overflow.
    let end = segment.guest_address + u64::from(segment.len);
    let mut frames = GuestFrames::new(&mut memory.ram, signals);
    for page in segment.guest_address / PAGE_SIZE..end.div_ceil(PAGE_SIZE) {
        memory.journals.admit_device(&mut frames, GuestFrame(page));
    }
}

fn copy_segment(dom0: &Dom0, guest: &GuestRam, segment: &Segment) -> Result<(), Error> {
    let buffer = dom0.span(segment.dom0_address, segment.len as usize)?;
    let to_guest = segment.flags == SEGMENT_TO_GUEST;
    guest.visit(segment.guest_address, buffer.size(), to_guest, |offset, part| {
        buffer.part(offset, part.size()).exchange_with(part, to_guest);
    })
}
