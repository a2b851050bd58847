//! A guest's disks, as dom0 has them: files and block devices.
//!
//! A [`Claim`] names a disk under any path, and locks it. [`replay`] writes a journal that the
//! hypervisor holds to its disk.

mod claim;
mod discard;
pub mod image_format;
mod lock;
mod open_disk;
pub mod replay;

pub use self::claim::Claim;
pub use self::discard::{BLKDISCARD, Discard, punch};
pub use self::lock::Lock;
pub use self::open_disk::{forget_cache, open_again, size_of};
