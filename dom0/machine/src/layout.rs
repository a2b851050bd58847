//! Where things are in a guest: its addresses, ports, interrupts and PCI slots.

use std::ops::Range;

use guest_abi::{GUEST_HIGH_RAM_START, GUEST_LOW_RAM_END};

/// A function's place on the PCI bus.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Location {
    pub slot: u8,
    pub function: u8,
}

/// PVH's or Multiboot's information, or Linux's boot parameters.
pub const BOOT_INFO: u64 = 0x7000;
pub const COMMAND_LINE: u64 = 0x2_0000;
/// Where a PC has video memory and ROMs. It is RAM here, but not offered to the guest.
pub const LEGACY_HOLE: Range<u64> = 0xa_0000..0x10_0000;
/// The RSDP comes first, where a search of the BIOS area finds it.
pub const ACPI_TABLES: u64 = 0xe_0000;
pub const RESET_VECTOR: u64 = 0xf_fff0;
/// Kernels are loaded here or above.
pub const KERNEL_START: u64 = LEGACY_HOLE.end;
pub const PCI_MEMORY: Range<u64> = GUEST_LOW_RAM_END..IOAPIC.start;
pub const IOAPIC: Range<u64> = 0xfec0_0000..0xfec0_1000;
pub const LOCAL_APIC: u64 = 0xfee0_0000;

pub const KEYBOARD_COMMAND_PORT: u16 = 0x64;
pub const RTC_SELECT_PORT: u16 = 0x70;
pub const RTC_DATA_PORT: u16 = 0x71;
/// Where test kernels expect QEMU's `isa-debug-exit`.
pub const DEBUG_EXIT_PORT: u16 = 0xf4;
pub const SERIAL_PORTS: Range<u16> = 0x3f8..0x400;
/// ACPI's sleep control and sleep status registers, in one.
pub const SLEEP_PORT: u16 = 0x600;
pub const PCI_ADDRESS_PORT: u16 = 0xcf8;
pub const RESET_PORT: u16 = 0xcf9;
pub const PCI_DATA_PORTS: Range<u16> = 0xcfc..0xd00;
pub const PCI_PORTS: Range<u64> = 0x1000..0x1_0000;

pub const SERIAL_IRQ: usize = 4;
pub const POWER_BUTTON_IRQ: usize = 5;

pub const HOST_BRIDGE: Location = Location { slot: 0, function: 0 };
pub const PVPANIC: Location = Location { slot: 1, function: 0 };
pub const WATCHDOG: Location = Location { slot: 1, function: 1 };
pub const ENTROPY: Location = Location { slot: 1, function: 2 };

/// The most channels in a guest: they are the functions of one PCI slot.
pub const MAX_CHANNELS: usize = 8;

pub const fn channel_location(index: usize) -> Location {
    Location { slot: 2, function: index as u8 }
}

/// The most network cards in a guest.
pub const MAX_NETWORKS: usize = 8;

/// Linux names a card after its place, and differently once its slot has a second function. So
/// cards share slots only when the five free ones are taken.
pub const fn network_location(index: usize) -> Location {
    Location { slot: 3 + (index % 5) as u8, function: (index / 5) as u8 }
}

/// The number by which the guest and the hypervisor know `Spec::disks[index]`: its PCI slot.
pub const fn disk_number(index: usize) -> u32 {
    8 + index as u32
}

pub const fn disk_location(index: usize) -> Location {
    Location { slot: disk_number(index) as u8, function: 0 }
}

/// An entry of the memory map. The values are E820's.
#[derive(Clone, Copy)]
pub enum MemoryKind {
    Ram = 1,
    Reserved = 2,
}

/// The memory map of a guest with `bytes` of RAM, which is more than [`KERNEL_START`].
pub fn memory_map(bytes: u64) -> Vec<(Range<u64>, MemoryKind)> {
    let low = bytes.min(GUEST_LOW_RAM_END);
    let mut map = vec![
        (0..LEGACY_HOLE.start, MemoryKind::Ram),
        (LEGACY_HOLE, MemoryKind::Reserved),
        (LEGACY_HOLE.end..low, MemoryKind::Ram),
    ];
    if bytes > low {
        map.push((GUEST_HIGH_RAM_START..GUEST_HIGH_RAM_START + (bytes - low), MemoryKind::Ram));
    }
    map
}
