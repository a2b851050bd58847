//! From a boot loader's hand-over to dom0's first instruction.
//!
//! This library decides and the binary beside it acts, so the decisions run in host tests.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod acpi;
mod bzimage;
mod error;
pub mod firmware_area;
pub mod handover;
pub mod loader;
pub mod memory_plan;
mod multiboot1;
mod multiboot2;
pub mod options;
mod pvh;

pub use error::BootError;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// Physical memory during boot, when only one CPU runs.
pub trait BootMemory {
    fn bytes(&self, address: u64, len: usize) -> &[u8];

    fn bytes_mut(&mut self, address: u64, len: usize) -> &mut [u8];

    /// The two places may overlap.
    fn copy(&mut self, from: core::ops::Range<u64>, to: u64);

    fn read<T: zerocopy::FromBytes>(&self, address: u64) -> T {
        T::read_from_bytes(self.bytes(address, size_of::<T>())).expect("the size is right")
    }

    fn write<T: zerocopy::IntoBytes + zerocopy::Immutable + ?Sized>(&mut self, to: u64, value: &T) {
        self.bytes_mut(to, size_of_val(value)).copy_from_slice(value.as_bytes());
    }
}
