//! Checks the directory that `--files` names, before anything is built.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// The files travel in an initramfs, which has to fit below 4 GiB with its unpacked copy.
const MAX_MB: u64 = 512;
const PAGE_SIZE: u64 = 4096;

/// Returns the memory that a copy of `directory` takes.
pub fn size_mb(directory: Option<&Path>) -> Result<u64> {
    let Some(directory) = directory else { return Ok(0) };
    let mut bytes = 0;
    let mut pending = vec![directory.to_owned()];
    while let Some(path) = pending.pop() {
        for entry in
            fs::read_dir(&path).with_context(|| format!("--files: cannot read {path:?}"))?
        {
            let entry = entry?;
            let metadata = entry.metadata()?;
            bytes += metadata.len().next_multiple_of(PAGE_SIZE);
            ensure!(bytes >> 20 <= MAX_MB, "--files: {directory:?} holds more than {MAX_MB} MB");
            if metadata.is_dir() {
                pending.push(entry.path());
            }
        }
    }
    Ok(bytes >> 20)
}
