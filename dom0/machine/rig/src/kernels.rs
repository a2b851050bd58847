//! Builds the smallest files that pass for kernels.

use zerocopy::IntoBytes;

pub const ELF_ADDRESS: u64 = 0x20_0000;
pub const ELF_ENTRY: u32 = 0x20_0002;
/// Where in the file the note's type is, and the loaded part's address and size in memory.
pub const ELF_NOTE_TYPE: usize = 0xb8;
pub const ELF_PART_ADDRESS: usize = 0x58;
pub const ELF_PART_SIZE: usize = 0x68;

/// Stores each (offset, size, value).
pub fn patch(mut file: Vec<u8>, fields: &[(usize, usize, u64)]) -> Vec<u8> {
    for &(offset, size, value) in fields {
        file[offset..][..size].copy_from_slice(&value.to_le_bytes()[..size]);
    }
    file
}

/// An ELF file with a PVH note, which loads `code` at [`ELF_ADDRESS`].
pub fn elf(code: &[u8]) -> Vec<u8> {
    let len = code.len() as u64;
    let mut file = vec![0; 0x100];
    file[..7].copy_from_slice(b"\x7fELF\x02\x01\x01");
    file[0xbc..0xc0].copy_from_slice(b"Xen\0");
    file.extend(code);
    let header = [(0x10, 2, 2), (0x12, 2, 62), (0x20, 8, 0x40), (0x36, 2, 0x38), (0x38, 2, 2)];
    let load =
        [(0x40, 4, 1), (0x48, 8, 0x100), (0x58, 8, ELF_ADDRESS), (0x60, 8, len), (0x68, 8, len)];
    let notes = [(0x78, 4, 4), (0x80, 8, 0xb0), (0x98, 8, 24), (0xa8, 8, 4)];
    let note = [(0xb0, 4, 4), (0xb4, 4, 8), (ELF_NOTE_TYPE, 4, 18), (0xc0, 8, ELF_ENTRY.into())];
    patch(file, &[&header[..], &load, &notes, &note].concat())
}

/// A bzImage that unpacks to between 16 and 24 MiB, and takes a command line of 255 bytes.
pub fn bzimage(code: &[u8]) -> Vec<u8> {
    let mut file = vec![0; 3 * 512];
    file[0x202..0x206].copy_from_slice(b"HdrS");
    file.extend(code);
    let fields = [
        (0x1f1, 1, 2),                              // setup_sects
        (0x1f4, 4, code.len().div_ceil(16) as u64), // syssize
        (0x201, 1, 0x6a),                           // the header's length
        (0x206, 2, 0x020f),                         // version
        (0x211, 1, 1),                              // loadflags
        (0x22c, 4, 0x7fff_ffff),                    // initrd_addr_max
        (0x230, 4, 2 << 20),                        // kernel_alignment
        (0x238, 4, 255),                            // cmdline_size
        (0x258, 8, 16 << 20),                       // pref_address
        (0x260, 4, 8 << 20),                        // init_size
    ];
    patch(file, &fields)
}

/// Of Multiboot 1.
pub fn header_1(flags: u32, rest: &[u32]) -> Vec<u8> {
    let magic = 0x1bad_b002u32;
    [[magic, flags, (magic + flags).wrapping_neg()].as_bytes(), rest.as_bytes()].concat()
}

/// Of Multiboot 2. Each tag is its type and flags, its size, and a body that is padded to 8 bytes.
pub fn header_2(tags: &[u32]) -> Vec<u8> {
    let (magic, len) = (0xe852_50d6u32, 24 + 4 * tags.len() as u32);
    [&[magic, 0, len, (magic + len).wrapping_neg()], tags, &[0, 8]].concat().as_bytes().to_vec()
}

/// An ELF file with no PVH note, linked high, whose entry point is 8 bytes into `code`.
pub fn multiboot_elf(code: &[u8]) -> Vec<u8> {
    patch(elf(code), &[(ELF_NOTE_TYPE, 4, 1), (0x18, 8, 0xc000_0008), (0x50, 8, 0xc000_0000)])
}
