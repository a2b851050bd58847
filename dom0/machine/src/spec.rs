//! The description of a machine.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;

use holdfast_log::LoggedDisk;

/// The description of a machine. The caller opens, and locks, every file.
pub struct Spec {
    /// A bzImage, an ELF file with a PVH note, or a Multiboot kernel.
    pub kernel: File,
    pub ramdisk: Option<File>,
    pub cmdline: String,
    /// The size of the domain's RAM: a multiple of 4096.
    pub memory_bytes: u64,
    pub vcpus: u32,
    /// `/dev/vda`, `/dev/vdb` and so on.
    pub disks: Vec<Disk>,
    /// Takes the output of `ttyS0`. The guest waits while this blocks, and errors are ignored.
    pub serial: Box<dyn Write + Send>,
    /// `/dev/hvc0`, `/dev/hvc1` and so on.
    pub channels: Vec<Channel>,
    pub networks: Vec<Network>,
    /// Whether the guest is paused before its first instruction.
    pub paused: bool,
    /// Whether there is a watchdog. It counts only once the guest starts it.
    pub watchdog: bool,
}

/// A virtio disk.
pub struct Disk {
    /// A raw image or a block device. Its size is found by seeking to its end.
    pub file: File,
    pub read_only: bool,
    /// The serial number that the guest reads, cut to 20 bytes.
    pub id: String,
}

/// The disks that the hypervisor has been told to watch, by their index in [`Spec::disks`].
pub type LoggedDisks = BTreeMap<usize, Arc<LoggedDisk>>;

/// A virtio network card.
pub struct Network {
    pub tap: Box<dyn Tap>,
    pub mac: [u8; 6],
}

/// A tap that does not block, and has [`crate::TAP_HEADER_BYTES`] of header before each frame.
pub trait Tap: AsFd + Send + Sync {
    /// `TUNSETOFFLOAD`: says which work the frames that are read from it may leave undone.
    fn set_offloads(&self, tun_flags: u32) -> io::Result<()>;
}

/// A virtio console.
pub struct Channel {
    /// Takes the guest's output, which is written and flushed before the guest's request
    /// completes. The guest waits while this blocks. After an error that output is dropped.
    pub output: Box<dyn Write + Send>,
}
