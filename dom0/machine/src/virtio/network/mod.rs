//! A network card (virtio 1.2, section 5.1) on a tap.
//!
//! A tap puts the same header before each frame as virtio does. So checksums and the cutting of
//! large TCP segments are left to whoever needs them, and between two guests nobody does.

mod card;
mod receive;
mod transmit;

pub use card::{Card, HEADER_BYTES, NetworkCounters};
