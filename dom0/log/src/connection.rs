//! What a user can ask of a log, whether that is in this process or behind a socket.

use std::io;

use serde::{Deserialize, Serialize};

use crate::{Label, mark, superblock};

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
    pub(crate) fn needs_mark(&self) -> bool {
        let Self { id, label, commits, .. } = self;
        let is_unfinished = label.was_clean && !superblock::is_clean(&label.superblock);
        mark::is_marking(*id) && (!commits.is_empty() || commits.start > 0 && is_unfinished)
    }
}
