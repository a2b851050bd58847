//! The log behind the levels `deferred` and `logged`. `docs/durability.md` is its manual.
//!
//! ```text
//!  device model                                  the log's server
//!  LoggedDisk ── a Volume for each journal ──►   SharedLog ── Store ── Ring ──► the log
//!                    │ checkpoint                group commit   index   format
//!                    ▼
//!                  home ◄──────────────── recovery ─────────────────────────────┘
//! ```
//!
//! Each volume writes a *stream* of records: a label, its commits, and an end. Meanwhile its
//! disk bears a *mark* that names the stream. All I/O goes through [`Medium`], so that tests can cut the power anywhere.

#![forbid(unsafe_code)]

mod changes;
mod confinement;
mod disk;
mod file_system;
mod header;
mod home;
mod mark;
mod medium;
mod partitions;
mod record;
pub mod recovery;
mod remote;
mod ring;
mod shared;
mod store;
pub mod superblock;
mod volume;
pub mod write_home;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use serde::{Deserialize, Serialize};

pub use self::confinement::Confinement;
pub use self::disk::{Journal, LoggedDisk, Settings};
pub use self::file_system::FileSystem;
pub use self::home::{Traffic, is_permanent};
pub use self::medium::Medium;
pub use self::record::Label;
pub use self::remote::{Remote, refuse, serve, serve_guarded};
pub use self::ring::{OpenError, SMALLEST_LOG, is_blank, wipe};
pub use self::shared::{Session, SharedLog};
pub use self::volume::{Commit, Hint};

/// The size of a journalled block.
pub const BLOCK: usize = 4096;

/// One block's content.
pub type Page = Arc<[u8; BLOCK]>;

/// One user's connection to a log.
pub trait Log: Send {
    /// Returns once the record is durable, or is refused for want of room. After an error it may
    /// be in the log or not, and can be appended again. An empty record only asks for a receipt.
    fn append(&mut self, record: &[u8]) -> io::Result<Receipt>;

    /// What the log holds.
    fn survey(&mut self) -> io::Result<Survey>;

    /// The payload of one of a stream's commits.
    fn read(&mut self, stream: u64, number: u64) -> io::Result<Vec<u8>>;
}

/// What came of an append.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Receipt {
    pub is_taken: bool,
    /// The log asks everyone to checkpoint.
    pub is_crowded: bool,
    /// The record's share of the bytes that were written.
    pub written: u64,
}

/// What a log holds.
#[derive(Debug, Serialize, Deserialize)]
pub struct Survey {
    /// The most blocks that one commit may have.
    pub largest_commit: u32,
    pub streams: Vec<Stream>,
}

/// What a log holds of one mount of one file system.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stream {
    pub id: u64,
    pub label: Label,
    /// The numbers of the commits that may not be home.
    pub commits: std::ops::Range<u64>,
    /// Whether its writer is connected.
    pub is_attached: bool,
}

impl Stream {
    /// Whether only a disk with its mark can be its own. The mark is written before the first
    /// commit, and removed only after a label that leaves recovery nothing to do.
    fn needs_mark(&self) -> bool {
        let Self { id, label, commits, .. } = self;
        let is_unfinished = label.was_clean && !superblock::is_clean(&label.superblock);
        mark::is_marking(*id) && (!commits.is_empty() || commits.start > 0 && is_unfinished)
    }
}

/// A number that no guest can guess.
fn random() -> u64 {
    RandomState::new().hash_one(0)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic aborts")
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is malformed"))
}
