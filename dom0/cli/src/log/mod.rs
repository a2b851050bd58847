//! The log of the levels `deferred` and `logged`: its server, and recovery from it.

mod commands;
mod disks;
mod guests;
mod place;
mod server;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use holdfast_log::Log;
use holdfast_log::recovery::Replay;

pub use self::commands::{discard, recover, recover_default, show};
pub use self::guests::{before_start, check, check_disks, discard_ended, recover_ended};
pub use self::server::{client, serve};
use crate::disk;

/// Whether there is a log at `path` that may hold something.
fn exists(path: &Path) -> bool {
    // Whatever else is there is for the opening to complain of. To open a FIFO would hang.
    let is_image = || disk::Claim::new(path, true).is_ok();
    let is_blank = || is_image() && File::open(path).is_ok_and(|it| holdfast_log::is_blank(&it));
    !matches!(path.try_exists(), Ok(false)) && !is_blank()
}

fn cannot_use(log: &Path) -> String {
    format!("cannot use log {}", log.display())
}

fn cannot_recover(disk: &Path) -> String {
    format!("cannot recover disk {} from the log", disk.display())
}

/// Carries a replay out, and returns a line that tells of it.
fn run(replay: &Replay, log: &mut dyn Log, file: &File, is_complete: bool) -> Result<String> {
    let marked_clean = replay.run(log, Arc::new(disk::open_again(file)?), is_complete)?;
    let state = if marked_clean { "marked clean" } else { "not marked clean" };
    Ok(format!("replayed {} blocks from the log; {state}", replay.blocks()))
}
