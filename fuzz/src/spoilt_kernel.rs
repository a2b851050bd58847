//! A kernel's file, of any kind that a loader knows, with faults in its headers.

use holdfast_machine_rig::kernels::{bzimage, elf, header_1, header_2, multiboot_elf};

use crate::input::Input;

pub fn spoilt_kernel(input: &mut Input) -> Vec<u8> {
    const MIB: u32 = 1 << 20;
    const HAS_ADDRESSES: u32 = 1 << 16;
    let code = [0xf4; 64];
    let (mut file, headers) = match input.below(7) {
        0 => (elf(&code), 0),
        1 => (bzimage(&code), 0x1f0),
        2 => (multiboot_elf(&header_1(3, &[])), 0),
        3 => (multiboot_elf(&header_2(&[1, 16, 6, 8, 5 | 1 << 16, 20, 0, 0, 0, 0])), 0),
        4 => (header_1(HAS_ADDRESSES, &[MIB, MIB, 0, 2 * MIB, MIB]), 0),
        5 => (header_2(&[2, 24, MIB, MIB, 0, 0, 3, 12, MIB, 0]), 0),
        _ => (Vec::new(), 0),
    };
    file.extend(input.bytes(255));
    for _ in 0..=input.below(3) {
        let end = file.len().min(headers + 0x140);
        input.spoil(&mut file[headers..end]);
    }
    if input.one_in(8) {
        file.truncate(input.index(file.len() + 1));
    }
    file
}
