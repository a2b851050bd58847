//! What can be wrong with a log.

use std::io;

/// Why a medium cannot serve as a log.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is not a Holdfast log, and not blank; to make it one, zero its first 128 KiB")]
    NotALog,
    #[error("it has {0} bytes, and a log needs at least 32 MiB")]
    TooSmall(u64),
    #[error("it has format {0}, which only a later Holdfast can read")]
    LaterFormat(u64),
    #[error("it has shrunk to {0} bytes")]
    Shrunk(u64),
    #[error(
        "it is damaged at byte {0}, before its end, so none of it is replayed; to give its \
         commits up, run `holdfast recover --log LOG --discard`"
    )]
    Damaged(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is malformed"))
}
