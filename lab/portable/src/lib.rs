//! `holdfast try`: the program carries the sources that it was built from, lays them out in the
//! cache, and becomes their `scripts/try`. So the two cannot differ.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use holdfast_checkout::Source;

/// The status of a failure that is not the user's command's.
pub const FAILURE: u8 = 125;

/// Each file's path, whether it is executable, and its content.
static FILES: &[(&str, bool, &[u8])] = include!(concat!(env!("OUT_DIR"), "/files.rs"));

/// Returns only if the script cannot be started.
pub fn run_try(arguments: impl IntoIterator<Item = OsString>) -> anyhow::Error {
    match unpack() {
        Ok(root) => {
            Command::new("bash").arg(root.join("scripts/try")).args(arguments).exec().into()
        }
        Err(error) => error,
    }
}

fn unpack() -> Result<PathBuf> {
    let siblings = holdfast_checkout::cache()?.join("sources");
    let root = siblings.join(env!("SOURCES_HASH"));
    let is_there = |&(name, _, bytes): &(&str, bool, &[u8])| {
        fs::read(root.join(name)).is_ok_and(|found| found == bytes)
    };
    // Each file is renamed into place, so neither a second run nor a power cut leaves half of one.
    for &(name, executable, bytes) in FILES.iter().filter(|file| !is_there(file)) {
        let place = || -> Result<()> {
            let path = root.join(name);
            fs::create_dir_all(path.parent().unwrap_or(&root))?;
            let draft = tempfile::NamedTempFile::new_in(&siblings)?;
            Source { bytes: bytes.into(), executable }.write(draft.path())?;
            Ok(draft.persist(path).map(drop)?)
        };
        place().with_context(|| format!("cannot write in {siblings:?} (set HOLDFAST_CACHE)"))?;
    }
    Ok(root)
}
