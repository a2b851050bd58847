//! Finds the machine's CPUs in the firmware's ACPI tables, and gives dom0 tables of its own.
//!
//! dom0 must not start its CPUs with INIT and SIPI, since they would then run outside the
//! hypervisor. So its copy of the MADT names a wakeup mailbox instead, and lists only the CPUs
//! that wait there. The firmware's own root tables are made to name that copy too: a kernel that
//! `kexec` starts may look for them. See ACPI 6.4, sections 5.2.5 to 5.2.12.

use crate::handover::{AcpiPointer, Handover};
use crate::{BootError, BootMemory};
use alloc::vec::Vec;
use core::ops::Range;

const HEADER_SIZE: usize = 36;
const LENGTH: Range<usize> = 4..8;
const CHECKSUM: usize = 9;
/// The size of the root pointer in ACPI 1.0. Its first checksum covers that much.
const OLD_POINTER_SIZE: usize = 20;
const MADT_ENTRIES: usize = 44;
const ENTRY_APIC: u8 = 0;
const ENTRY_X2APIC: u8 = 9;
const ENTRY_WAKEUP: u8 = 0x10;
const CPU_ENABLED: u32 = 1;
/// Where a BIOS keeps the segment of its extended data area.
const BIOS_DATA_SEGMENT: u64 = 0x40e;
const BIOS_ROM: Range<u64> = 0xe_0000..0x10_0000;

/// The firmware's tables.
pub struct Tables {
    pointer: AcpiPointer,
    root_header: Vec<u8>,
    madt: Vec<u8>,
    /// The addresses of all the others.
    others: Vec<u64>,
}

impl Tables {
    pub fn find(memory: &impl BootMemory, handover: &Handover) -> Result<Self, BootError> {
        let pointer = handover.acpi_pointer.or_else(|| search_bios(memory));
        let pointer = pointer.ok_or(BootError::NoAcpi)?;
        let (root, _, width) = roots(&pointer).next().ok_or(BootError::NoAcpi)?;
        let root = table(memory, root);
        let addresses = root[HEADER_SIZE..].chunks_exact(width).map(number).filter(|&at| at != 0);
        let (madts, others): (Vec<u64>, _) =
            addresses.partition(|&at| memory.bytes(at, 4) == b"APIC");
        let madt =
            madts.first().map(|&at| table(memory, at)).filter(|madt| madt.len() >= MADT_ENTRIES);
        let madt = madt.ok_or(BootError::NoAcpi)?.to_vec();
        Ok(Self { pointer, root_header: root[..HEADER_SIZE].to_vec(), madt, others })
    }

    /// The APIC id of each CPU that can be started, once.
    pub fn apic_ids(&self) -> Vec<u32> {
        let mut ids = Vec::new();
        for (id, flags) in self.madt_entries().filter_map(cpu) {
            if flags & CPU_ENABLED != 0 && !ids.contains(&id) {
                ids.push(id);
            }
        }
        ids
    }

    /// Writes dom0's root pointer to the start of `area`, and its XSDT and MADT after it.
    pub fn publish(
        &self,
        memory: &mut impl BootMemory,
        area: Range<u64>,
        started: &[u32],
        mailbox: u64,
    ) -> Result<(), BootError> {
        let mut madt = self.madt[..MADT_ENTRIES].to_vec();
        let is_kept = |entry: &&[u8]| {
            entry[0] != ENTRY_WAKEUP && cpu(entry).is_none_or(|(id, _)| started.contains(&id))
        };
        madt.extend(self.madt_entries().filter(is_kept).flatten());
        madt.extend([ENTRY_WAKEUP, 16, 0, 0, 0, 0, 0, 0].into_iter().chain(mailbox.to_le_bytes()));

        let madt_address = area.start + 64;
        let xsdt_address = madt_address + madt.len().next_multiple_of(8) as u64;
        let mut xsdt = [b"XSDT", &self.root_header[4..]].concat();
        xsdt.extend(self.others.iter().chain([&madt_address]).flat_map(|at| at.to_le_bytes()));
        if xsdt_address + xsdt.len() as u64 > area.end {
            return Err(BootError::TooLong("list of CPUs"));
        }
        for (address, mut table) in [(madt_address, madt), (xsdt_address, xsdt)] {
            let length = table.len() as u32;
            table[LENGTH].copy_from_slice(&length.to_le_bytes());
            balance(&mut table, CHECKSUM);
            memory.write(address, &table[..]);
        }

        self.redirect_firmwares_roots(memory, madt_address);

        let mut pointer = [0; size_of::<AcpiPointer>()];
        pointer[..15].copy_from_slice(&self.pointer[..15]);
        (pointer[15], pointer[20]) = (2, pointer.len() as u8);
        pointer[24..32].copy_from_slice(&xsdt_address.to_le_bytes());
        balance(&mut pointer[..OLD_POINTER_SIZE], 8);
        balance(&mut pointer, 32);
        memory.write(area.start, &pointer);
        Ok(())
    }

    fn redirect_firmwares_roots(&self, memory: &mut impl BootMemory, madt: u64) {
        for (address, signature, width) in roots(&self.pointer) {
            if memory.bytes(address, 4) != signature {
                continue;
            }
            let mut root = table(memory, address).to_vec();
            for entry in root[HEADER_SIZE..].chunks_exact_mut(width) {
                if number(entry) != 0 && memory.bytes(number(entry), 4) == b"APIC" {
                    entry.copy_from_slice(&madt.to_le_bytes()[..width]);
                }
            }
            balance(&mut root, CHECKSUM);
            memory.write(address, &root[..]);
        }
    }

    fn madt_entries(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.madt[MADT_ENTRIES..];
        core::iter::from_fn(move || {
            let length = rest.get(1).filter(|&&length| length >= 2)?;
            rest.split_off(..usize::from(*length))
        })
    }
}

/// The address, signature and entry size of each root table, the one that counts first.
fn roots(pointer: &AcpiPointer) -> impl Iterator<Item = (u64, &'static [u8; 4], usize)> {
    let xsdt = if pointer[15] >= 2 { number(&pointer[24..32]) } else { 0 };
    let both = [(xsdt, b"XSDT", 8), (number(&pointer[16..20]), b"RSDT", 4)];
    both.into_iter().filter(|&(address, ..)| address != 0)
}

fn table(memory: &impl BootMemory, address: u64) -> &[u8] {
    let length: u32 = memory.read(address + LENGTH.start as u64);
    memory.bytes(address, HEADER_SIZE.max(length as usize))
}

/// The APIC id and the flags of an entry that describes a CPU.
fn cpu(entry: &[u8]) -> Option<(u32, u32)> {
    let field = |range| entry.get(range).map(|bytes| number(bytes) as u32);
    match entry[0] {
        ENTRY_APIC => field(3..4).zip(field(4..8)),
        ENTRY_X2APIC => field(4..8).zip(field(8..12)),
        _ => None,
    }
}

fn search_bios(memory: &impl BootMemory) -> Option<AcpiPointer> {
    let data_area = u64::from(memory.read::<u16>(BIOS_DATA_SEGMENT)) * 16;
    let places = (data_area..data_area + 1024).chain(BIOS_ROM).step_by(16);
    places
        .map(|at| memory.read::<AcpiPointer>(at))
        .find(|pointer| pointer.starts_with(b"RSD PTR ") && sum(&pointer[..OLD_POINTER_SIZE]) == 0)
}

fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// Sets the checksum byte so that all the bytes add up to zero.
fn balance(bytes: &mut [u8], checksum: usize) {
    bytes[checksum] = bytes[checksum].wrapping_sub(sum(bytes));
}
