//! A vector made of page-sized chunks.
//!
//! The hypervisor serves such allocations from its pool of frames, so a large journal needs no
//! large piece of heap, and grows and shrinks without moving its elements.

use alloc::{boxed::Box, vec::Vec};
use core::ops::{Index, IndexMut, Range};

use crate::Error;

/// How many `T`s fit in a chunk.
pub const fn per_page<T>() -> usize {
    guest_abi::PAGE_SIZE as usize / size_of::<T>()
}

/// A vector whose growth can fail. `N` is `per_page::<T>()`.
#[derive(Clone, Default)]
pub struct Chunks<T, const N: usize> {
    chunks: Vec<Box<[T; N]>>,
    len: usize,
}

impl<T: Copy + Default, const N: usize> Chunks<T, N> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, index: usize) -> Option<&T> {
        (index < self.len).then(|| &self[index])
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks.iter().flat_map(|chunk| chunk.iter()).take(self.len)
    }

    pub fn push(&mut self, value: T) -> Result<(), Error> {
        let index = self.len;
        if index == self.chunks.len() * N {
            self.add_chunk()?;
        }
        self.len += 1;
        self[index] = value;
        Ok(())
    }

    #[cold]
    fn add_chunk(&mut self) -> Result<(), Error> {
        self.chunks.try_reserve(1).map_err(|_| Error::NoMemory)?;
        let mut chunk = Vec::new();
        chunk.try_reserve_exact(N).map_err(|_| Error::NoMemory)?;
        chunk.resize(N, T::default());
        self.chunks.push(chunk.try_into().map_err(|_| Error::NoMemory)?);
        Ok(())
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        (self[a], self[b]) = (self[b], self[a]);
    }

    /// The elements in `range`, if they all lie in one chunk.
    pub fn slice_mut(&mut self, range: Range<usize>) -> Option<&mut [T]> {
        debug_assert!(range.end <= self.len);
        let start = range.start % N;
        self.chunks.get_mut(range.start / N)?.get_mut(start..start + range.len())
    }

    /// Drops the elements from `len` on, and keeps their memory.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Frees the chunks that hold no element, except that the first `keep` chunks stay.
    pub fn trim(&mut self, keep: usize) {
        self.chunks.truncate(self.len.div_ceil(N).max(keep));
        // `Vec::shrink_to` would abort if it found no memory for the smaller directory.
        let mut smaller = Vec::new();
        if self.chunks.capacity() > 4 * self.chunks.len().max(1)
            && smaller.try_reserve_exact(self.chunks.len()).is_ok()
        {
            smaller.append(&mut self.chunks);
            self.chunks = smaller;
        }
    }
}

impl<T, const N: usize> Index<usize> for Chunks<T, N> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        debug_assert!(index < self.len);
        &self.chunks[index / N][index % N]
    }
}

impl<T, const N: usize> IndexMut<usize> for Chunks<T, N> {
    fn index_mut(&mut self, index: usize) -> &mut T {
        debug_assert!(index < self.len);
        &mut self.chunks[index / N][index % N]
    }
}
