//! Knows the image formats that hold a disk, but are not the disk byte for byte.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// Each format's name, and what its files have at which offset. The first that fits counts.
const SIGNATURES: [(&str, usize, &[u8]); 9] = [
    ("qcow", 0, b"QFI\xfb\0\0\0\x01"),
    ("qcow2", 0, b"QFI\xfb"),
    ("QED", 0, b"QED\0"),
    ("VHD", 0, b"conectix"),
    ("VHDX", 0, b"vhdxfile"),
    ("VMDK", 0, b"KDMV"),
    ("VMDK", 0, b"COWD"),
    ("VMDK", 0, b"# Disk DescriptorFile"),
    ("VDI", 0x40, b"\x7f\x10\xda\xbe"),
];

/// The name of the format that `file` seems to have, unless it is raw.
///
/// A guest can write any of these signatures, so they must never decide how a disk is read.
pub fn detect(file: &File) -> Option<&'static str> {
    let has = |offset: usize, signature: &[u8]| {
        let mut found = vec![0; signature.len()];
        file.read_exact_at(&mut found, offset as u64).is_ok() && found == signature
    };
    let found = SIGNATURES.iter().find(|&&(_, offset, signature)| has(offset, signature));
    found.map(|&(format, ..)| format)
}
