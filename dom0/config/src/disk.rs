//! A guest's disks: what the parts of each one's string mean, and their order.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::disk_options::DiskOptions;
use super::disk_syntax::{ORDER, Parts};
use super::place::absolute;
use super::vdev::{Vdev, has_bus_prefix};
use super::{Durability, Place, Problem};

/// One entry of `disk`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Disk {
    pub target: PathBuf,
    pub vdev: Option<String>,
    pub read_only: bool,
    /// `None` is the level `memory`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub durability: Option<Durability>,
    #[serde(flatten, with = "StoredPlace")]
    pub place: Place,
}

impl PartialEq for Disk {
    fn eq(&self, other: &Self) -> bool {
        let Self { target, vdev, read_only, durability, place } = self;
        (target, vdev, read_only) == (&other.target, &other.vdev, &other.read_only)
            && (durability, place) == (&other.durability, &other.place)
            && place.disk_options == other.place.disk_options
    }
}

/// In JSON the options are keys of the disk, beside `place`.
#[derive(Serialize, Deserialize)]
struct StoredPlace {
    #[serde(flatten)]
    options: DiskOptions,
    place: Place,
}

impl StoredPlace {
    fn serialize<S: Serializer>(place: &Place, serializer: S) -> Result<S::Ok, S::Error> {
        Self { options: place.disk_options, place: place.clone() }.serialize(serializer)
    }

    fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Place, D::Error> {
        let Self { options, place } = Deserialize::deserialize(deserializer)?;
        Ok(place.with(options))
    }
}

/// Reads the entries of `disk`, and puts them in the order in which the guest finds them.
pub fn parse_all(
    specs: Vec<(String, Place)>,
    warnings: &mut Vec<Problem>,
) -> Result<Vec<Disk>, Problem> {
    let mut disks: Vec<Disk> = Vec::new();
    for (spec, place) in specs {
        let Some(disk) = Disk::parse_drive(&spec, &place, warnings)? else {
            let cause = format!("disk \"{spec}\" is an empty drive, which the guest does not see");
            warnings.push(place.problem(cause));
            continue;
        };
        let has_its_name = |other: &Disk| match disk.name() {
            Some(name) => other.name() == Some(name),
            None => other.vdev == disk.vdev,
        };
        if let Some(vdev) = &disk.vdev
            && disks.iter().any(has_its_name)
        {
            return Err(place.problem(format!("two disks are called {vdev}")));
        }
        disks.push(disk);
    }
    if disks.iter().all(|disk| disk.rank().is_some()) {
        disks.sort_by_key(Disk::rank);
    }
    Ok(disks)
}

impl Disk {
    /// Reads `target,format,vdev,access`, any of which may instead be given as `key=value`.
    pub fn parse(spec: &str, place: Place, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let disk = Self::parse_drive(spec, &place, warnings)?;
        disk.ok_or_else(|| place.problem(format!("disk \"{spec}\": it has no target")))
    }

    /// `None` is a CD-ROM drive with nothing in it.
    fn parse_drive(
        spec: &str,
        place: &Place,
        warnings: &mut Vec<Problem>,
    ) -> Result<Option<Self>, Problem> {
        let problem = |cause: String| place.problem(format!("disk \"{spec}\": {cause}"));
        let parts = Parts::split(spec).map_err(problem)?;
        let [target, format, vdev, access] = parts.fields();
        check(&parts).map_err(problem)?;
        if parts.is_cdrom && (target.is_empty() || format == "empty") {
            return Ok(None);
        }
        let read_only = matches!(access, "r" | "ro") || (parts.is_cdrom && access.is_empty());
        let ignored = parts.ignored.iter();
        warnings.extend(ignored.map(|option| place.ignored(&format!("disk option `{option}`"))));
        let options =
            DiskOptions { no_discard: parts.no_discard, format_is_assumed: format.is_empty() };
        Ok(Some(Self {
            target: locate(&parts, place, warnings)?,
            vdev: (!vdev.is_empty()).then(|| vdev.to_owned()),
            read_only,
            durability: Durability::parse(parts.durability, read_only).map_err(problem)?,
            place: place.clone().with(options),
        }))
    }

    /// Whether the guest is to be offered no discards.
    pub fn no_discard(&self) -> bool {
        self.place.disk_options.no_discard
    }

    /// Whether the config does not say `raw`, so that the target's content may say otherwise.
    pub fn format_is_assumed(&self) -> bool {
        self.place.disk_options.format_is_assumed
    }

    /// Its vdev, if that is one of the names that Xen or Linux has for a disk.
    pub(crate) fn name(&self) -> Option<Vdev> {
        Vdev::parse(self.vdev.as_deref()?)
    }

    /// Where a name such as `xvdb` or `sda2` sorts. Other spellings keep the order of the list.
    pub fn rank(&self) -> Option<(usize, String, u32)> {
        self.vdev.as_deref().filter(|vdev| has_bus_prefix(vdev))?;
        self.name().map(|name| (name.letters.len(), name.letters, name.partition))
    }
}

fn check(parts: &Parts) -> Result<(), String> {
    let [target, format, vdev, access] = parts.fields();
    Err(if !parts.is_cdrom && (target.is_empty() || format == "empty") {
        "it has no target, which only a CD-ROM may lack".to_owned()
    } else if matches!(format, "qcow" | "qcow2" | "qed" | "vhd") {
        format!("the format must be raw, not `{format}`; convert it with `qemu-img convert -O raw`")
    } else if !matches!(format, "" | "raw" | "empty") {
        format!("the format must be raw, not `{format}` ({ORDER})")
    } else if matches!(vdev, "r" | "ro" | "w" | "rw") {
        format!("`{vdev}` is in the place of vdev ({ORDER})")
    } else if !matches!(access, "" | "r" | "ro" | "w" | "rw") {
        format!("access must be rw or ro, not `{access}`")
    } else {
        return Ok(());
    })
}

/// A relative target starts from the working directory. For `xl` it starts from `/dev`, which is
/// therefore the second place to look. But a missing image called `sdb` must not become dom0's disk.
fn locate(parts: &Parts, place: &Place, warnings: &mut Vec<Problem>) -> Result<PathBuf, Problem> {
    let exists = |path: &Path| path.symlink_metadata().is_ok();
    let [trimmed, ..] = parts.fields();
    let target = parts.whole_target.filter(|whole| exists(whole.as_ref())).unwrap_or(trimmed);
    let (here, device) = (absolute(target, place)?, Path::new("/dev").join(target));
    if exists(&here) || target.starts_with(['/', '.']) {
        Ok(here)
    } else if parts.is_device {
        Ok(device)
    } else if !exists(&device) {
        Ok(here)
    } else if target.contains('/') && !parts.is_file {
        warnings.push(place.problem(format!("disk {target} is taken to be {}", device.display())));
        Ok(device)
    } else {
        let (here, device) = (here.display(), device.display());
        Err(place.problem(format!("disk {here} does not exist; for the device, write {device}")))
    }
}
