//! Why a machine could not start or finish, or a device cannot go on.

use std::io;

use crate::DomainError;

/// Why a machine could not start or finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action}: {source}")]
    Io { action: &'static str, source: io::Error },
    #[error("cannot {action}: {source}")]
    Domain { action: &'static str, source: DomainError },
    #[error("the kernel cannot be booted: {0}")]
    BadKernel(&'static str),
    #[error("{what} needs a guest with at least {needed_mb} MB of memory")]
    DoesNotFit { what: &'static str, needed_mb: u64 },
    #[error("{what} cannot be loaded: it must fit in the first {limit_mb} MB of memory")]
    TooLarge { what: &'static str, limit_mb: u64 },
    #[error("the command line has {len} bytes, and the kernel takes at most {limit}")]
    CommandLineTooLong { len: usize, limit: usize },
    #[error("the command line holds a zero byte")]
    CommandLineHasZero,
    #[error("a guest can have {least} to {most} {what}, not {count}")]
    BadCount { what: &'static str, count: usize, least: usize, most: usize },
}

/// The guest has ended, so there is nothing left to do for it.
#[derive(Clone, Copy, Debug)]
pub struct Ended;

impl From<Ended> for io::Error {
    fn from(_: Ended) -> Self {
        io::Error::new(io::ErrorKind::BrokenPipe, "the guest has ended")
    }
}
