//! Where things are in a guest: its PCI slots.

/// The most channels in a guest.
pub const MAX_CHANNELS: usize = 4;

/// The number by which the guest and the hypervisor know `Spec::disks[index]`: its PCI slot.
pub const fn disk_number(index: usize) -> u32 {
    8 + index as u32
}
