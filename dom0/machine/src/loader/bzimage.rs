//! Boots a bzImage by Linux's 32-bit boot protocol (`Documentation/arch/x86/boot.rst`).

use guest_abi::vcpu::Start;
use linux_loader::bootparam::{boot_e820_entry, boot_params, setup_header};
use vm_memory::ByteValued;

use super::steps::{Loader, READ_KERNEL, TRUNCATED, size};
use crate::{Error, layout, register};

const HEADER: usize = 0x1f1;
/// The header ends this byte's value after [`MAGIC`].
const HEADER_LENGTH: usize = 0x201;
const MAGIC: usize = 0x202;
/// 2.10, of Linux 2.6.31: the first version to say how much memory the kernel needs.
const OLDEST_VERSION: u16 = 0x020a;
const LOADED_HIGH: u8 = 1;
const UNREGISTERED_LOADER: u8 = 0xff;
const SECTOR: u64 = 512;
/// What the place for the command line holds, whatever the kernel claims to take.
const MAX_COMMAND_LINE: u32 = 0xffff;

pub fn recognises(head: &[u8]) -> bool {
    head.get(MAGIC..MAGIC + 4) == Some(b"HdrS")
}

pub fn load(loader: &Loader, head: &[u8]) -> Result<Start, Error> {
    let mut header = setup_header::default();
    let bytes = head.get(HEADER..MAGIC + usize::from(head[HEADER_LENGTH])).ok_or(TRUNCATED)?;
    register::write(header.as_mut_slice(), 0, bytes);
    if header.version < OLDEST_VERSION || header.loadflags & LOADED_HIGH == 0 {
        return Err(Error::BadKernel("its boot protocol is older than 2.10"));
    }

    let setup_sectors = if header.setup_sects == 0 { 4 } else { u64::from(header.setup_sects) };
    let code = (1 + setup_sectors) * SECTOR..size(loader.kernel, READ_KERNEL)?;
    let code_len = code.end.saturating_sub(code.start);
    if code_len == 0 || code_len.div_ceil(16) < header.syssize.into() {
        return Err(TRUNCATED);
    }
    // The kernel unpacks itself at the address that it prefers, or at the next aligned one.
    let aligned = layout::KERNEL_START.next_multiple_of(header.kernel_alignment.max(1).into());
    let unpacked_end = aligned.max(header.pref_address).saturating_add(header.init_size.into());
    let end = unpacked_end.max(layout::KERNEL_START + code_len);
    let ramdisk = loader.plan(end, u64::from(header.initrd_addr_max) + 1)?;

    let line = loader.command_line(MAX_COMMAND_LINE.min(header.cmdline_size) as usize)?;
    loader.write(layout::COMMAND_LINE, &line)?;
    loader.stream(loader.kernel, code, layout::KERNEL_START, READ_KERNEL)?;
    loader.write_ramdisk(&ramdisk)?;

    header.type_of_loader = UNREGISTERED_LOADER;
    header.code32_start = layout::KERNEL_START as u32;
    header.cmd_line_ptr = layout::COMMAND_LINE as u32;
    header.ramdisk_image = ramdisk.start as u32;
    header.ramdisk_size = (ramdisk.end - ramdisk.start) as u32;
    let mut params =
        boot_params { hdr: header, acpi_rsdp_addr: layout::ACPI_TABLES, ..Default::default() };
    for (range, kind) in layout::memory_map(loader.memory_bytes) {
        let (addr, size) = (range.start, range.end - range.start);
        params.e820_table[usize::from(params.e820_entries)] =
            boot_e820_entry { addr, size, r#type: kind as u32 };
        params.e820_entries += 1;
    }
    loader.write(layout::BOOT_INFO, params.as_slice())?;
    let (eip, esi) = (header.code32_start, layout::BOOT_INFO as u32);
    Ok(Start { domain: 0, vcpu: 0, eip, eax: 0, ebx: 0, esi })
}
