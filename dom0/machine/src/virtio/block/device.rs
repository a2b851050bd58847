//! A disk, as its driver finds it.

use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;

use super::image::Image;
use super::request::{MAX_CLEAR_SECTORS, MAX_SEGMENT_BYTES, MAX_SEGMENTS, SECTOR};
use crate::doorbell::Doorbell;
use crate::guest::Guest;
use crate::virtio::{Device, Link};
use crate::{Event, disk_number, register};

/// Indirect descriptors would cost one more copy for each burst. A long queue stands in for them.
const QUEUE_SIZE: u16 = 1024;

/// The configuration structure, as far as the offered features use it.
const CONFIG_SIZE: usize = offset_of!(virtio_blk_config, max_secure_erase_sectors);
const CLASS_OTHER_STORAGE: u16 = 0x0180;
/// How often a driver that waits for a replay looks whether it is over.
const REPLAY_POLL: Duration = Duration::from_millis(20);

/// The requests that one disk has carried out for its guest, counted before they are merged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounters {
    pub read_bytes: u64,
    pub reads: u64,
    pub write_bytes: u64,
    pub writes: u64,
    pub flushes: u64,
    /// Bytes discarded or zeroed by requests that carry no data. They are not in `write_bytes`.
    pub cleared_bytes: u64,
}

pub struct Block {
    pub(super) index: usize,
    pub(super) link: Link,
    number: u32,
    has_had_driver: AtomicBool,
    pub(super) read_only: bool,
    pub(super) frees_space: bool,
    config: [u8; CONFIG_SIZE],
    pub(super) requests: Arc<Doorbell>,
    pub(super) counters: Mutex<DiskCounters>,
}

impl Block {
    pub(super) fn new(
        guest: &Arc<Guest>,
        index: usize,
        image: &Image,
        read_only: bool,
        frees_space: bool,
    ) -> Self {
        let mut block = Self {
            index,
            link: Link::new(guest, format!("disk {index}"), 1, QUEUE_SIZE),
            number: disk_number(index),
            has_had_driver: AtomicBool::new(false),
            read_only,
            frees_space,
            config: [0; CONFIG_SIZE],
            requests: guest.doorbell(),
            counters: Mutex::default(),
        };
        register::write(&mut block.config, 0, &image.sectors().to_le_bytes());
        let alignment = (image.discard_alignment() / SECTOR).min(MAX_CLEAR_SECTORS.into()) as u32;
        for (offset, value) in [
            (offset_of!(virtio_blk_config, size_max), MAX_SEGMENT_BYTES),
            (offset_of!(virtio_blk_config, seg_max), MAX_SEGMENTS),
            (offset_of!(virtio_blk_config, max_discard_sectors), MAX_CLEAR_SECTORS),
            (offset_of!(virtio_blk_config, max_discard_seg), 1),
            (offset_of!(virtio_blk_config, discard_sector_alignment), alignment),
            (offset_of!(virtio_blk_config, max_write_zeroes_sectors), MAX_CLEAR_SECTORS),
            (offset_of!(virtio_blk_config, max_write_zeroes_seg), 1),
            (offset_of!(virtio_blk_config, write_zeroes_may_unmap), frees_space.into()),
        ] {
            register::write(&mut block.config, offset, &value.to_le_bytes());
        }
        block
    }

    pub fn counters(&self) -> DiskCounters {
        *self.counters.lock().unwrap()
    }

    /// Holds the disk's journals, and says whether the guest must wait for their replay.
    fn awaits_replay(&self) -> bool {
        let (guest, mut found) = (&self.link.guest, false);
        let held = guest.domain.hold_journals(self.number).map(|any| found = any);
        guest.check("hold the journals of the guest", held).is_ok() && found && !guest.has_ended()
    }
}

impl Device for Block {
    fn kind(&self) -> u32 {
        VIRTIO_ID_BLOCK
    }

    fn class(&self) -> u16 {
        CLASS_OTHER_STORAGE
    }

    fn features(&self) -> u64 {
        let access = if self.read_only {
            1 << VIRTIO_BLK_F_RO
        } else {
            u64::from(self.frees_space) << VIRTIO_BLK_F_DISCARD | 1 << VIRTIO_BLK_F_WRITE_ZEROES
        };
        access | 1 << VIRTIO_BLK_F_SIZE_MAX | 1 << VIRTIO_BLK_F_SEG_MAX | 1 << VIRTIO_BLK_F_FLUSH
    }

    fn config(&self) -> &[u8] {
        &self.config
    }

    fn link(&self) -> &Link {
        &self.link
    }

    /// A journal that an earlier driver has left may be another kernel's, as under kdump. This one
    /// would find the disk incomplete, and a later replay would land on top of its writes. The
    /// reset before this has waited for the earlier driver's writes.
    fn start(&self) {
        if !self.has_had_driver.swap(true, SeqCst) || !self.awaits_replay() {
            return;
        }
        self.link.warn(format_args!("its driver has restarted, and waits for a journal's replay"));
        self.link.guest.events.post(Event::JournalHeld);
        while self.awaits_replay() {
            thread::sleep(REPLAY_POLL);
        }
    }

    fn notify(&self, _queue: usize) {
        self.requests.ring();
    }
}
