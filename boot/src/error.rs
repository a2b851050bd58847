//! Why the boot stops. Each reason is one line, and says what to do.

use arrayvec::ArrayString;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BootError {
    #[error("the hypervisor was not started by a Multiboot loader")]
    NotMultiboot,
    #[error("the boot loader gave no memory map")]
    NoMemoryMap,
    #[error("no ACPI tables were found: on UEFI, boot with multiboot2")]
    NoAcpi,
    #[error("the boot loader's {0} is too long")]
    TooLong(&'static str),
    #[error("a command line is not UTF-8")]
    NotText,
    #[error("bad option \"{word}\": {expected}")]
    BadOption { word: ArrayString<48>, expected: &'static str },
    #[error("{0}")]
    Unsupported(&'static str),
    #[error("there is no dom0 module: give dom0's kernel as the first, and its initramfs next")]
    NoKernel,
    #[error("dom0's kernel is neither a bzImage nor an ELF file with a PVH entry point: {0}")]
    BadKernel(&'static str),
    #[error("too little memory: {have} MiB, where dom0 and the hypervisor need {need} MiB")]
    TooLittleMemory { have: u64, need: u64 },
    #[error("too little memory for dom0's {0}: raise dom0_mem")]
    NoRoom(&'static str),
}
