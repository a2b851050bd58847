//! `/run/holdfast`: the paths of records and sockets, and the lock that orders guests' comings and goings.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use holdfast_storage::Lock;

pub const DIRECTORY: &str = "/run/holdfast";

/// The path of a guest's record or socket.
pub fn run_path(name: &str, extension: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{name}.{extension}"))
}

/// Opens, or creates, a file that serves only to be locked or to exist.
pub fn open_marker(name: &str) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(DIRECTORY)?;
    File::options().read(true).append(true).create(true).mode(0o600).open(marker_path(name))
}

/// The path of such a file.
pub fn marker_path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(name)
}

/// While this is held, no guest is between its creation and having a record and sockets, or
/// between its end and its restart.
pub struct CreationLock {
    _file: File,
}

impl CreationLock {
    /// Waits for the lock.
    pub fn take() -> Result<Self> {
        let take = || -> io::Result<Self> {
            let file = open_marker("lock")?;
            Lock::Exclusive.take(&file)?;
            Ok(Self { _file: file })
        };
        take().with_context(|| format!("cannot lock {DIRECTORY}"))
    }
}

/// The daemon holds this file's lock.
pub const DAEMON_LOCK: &str = "daemon";

/// Whether there is a daemon.
pub fn daemon_is_running() -> bool {
    File::open(marker_path(DAEMON_LOCK))
        .is_ok_and(|file| matches!(Lock::Shared.is_free(&file), Ok(false)))
}
