//! Knows the GRUB that is built for Xen. It has a PVH entry point like any kernel, but looks for
//! Xen before it has a console, and halts without a word.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::image::{Elf, elf_parts};

/// A GRUB that is built for Multiboot is booted by that, and never gets this answer.
pub const NEEDS_XEN: &str = "it is GRUB for Xen, which needs Xen's own hypercalls, console and \
    disks; copy the guest's kernel and initramfs to dom0, and name them in `kernel` and `ramdisk`";

/// `grub-mkimage` gives GRUB's modules a part of their own, which starts with this.
const MODULES_MAGIC: [u8; 4] = *b"mimg";

pub fn recognises(file: &File, elf: &Elf) -> bool {
    elf_parts(elf).iter().filter(|part| part.file_bytes >= MODULES_MAGIC.len() as u64).any(|part| {
        let mut magic = [0; 4];
        file.read_exact_at(&mut magic, part.offset).is_ok() && magic == MODULES_MAGIC
    })
}
