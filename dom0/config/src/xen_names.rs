//! Turns the names that Xen's devices have on a kernel's command line into those of ours.

use super::Disk;
use super::vdev::{Bus, Vdev, letters};

/// Rewrites `root=`, `resume=` and `console=`, and keeps every other byte.
pub fn translate(cmdline: &str, disks: &[Disk], has_channel: bool) -> String {
    let (mut is_quoted, mut is_for_init) = (false, false);
    let ends_word = |c: char| {
        is_quoted ^= c == '"';
        c.is_ascii_whitespace() && !is_quoted
    };
    let pieces = cmdline.split_inclusive(ends_word).map(|piece| {
        let word = piece.trim_ascii_end();
        is_for_init |= word == "--";
        let translated = word.split_once('=').filter(|_| !is_for_init).and_then(|(key, value)| {
            let name = match (key, value.trim_matches('"')) {
                ("root" | "resume", device) => disk_name(device, disks),
                ("console", device) => console_name(device, has_channel),
                _ => None,
            };
            Some(format!("{key}={}{}", name?, &piece[word.len()..]))
        });
        translated.unwrap_or_else(|| piece.to_owned())
    });
    pieces.collect()
}

/// `xvc0` is the older name of `hvc0`. With a channel, `hvc0` exists and is left alone.
fn console_name(device: &str, has_channel: bool) -> Option<String> {
    let (name, options) = device.split_at(device.find(',').unwrap_or(device.len()));
    let is_xens = matches!((name, has_channel), ("xvc0" | "xvc", _) | ("hvc0" | "hvc", false));
    is_xens.then(|| format!("ttyS0{options}"))
}

fn disk_name(device: &str, disks: &[Disk]) -> Option<String> {
    // `/dev/vda` is a name that the guest has here.
    let wanted = linux_device(device).filter(|wanted| wanted.bus != Bus::Virtio)?;
    let matches = (0..).zip(disks).filter_map(|(index, disk)| {
        let own = disk.name().unwrap_or_else(|| Vdev::new(Bus::Virtio, index, 0));
        // Under Xen, `xvda2` is either a disk of its own or a partition of `xvda`.
        let is_whole = own.partition == wanted.partition;
        let is_match = own.letters == wanted.letters && (is_whole || own.partition == 0);
        // A disk that is given as `hda` is `xvda` or `sda` to other drivers of the guest's.
        is_match.then_some((own.bus != wanted.bus, !is_whole, index))
    });
    let (_, is_partition, index) = matches.min()?;
    let partition = if is_partition { wanted.partition.to_string() } else { String::new() };
    Some(format!("/dev/vd{}{partition}", letters(index)))
}

/// Linux takes a device's path, its `MAJOR:MINOR`, or both numbers as one in hexadecimal.
fn linux_device(device: &str) -> Option<Vdev> {
    if device.starts_with("/dev/") {
        return Vdev::parse(device);
    }
    let number = match device.split_once(':') {
        Some((major, minor)) => u16::from_be_bytes([major.parse().ok()?, minor.parse().ok()?]),
        None => u16::from_str_radix(device.strip_prefix("0x").unwrap_or(device), 16).ok()?,
    };
    Vdev::from_number(number.into())
}
