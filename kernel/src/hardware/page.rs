//! A frame of the hypervisor's own that the CPU knows by its machine address.

use crate::MachineFrame;
use crate::frames::Pool;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use guest_abi::{Error, PAGE_SIZE};
use zerocopy::FromBytes;

/// Like a `Box<T>`, but alone in its frame, and zero to begin with.
pub struct Page<T> {
    pool: &'static Pool,
    frame: MachineFrame,
    content: PhantomData<T>,
}

impl<T: FromBytes> Page<T> {
    pub fn new(pool: &'static Pool) -> Result<Self, Error> {
        const { assert!(size_of::<T>() <= PAGE_SIZE as usize) };
        Ok(Self { pool, frame: pool.allocate()?, content: PhantomData })
    }
}

impl<T> Page<T> {
    pub fn address(&self) -> u64 {
        self.frame.0 * PAGE_SIZE
    }
}

impl<T> Deref for Page<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the frame is this value's alone, and any bytes are a valid `T`.
        unsafe { &*self.pool.ram().pointer(self.address()).cast() }
    }
}

impl<T> DerefMut for Page<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as above.
        unsafe { &mut *self.pool.ram().pointer(self.address()).cast() }
    }
}

impl<T> Drop for Page<T> {
    fn drop(&mut self) {
        // SAFETY: no reference outlives `self`, and the CPU uses a page only while its owner
        // is loaded.
        unsafe { self.pool.deallocate(self.frame) }
    }
}
