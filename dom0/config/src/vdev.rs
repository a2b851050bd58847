//! The names of a guest's disks, as in xen-vbd-interface(7).

use super::settings::c_number;

/// What a name says that its disk is attached to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bus {
    Xen,
    Virtio,
    Scsi,
    Ide,
}

const PREFIXES: [(&str, Bus); 4] =
    [("xvd", Bus::Xen), ("vd", Bus::Virtio), ("sd", Bus::Scsi), ("hd", Bus::Ide)];

/// A disk's name, however it was spelt: `xvdb2`, `d1p2`, `51730` and `0xca12` are one and the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vdev {
    pub bus: Bus,
    /// The `b` of `xvdb2`.
    pub letters: String,
    /// 0 is the whole disk.
    pub partition: u32,
}

impl Vdev {
    pub fn parse(name: &str) -> Option<Self> {
        let name = name.strip_prefix("/dev/").unwrap_or(name);
        if let Some(numbers) = name.strip_prefix('d') {
            let (disk, partition) = numbers.split_once('p').unwrap_or((numbers, "0"));
            let [disk, partition] = [disk, partition].map(|text| c_number(text)?.try_into().ok());
            return Some(Self::new(Bus::Xen, disk?, partition?));
        }
        if let Some(number) = c_number(name) {
            return Self::from_number(number.try_into().ok()?);
        }
        let (bus, rest) =
            PREFIXES.iter().find_map(|&(prefix, bus)| Some((bus, name.strip_prefix(prefix)?)))?;
        let letters = rest.trim_end_matches(|c: char| c.is_ascii_digit());
        let partition = rest[letters.len()..].parse().unwrap_or(0);
        Some(Self { bus, letters: letters.to_owned(), partition })
    }

    /// Reads Xen's number for a disk. Below 2^16, that is Linux's major and minor number too.
    pub fn from_number(number: u32) -> Option<Self> {
        const MANY_DISKS: u32 = 1 << 20;
        let (major, minor) = (number >> 8, number & 0xff);
        Some(match major {
            3 => Self::new(Bus::Ide, minor / 64, minor % 64),
            22 => Self::new(Bus::Ide, 2 + minor / 64, minor % 64),
            8 => Self::new(Bus::Scsi, minor / 16, minor % 16),
            202 => Self::new(Bus::Xen, minor / 16, minor % 16),
            _ if major / MANY_DISKS == 1 => Self::new(Bus::Xen, major % MANY_DISKS, minor),
            _ => return None,
        })
    }

    pub fn new(bus: Bus, disk: u32, partition: u32) -> Self {
        Self { bus, letters: letters(disk), partition }
    }
}

/// True for `xvdb2`, and not for its other spellings.
pub fn has_bus_prefix(name: &str) -> bool {
    PREFIXES.iter().any(|(prefix, _)| name.starts_with(prefix))
}

/// Disks count from `a` to `z`, and on from `aa`.
pub fn letters(disk: u32) -> String {
    let mut text = if disk < 26 { String::new() } else { letters(disk / 26 - 1) };
    text.push(char::from(b'a' + (disk % 26) as u8));
    text
}
