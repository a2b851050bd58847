//! Buffers for copies to and from the hypervisor.

use guest_abi::PAGE_SIZE;

/// `len` bytes of `buffer` that start a page, so that a guest's page is one piece on our side too.
pub fn page_aligned(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    const PAGE: usize = PAGE_SIZE as usize;
    if buffer.len() < len + PAGE {
        *buffer = vec![0; len.next_power_of_two() + PAGE];
    }
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE;
    &mut buffer[start..start + len]
}
