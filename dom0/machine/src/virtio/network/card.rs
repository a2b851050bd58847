//! A network card, as its driver finds it.

use std::sync::{Arc, Mutex};

use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::*;

use crate::doorbell::Doorbell;
use crate::guest::Guest;
use crate::virtio::{Device, Link};
use crate::{Network, Tap};

pub const RECEIVE: usize = 0;
pub const TRANSMIT: usize = 1;
/// With no indirect descriptors, Linux spends 19 entries on a buffer for a large segment.
const QUEUE_SIZE: u16 = 1024;

/// The size of the header before each frame.
pub const HEADER_BYTES: usize = size_of::<virtio_net_hdr_v1>();
/// The header, Ethernet's with a VLAN tag, and the longest IPv6 packet.
pub const MAX_FRAME_BYTES: usize = HEADER_BYTES + 18 + 40 + 0xffff;
/// A burst takes no further frame once it has this much data.
pub const BURST_BYTES: usize = 256 << 10;

/// What a driver can offer to do for the frames that it receives, and the tap's flag for each
/// (`TUN_F_*` in Linux's `if_tun.h`).
const RECEIVE_OFFLOADS: [(u32, u32); 3] =
    [(VIRTIO_NET_F_GUEST_CSUM, 1), (VIRTIO_NET_F_GUEST_TSO4, 2), (VIRTIO_NET_F_GUEST_TSO6, 4)];
const TRANSMIT_OFFLOADS: [u32; 3] =
    [VIRTIO_NET_F_CSUM, VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6];

const CLASS_ETHERNET: u16 = 0x0200;

/// One card's traffic, as its guest sees it. A large segment is one frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NetworkCounters {
    pub received_bytes: u64,
    pub received_frames: u64,
    pub sent_bytes: u64,
    pub sent_frames: u64,
    /// Frames that the tap refused, or that the guest had no driver or no buffer large enough for.
    pub dropped_frames: u64,
}

pub struct Card {
    pub(super) link: Link,
    pub(super) tap: Box<dyn Tap>,
    mac: [u8; 6],
    /// For each queue: the driver may have added buffers.
    pub(super) doorbells: [Arc<Doorbell>; 2],
    pub(super) counters: Arc<Mutex<NetworkCounters>>,
}

impl Card {
    pub fn new(guest: &Arc<Guest>, index: usize, network: Network) -> Self {
        Self {
            link: Link::new(guest, format!("network {index}"), 2, QUEUE_SIZE),
            tap: network.tap,
            mac: network.mac,
            doorbells: [guest.doorbell(), guest.doorbell()],
            counters: Arc::default(),
        }
    }

    /// The counters outlive the card, so that nobody keeps its tap open for their sake.
    pub fn counters(&self) -> Arc<Mutex<NetworkCounters>> {
        self.counters.clone()
    }
}

impl Device for Card {
    fn kind(&self) -> u32 {
        VIRTIO_ID_NET
    }

    fn class(&self) -> u16 {
        CLASS_ETHERNET
    }

    fn features(&self) -> u64 {
        let offloads = RECEIVE_OFFLOADS.map(|(feature, _)| feature).into_iter();
        offloads.chain(TRANSMIT_OFFLOADS).chain([VIRTIO_NET_F_MAC]).map(|bit| 1 << bit).sum()
    }

    fn config(&self) -> &[u8] {
        &self.mac
    }

    fn link(&self) -> &Link {
        &self.link
    }

    fn start(&self) {
        // The others build on the checksum.
        let accepted = |feature| {
            self.link.has_feature(feature) && self.link.has_feature(VIRTIO_NET_F_GUEST_CSUM)
        };
        let offloads = RECEIVE_OFFLOADS.iter().filter(|(feature, _)| accepted(*feature));
        if let Err(error) = self.tap.set_offloads(offloads.map(|(_, flag)| flag).sum()) {
            self.link.warn(format_args!("cannot set the tap's offloads: {error}"));
        }
    }

    fn notify(&self, queue: usize) {
        self.doorbells[queue].ring();
    }
}
