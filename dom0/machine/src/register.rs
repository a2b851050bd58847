//! Moves values between device registers and the bytes of a guest's access, of 1 to 8 bytes.

/// The value that an access writes.
pub fn value(data: &[u8]) -> u64 {
    data.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Answers a read at `offset` in a bank of registers. What lies past the bank reads as zero.
pub fn read(bank: &[u8], offset: usize, data: &mut [u8]) {
    for (index, byte) in data.iter_mut().enumerate() {
        *byte = bank.get(offset + index).copied().unwrap_or(0);
    }
}

/// Stores `bytes` at `offset` in a bank of registers. What lies past the bank is dropped.
pub fn write(bank: &mut [u8], offset: usize, bytes: &[u8]) {
    for (cell, &byte) in bank.iter_mut().skip(offset).zip(bytes) {
        *cell = byte;
    }
}
