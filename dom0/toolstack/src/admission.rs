//! The files, name and disks that a guest needs to start. `create` and `check` both ask here.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use holdfast_config::{Config, Disk};
use holdfast_storage::{Claim, image_format};

use crate::guest::Guest;

/// Opens the kernel and the ramdisk.
pub fn open_images(config: &Config) -> Result<(File, Option<File>)> {
    let ramdisk = config.ramdisk.as_deref().map(|path| open_image("ramdisk", path));
    Ok((open_image("kernel", &config.kernel)?, ramdisk.transpose()?))
}

fn open_image(what: &str, path: &Path) -> Result<File> {
    let open = || {
        // Opening a FIFO would wait for ever.
        ensure!(path.metadata()?.is_file(), "it is not a file");
        Ok(File::open(path)?)
    };
    open().with_context(|| format!("cannot open {what} {}", path.display()))
}

fn describe(guest: &Guest) -> Result<String> {
    let advice = if guest.is_owned()? { "" } else { ", which waits for `holdfast recover`" };
    Ok(format!("guest \"{}\" (id {}){advice}", guest.name, guest.info.domain))
}

/// Checks that none of `guests` has the name. A domain keeps it until it is recovered.
pub fn check_name(guests: &[Guest], config: &Config) -> Result<()> {
    match guests.iter().find(|guest| guest.name == config.name) {
        Some(guest) => bail!("there is already a {}", describe(guest)?),
        None => Ok(()),
    }
}

/// Opens and locks the disks, if none of `guests` has them. A domain keeps those as long.
pub fn claim_disks(guests: &[Guest], config: &Config) -> Result<(Vec<Claim>, Vec<File>)> {
    let (mut claims, mut files) = (Vec::new(), Vec::new());
    for disk in &config.disks {
        let (place, path) = (&disk.place, disk.target.display());
        let claim = Claim::new(&disk.target, disk.read_only).context(place.clone())?;
        let is_new = !claims.iter().any(|other| claim.conflicts_with(other));
        ensure!(is_new, "{place}: disk {path} is given twice");
        check_unclaimed(guests, &claim).context(place.clone())?;
        let file = claim.open().context(place.clone())?;
        check_raw(disk, &file).context(place.clone())?;
        files.push(file);
        claims.push(claim);
    }
    Ok((claims, files))
}

/// Checks that none of `guests` stands in the way of a claim.
pub fn check_unclaimed(guests: &[Guest], claim: &Claim) -> Result<()> {
    for guest in guests {
        let theirs = guest.record()?.map(|(_, record)| record.disks).unwrap_or_default();
        if theirs.iter().any(|other| claim.conflicts_with(other)) {
            bail!("disk {} is in use by {}", claim.path.display(), describe(guest)?);
        }
    }
    Ok(())
}

/// Refuses a disk that is only taken to be raw, and is not: the guest's first write would ruin it.
fn check_raw(disk: &Disk, file: &File) -> Result<()> {
    match disk.format_is_assumed().then(|| image_format::detect(file)).flatten() {
        Some(format) => bail!(
            "disk {} is a {format} image, and only raw disks are served; convert it with \
             `qemu-img convert -O raw OLD NEW`, or give `format=raw` if the guest is to see these \
             very bytes",
            disk.target.display()
        ),
        None => Ok(()),
    }
}
