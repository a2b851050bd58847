//! A split virtqueue (virtio 1.2, section 2.7), read and written by batched copies.
//!
//! One batch fetches every new request, and one completes any number of them. Chains are
//! walked in a private copy of the descriptor table, so the guest cannot change what was checked.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use virtio_bindings::virtio_ring::*;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::Segment;
use crate::error::Ended;
use crate::guest::{Guest, MAX_SEGMENT};
use crate::pci::Msix;

// Both rings start with flags and an index. An event index follows their entries.
const RING_INDEX: u64 = 2;
const RING_ENTRIES: u64 = 4;

/// No guest-physical address is this high, and sums of such addresses do not overflow.
const ADDRESS_LIMIT: u64 = 1 << 52;

pub enum QueueError {
    Ended,
    /// The driver broke the rules in this way.
    Broken(&'static str),
}

impl From<Ended> for QueueError {
    fn from(_: Ended) -> Self {
        Self::Ended
    }
}

/// A queue as the driver describes it.
#[derive(Clone, Copy)]
pub struct Setup {
    pub size: u16,
    pub vector: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
}

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Descriptor {
    address: u64,
    len: u32,
    flags: u16,
    next: u16,
}

/// An entry of the used ring.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
pub struct Used {
    head: u32,
    written: u32,
}

/// One request: bytes for the device to read, then room for it to write.
pub struct Chain {
    head: u16,
    pub readable: Buffers,
    pub writable: Buffers,
}

impl Chain {
    /// The entry that returns this chain, with `written` bytes in it.
    pub fn used(&self, written: usize) -> Used {
        Used { head: self.head.into(), written: written as u32 }
    }
}

/// Pieces of a guest's memory that together make one run of bytes.
#[derive(Default)]
pub struct Buffers {
    pieces: Vec<Range<u64>>,
    len: usize,
}

impl Buffers {
    pub fn len(&self) -> usize {
        self.len
    }

    fn push(&mut self, address: u64, len: u32) {
        let end = address + u64::from(len);
        match self.pieces.last_mut() {
            Some(last) if last.end == address => last.end = end,
            _ => self.pieces.push(address..end),
        }
        self.len += len as usize;
    }

    /// The addresses and sizes of the segments that hold `len` bytes from `offset` on.
    fn locate(&self, mut offset: usize, mut len: usize) -> impl Iterator<Item = (u64, usize)> {
        self.pieces.iter().flat_map(move |piece| {
            let size = (piece.end - piece.start) as usize;
            let skipped = offset.min(size);
            let taken = len.min(size - skipped);
            (offset, len) = (offset - skipped, len - taken);
            let start = piece.start + skipped as u64;
            let steps = (0..taken).step_by(MAX_SEGMENT);
            steps.map(move |done| (start + done as u64, MAX_SEGMENT.min(taken - done)))
        })
    }

    /// Adds the segments that fill `bytes` from `offset` on.
    pub fn read<'a>(&self, offset: usize, mut bytes: &'a mut [u8], batch: &mut Vec<Segment<'a>>) {
        for (address, size) in self.locate(offset, bytes.len()) {
            let (part, rest) = bytes.split_at_mut(size);
            batch.push(Segment::read(address, part));
            bytes = rest;
        }
    }

    /// Adds the segments that store `bytes` from `offset` on.
    pub fn write<'a>(&self, offset: usize, mut bytes: &'a [u8], batch: &mut Vec<Segment<'a>>) {
        for (address, size) in self.locate(offset, bytes.len()) {
            let (part, rest) = bytes.split_at(size);
            batch.push(Segment::write(address, part));
            bytes = rest;
        }
    }
}

pub struct Queue {
    guest: Arc<Guest>,
    msix: Arc<Msix>,
    setup: Setup,
    event_index: bool,
    next_available: u16,
    next_used: u16,
    ring: Vec<u16>,
    table: Vec<Descriptor>,
    /// Chains that are fetched, and not yet taken by the device.
    waiting: VecDeque<Chain>,
    identity: Arc<()>,
}

impl Queue {
    pub fn new(
        guest: Arc<Guest>,
        msix: Arc<Msix>,
        setup: Setup,
        max_size: u16,
        event_index: bool,
    ) -> Result<Self, &'static str> {
        if !setup.size.is_power_of_two() || setup.size > max_size {
            return Err("its size is not a power of two, or is more than was offered");
        }
        let parts = [(setup.descriptors, 16), (setup.available, 2), (setup.used, 4)];
        if parts.iter().any(|&(at, alignment)| at % alignment != 0 || at >= ADDRESS_LIMIT) {
            return Err("a ring is misaligned, or outside RAM");
        }
        Ok(Self {
            guest,
            msix,
            setup,
            event_index,
            next_available: 0,
            next_used: 0,
            ring: vec![0; setup.size.into()],
            table: vec![Descriptor::new_zeroed(); setup.size.into()],
            waiting: VecDeque::new(),
            identity: Arc::default(),
        })
    }

    /// Tells it, by [`Arc::ptr_eq`], from a queue that takes its place after a reset.
    pub fn identity(&self) -> &Arc<()> {
        &self.identity
    }

    /// The chains for the device to take, fetched from the guest if none is left from before.
    pub fn chains(&mut self) -> Result<&mut VecDeque<Chain>, QueueError> {
        if self.waiting.is_empty() {
            self.fetch()?;
        }
        Ok(&mut self.waiting)
    }

    fn fetch(&mut self) -> Result<(), QueueError> {
        let Setup { size, descriptors, available, .. } = self.setup;
        let mut end = 0u16;
        // The index comes first: what it covers was complete before the rest is read.
        let mut batch = [
            Segment::read(available + RING_INDEX, end.as_mut_bytes()),
            Segment::read(available + RING_ENTRIES, self.ring.as_mut_bytes()),
            Segment::read(descriptors, self.table.as_mut_bytes()),
        ];
        self.guest.copy(&mut batch)?;
        check_rings(&batch)?;
        // No two chains in flight share a descriptor. That bounds the walk, loops included.
        let mut unvisited = size;
        while self.next_available != end {
            let head = self.ring[usize::from(self.next_available % size)];
            self.waiting.push_back(self.walk(head, &mut unvisited).map_err(QueueError::Broken)?);
            self.next_available = self.next_available.wrapping_add(1);
        }
        Ok(())
    }

    fn walk(&self, head: u16, unvisited: &mut u16) -> Result<Chain, &'static str> {
        let mut chain = Chain { head, readable: Buffers::default(), writable: Buffers::default() };
        let mut index = head;
        loop {
            *unvisited = unvisited.checked_sub(1).ok_or("a descriptor is used twice")?;
            let descriptor = self.table.get(usize::from(index)).ok_or("no such descriptor")?;
            let has = |flag| u32::from(descriptor.flags) & flag != 0;
            if has(VRING_DESC_F_INDIRECT) {
                return Err("indirect descriptors were not offered");
            }
            let address = descriptor.address.min(ADDRESS_LIMIT);
            if has(VRING_DESC_F_WRITE) {
                chain.writable.push(address, descriptor.len);
            } else if chain.writable.pieces.is_empty() {
                chain.readable.push(address, descriptor.len);
            } else {
                return Err("a readable buffer follows a writable one");
            }
            if !has(VRING_DESC_F_NEXT) {
                return Ok(chain);
            }
            index = descriptor.next;
        }
    }

    /// Carries out `replies`, returns the chains in `used`, and interrupts the driver if it asked
    /// for that. The driver may send no notice of other chains, so this says if there are any.
    pub fn complete(
        &mut self,
        replies: Vec<Segment<'_>>,
        used: &[Used],
    ) -> Result<bool, QueueError> {
        let Setup { size, available, used: used_ring, .. } = self.setup;
        let before = self.next_used;
        self.next_used = before.wrapping_add(used.len() as u16);
        let entry = |slot: u16| used_ring + RING_ENTRIES + 8 * u64::from(slot);
        let (mut wish, mut end) = (0u16, 0u16);

        let mut batch = replies;
        let slot = before % size;
        let (straight, wrapped) = used.split_at(used.len().min(usize::from(size - slot)));
        for (slot, entries) in [(slot, straight), (0, wrapped)] {
            if !entries.is_empty() {
                batch.push(Segment::write(entry(slot), entries.as_bytes()));
            }
        }
        batch.push(Segment::write(used_ring + RING_INDEX, self.next_used.as_bytes()));
        // Until the device runs out of chains, the stale event index spares the driver its exits.
        if self.event_index && self.waiting.is_empty() {
            batch.push(Segment::write(entry(size), self.next_available.as_bytes()));
        }
        // These reads follow the writes, so the driver sees ours or we see its (section 2.7.7).
        let used_event = available + RING_ENTRIES + 2 * u64::from(size);
        let wish_address = if self.event_index { used_event } else { available };
        batch.push(Segment::read(wish_address, wish.as_mut_bytes()));
        batch.push(Segment::read(available + RING_INDEX, end.as_mut_bytes()));
        self.guest.copy(&mut batch)?;
        check_rings(&batch)?;

        let interrupt = if self.event_index {
            usize::from(wish.wrapping_sub(before)) < used.len()
        } else {
            !used.is_empty() && u32::from(wish) & VRING_AVAIL_F_NO_INTERRUPT == 0
        };
        if interrupt {
            self.msix.signal(self.setup.vector);
        }
        Ok(!self.waiting.is_empty() || end != self.next_available)
    }
}

fn check_rings(batch: &[Segment<'_>]) -> Result<(), QueueError> {
    if batch.iter().any(|segment| segment.error.is_some()) {
        return Err(QueueError::Broken("a ring or a reply is outside RAM, or in a protected page"));
    }
    Ok(())
}
