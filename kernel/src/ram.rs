//! Access to machine memory that other CPUs and domains may be changing at the same time.

use core::arch::asm;
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::SeqCst};

/// Machine memory, as it is mapped into the hypervisor's address space.
#[derive(Clone, Copy)]
pub struct Ram {
    base: usize,
}

impl Ram {
    /// # Safety
    ///
    /// Machine address `a` must stay mapped at `base + a` for good.
    pub const unsafe fn new(base: usize) -> Self {
        Self { base }
    }

    /// Where the hypervisor sees a machine address.
    pub fn pointer(self, address: u64) -> *mut u8 {
        core::ptr::with_exposed_provenance_mut(self.base.wrapping_add(address as usize))
    }

    /// The machine address behind a pointer that came from [`Self::pointer`].
    pub fn address_of(self, pointer: *const u8) -> u64 {
        pointer.addr().wrapping_sub(self.base) as u64
    }

    /// # Safety
    ///
    /// The range must be RAM that holds none of the hypervisor's own data while the span lives.
    pub unsafe fn span<'a>(self, range: Range<u64>) -> Span<'a> {
        let len = (range.end - range.start) as usize;
        Span { start: self.pointer(range.start), len, lifetime: PhantomData }
    }
}

/// Bytes that a domain may change at any moment. No reference to them is ever made: they are
/// copied, so the compiler cannot read a value again after it has been checked.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: *mut u8,
    len: usize,
    lifetime: PhantomData<&'a ()>,
}

impl Span<'_> {
    pub fn size(self) -> usize {
        self.len
    }

    /// A part of the span. Panics if it reaches past the end.
    pub fn part(self, offset: usize, len: usize) -> Self {
        assert!(offset <= self.len && len <= self.len - offset);
        Self { start: self.start.wrapping_add(offset), len, ..self }
    }

    pub fn read(self, into: &mut [u8]) {
        assert_eq!(self.len, into.len());
        // SAFETY: both sides are valid for `len` bytes.
        unsafe { copy(self.start, into.as_mut_ptr(), self.len) }
    }

    pub fn write(self, from: &[u8]) {
        assert_eq!(self.len, from.len());
        // SAFETY: both sides are valid for `len` bytes.
        unsafe { copy(from.as_ptr(), self.start, self.len) }
    }

    /// Copies a span of the same size into this one. Where `shared` is a span of 2, 4 or 8
    /// aligned bytes, it is read or written in one access, with a full fence on either side:
    /// a virtqueue's indices depend on that.
    pub fn exchange_with(self, shared: Span<'_>, to_shared: bool) {
        assert_eq!(self.len, shared.len);
        macro_rules! atomically {
            ($atomic:ty, $integer:ty) => {{
                // SAFETY: the span is aligned, and valid for this many bytes.
                let cell = unsafe { <$atomic>::from_ptr(shared.start.cast()) };
                let mut bytes = [0; size_of::<$integer>()];
                core::sync::atomic::fence(SeqCst);
                if to_shared {
                    self.read(&mut bytes);
                    cell.store(<$integer>::from_ne_bytes(bytes), SeqCst);
                } else {
                    self.write(&cell.load(SeqCst).to_ne_bytes());
                }
            }};
        }
        match (self.len, shared.start.addr().is_multiple_of(self.len)) {
            (2, true) => atomically!(AtomicU16, u16),
            (4, true) => atomically!(AtomicU32, u32),
            (8, true) => atomically!(AtomicU64, u64),
            _ if to_shared => shared.copy_from(self),
            _ => self.copy_from(shared),
        }
    }

    /// Copies a span of the same size into this one.
    pub fn copy_from(self, from: Span<'_>) {
        assert_eq!(self.len, from.len);
        // SAFETY: both sides are valid for `len` bytes.
        unsafe { copy(from.start, self.start, self.len) }
    }

    pub fn zero(self) {
        // SAFETY: the span is valid for `len` bytes, and no reference to them exists.
        unsafe { self.start.write_bytes(0, self.len) }
    }
}

/// # Safety
///
/// Both pointers must be valid for `len` bytes.
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the instructions touch `len` bytes on each side, and no more.
    unsafe {
        asm!(
            "rep movsq", "mov ecx, {tail:e}", "rep movsb",
            tail = in(reg) len % 8,
            inout("rcx") len / 8 => _, inout("rsi") from => _, inout("rdi") to => _,
            options(nostack, preserves_flags),
        );
    }
}
