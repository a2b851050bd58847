//! Whether there is a log, where one may be made, and its making.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process;

use anyhow::{Context, Result, ensure};
use holdfast_storage::Claim;
use rustix::fs::{FsWord, statfs};

/// The size of a log that the operator has not made.
const DEFAULT_BYTES: u64 = 64 << 20;
/// From `linux/magic.h`.
const RAMFS_MAGIC: FsWord = 0x8584_58f6;

/// Whether there is a log at `path` that may hold something.
pub fn exists(path: &Path) -> bool {
    // Whatever else is there is for the opening to complain of. To open a FIFO would hang.
    let is_image = || Claim::new(path, true).is_ok();
    let is_blank = || is_image() && File::open(path).is_ok_and(|it| holdfast_log::is_blank(&it));
    !matches!(path.try_exists(), Ok(false)) && !is_blank()
}

pub fn cannot_use(log: &Path) -> String {
    format!("cannot use log {}", log.display())
}

/// The real path of `log`, or of the nearest directory above it that exists.
fn nearest(log: &Path) -> PathBuf {
    log.ancestors().find_map(|it| it.canonicalize().ok()).unwrap_or_default()
}

/// Checks that what is missing at `log` is a file yet to be made, and no device yet to appear.
pub fn check_makeable(log: &Path) -> Result<()> {
    let is_dangling = |it: &Path| it.is_symlink() && !it.exists();
    ensure!(
        !log.ancestors().any(is_dangling),
        "a link in its path leads nowhere; activate or mount what it stands for"
    );
    let place = nearest(log);
    ensure!(
        !place.starts_with("/dev") || place.starts_with("/dev/shm"),
        "there is no such device; activate it, or correct the config's `log`"
    );
    Ok(())
}

/// Whether the log is, or would be made as, a file that does not outlive the host's power.
pub fn is_in_memory(log: &Path) -> bool {
    let is_file = log.metadata().map_or(true, |it| it.is_file());
    let kind = statfs(nearest(log)).map(|it| it.f_type);
    is_file && matches!(kind, Ok(libc::TMPFS_MAGIC | RAMFS_MAGIC))
}

/// Makes a blank log, unless there is something at `log`.
pub fn create_if_missing(log: &Path) -> Result<()> {
    if log.exists() {
        return Ok(());
    }
    check_makeable(log)?;
    let directory = log.parent().context("it is no file")?;
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let draft = directory.join(format!(".log-draft-{}", process::id()));
    let create = || {
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        // Once its blocks are written, a flush of the log needs no commit of dom0's file system.
        io::copy(&mut io::repeat(0).take(DEFAULT_BYTES), &mut file)?;
        file.sync_all()?;
        match fs::hard_link(&draft, log) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            // The directory may be new too.
            _ => directory.ancestors().take(2).try_for_each(|it| File::open(it)?.sync_all()),
        }
    };
    let created = create();
    let _ = fs::remove_file(&draft);
    Ok(created?)
}
