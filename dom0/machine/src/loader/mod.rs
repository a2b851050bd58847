//! Puts the firmware's tables, the kernel, its ramdisk and its command line in a guest's RAM.

mod bzimage;
mod grub;
mod image;
mod multiboot;
mod pvh;
mod steps;

use std::fs::File;
use std::os::unix::fs::FileExt;

use guest_abi::vcpu::Start;

use self::steps::{Loader, READ_KERNEL, failed, size};
use crate::{Domain, Error, Spec, acpi, layout, power};

/// Loads the guest, and says how its first vCPU starts.
pub fn load(domain: &dyn Domain, spec: &Spec) -> Result<Start, Error> {
    let loader = Loader {
        domain: Some(domain),
        kernel: &spec.kernel,
        ramdisk: spec.ramdisk.as_ref(),
        cmdline: &spec.cmdline,
        memory_bytes: spec.memory_bytes,
        acpi_tables: acpi::tables(spec.vcpus),
    };
    let start = load_kernel(&loader)?;
    loader.write(layout::ACPI_TABLES, &loader.acpi_tables)?;
    loader.write(layout::RESET_VECTOR, &power::RESET_CODE)?;
    Ok(start)
}

/// Fails as [`crate::Machine::start`] would if a guest cannot boot from these. It loads nothing.
pub fn check_boot(
    kernel: &File,
    ramdisk: Option<&File>,
    cmdline: &str,
    memory_bytes: u64,
) -> Result<(), Error> {
    let acpi_tables = acpi::tables(1);
    load_kernel(&Loader { domain: None, kernel, ramdisk, cmdline, memory_bytes, acpi_tables })
        .map(drop)
}

/// A kernel may know several protocols. Multiboot is the last choice.
fn load_kernel(loader: &Loader) -> Result<Start, Error> {
    let kernel = loader.kernel;
    let mut head = vec![0; size(kernel, READ_KERNEL)?.min(multiboot::SEARCH_BYTES) as usize];
    kernel.read_exact_at(&mut head, 0).map_err(failed(READ_KERNEL))?;
    let mut elf = image::is_elf(&head).then(|| image::open_elf(kernel)).transpose()?;
    let otherwise = if let Some(elf) = &mut elf {
        match pvh::find_entry(elf)? {
            _ if grub::recognises(kernel, elf) => grub::NEEDS_XEN,
            Some(entry) => return pvh::load(loader, elf, entry),
            None => {
                "it is an ELF file with no PVH entry point (Linux needs CONFIG_PVH) or \
                 Multiboot header"
            }
        }
    } else if bzimage::recognises(&head) {
        return bzimage::load(loader, &head);
    } else {
        "it is neither a bzImage nor an ELF file, and has no Multiboot header"
    };
    let header = multiboot::find(&head).ok_or(Error::BadKernel(otherwise))?;
    multiboot::load(loader, &head, header, elf.as_ref())
}
