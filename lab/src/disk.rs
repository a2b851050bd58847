//! Disk images on the host: checked without being changed, searched for ext4, and made.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::process::{self, system_program};

const SECTOR_SIZE: u64 = 512;

/// Refuses disks that an emulator could not write, or would write twice over.
pub fn check_all(disks: &[PathBuf]) -> Result<()> {
    let mut seen = HashSet::new();
    for disk in disks {
        let unusable = || format!("cannot use the disk {disk:?}");
        let metadata = disk.metadata().with_context(unusable)?;
        let is_image = metadata.is_file() || metadata.file_type().is_block_device();
        ensure!(is_image, "{}: it is not a file", unusable());
        File::options().read(true).write(true).open(disk).with_context(unusable)?;
        ensure!(seen.insert((metadata.dev(), metadata.ino())), "the disk {disk:?} is given twice");
    }
    Ok(())
}

/// Returns the sector at which the disk's first ext4 file system starts.
pub fn find_ext4(disk: &Path) -> Result<u64> {
    // A relative path could be taken for an option.
    let path = std::path::absolute(disk)?;
    let mut partx = Command::new("partx");
    partx.args(["--raw", "--noheadings", "--output", "START", "-"]).arg(&path);
    // This fails if there is no partition table.
    let table = String::from_utf8(process::capture(&mut partx)?.stdout)?;
    let mut starts = table.lines().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    if starts.is_empty() {
        starts.push(0);
    }

    let mut others = Vec::new();
    for start in starts {
        let mut blkid = Command::new(system_program("blkid"));
        blkid.args(["--probe", "--output", "value", "--match-tag", "TYPE", "--offset"]);
        let kind =
            process::capture(blkid.arg((start * SECTOR_SIZE).to_string()).arg(&path))?.stdout;
        match String::from_utf8_lossy(&kind).trim() {
            "ext4" => return Ok(start),
            "" => {}
            other => others.push(other.to_owned()),
        }
    }
    let found =
        if others.is_empty() { String::new() } else { format!(", only {}", others.join(", ")) };
    bail!("the disk {disk:?} holds no ext4 file system{found}: make one with mkfs.ext4 -b 4096")
}

/// Makes a sparse image that holds an empty ext4 file system.
pub fn make_ext4(path: &Path, size_mb: u64) -> Result<()> {
    File::create_new(path)?.set_len(size_mb << 20)?;
    let mut mkfs = Command::new(system_program("mkfs.ext4"));
    process::output(mkfs.args(["-q", "-b", "4096"]).arg(std::path::absolute(path)?)).map(drop)
}

/// Makes a sparse image of zeros, unless `path` holds something.
pub fn make_if_missing(path: &Path, size_mb: u64) -> Result<()> {
    if path.metadata().is_ok_and(|it| !it.is_file() || it.len() > 0) {
        return Ok(());
    }
    let made = File::options().append(true).create(true).open(path);
    made.and_then(|it| it.set_len(size_mb << 20)).with_context(|| format!("cannot make {path:?}"))
}
