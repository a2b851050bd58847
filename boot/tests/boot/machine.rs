//! A PC as its boot loader leaves it.

use std::ops::Range;

use holdfast_boot::BootMemory;
use holdfast_boot::handover::{Handover, Region};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
/// Where the hypervisor lies.
pub const IMAGE: Range<u64> = 2 * MIB..3 * MIB;
/// The end of the RAM below 1 MiB.
pub const LOW_END: u64 = 0x9_fc00;

/// Physical memory from address 0. An access past its end panics.
pub struct Memory(Vec<u8>);

impl Memory {
    pub fn new(bytes: u64) -> Self {
        Self(vec![0; bytes as usize])
    }

    /// Returns where the bytes now lie.
    pub fn place(&mut self, address: u64, bytes: &[u8]) -> Range<u64> {
        self.write(address, bytes);
        address..address + bytes.len() as u64
    }
}

impl BootMemory for Memory {
    fn bytes(&self, address: u64, len: usize) -> &[u8] {
        &self.0[address as usize..][..len]
    }

    fn bytes_mut(&mut self, address: u64, len: usize) -> &mut [u8] {
        &mut self.0[address as usize..][..len]
    }

    fn copy(&mut self, from: Range<u64>, to: u64) {
        self.0.copy_within(from.start as usize..from.end as usize, to as usize);
    }
}

pub fn ram(range: Range<u64>) -> Region {
    Region::new(range, Region::RAM)
}

pub fn reserved(range: Range<u64>) -> Region {
    Region::new(range, Region::RESERVED)
}

/// A BIOS's map. What does not fit below 3 GiB goes on from 4 GiB.
pub fn pc(bytes: u64) -> Handover {
    let mut map = vec![ram(0..LOW_END), reserved(LOW_END..MIB), ram(MIB..bytes.min(3 * GIB))];
    map.extend((bytes > 3 * GIB).then(|| ram(4 * GIB..bytes + GIB)));
    Handover { memory_map: map.into_iter().collect(), ..Handover::default() }
}
