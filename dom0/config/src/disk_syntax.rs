//! Takes apart the string that describes one disk, as in xl-disk-configuration(5).

use super::Durability;
use super::syntax::key_and_value;

const POSITIONAL: [&str; 4] = ["target", "format", "vdev", "access"];
const TARGET: usize = 0;
const FORMAT: usize = 1;
const VDEV: usize = 2;
pub const ORDER: &str = "the order is target,format,vdev,access";

/// The old syntax's prefixes. Any part can have them, and the format then has no place of its own.
const FORMAT_PREFIXES: [&str; 5] = ["raw", "qcow", "qcow2", "qed", "vhd"];
const SCRIPT_PREFIXES: [&str; 4] = ["iscsi", "nbd", "enbd", "drbd"];
const IDLE_PREFIXES: [&str; 7] = ["phy", "file", "tap", "tap2", "tapdisk", "aio", "ioemu"];
/// Options of Xen's back ends, which change neither a disk's content nor who may write it.
const IGNORED_KEYS: [&str; 3] = ["backendtype", "specification", "grant_usage"];
const IGNORED_FLAGS: [&str; 4] = ["direct-io-safe", "trusted", "untrusted", "no-colo"];
const OTHER_KEYS: [&str; 3] = ["devtype", "backend", "script"];
const OTHER_FLAGS: [&str; 3] = ["cdrom", "discard", "colo"];
const ATTACH_IT: &str = "attach the storage in dom0, and give its device as the target";

/// If `name` is an option of a disk, returns a disk's string that has it in its place.
pub fn example_with(name: &str) -> Option<String> {
    let is_in = |lists: &[&[&str]]| lists.iter().any(|list| list.contains(&name));
    let dashed = name.replace('_', "-");
    if name == "target" {
        Some("target=PATH".to_owned())
    } else if is_in(&[&POSITIONAL, &Durability::KEYS, &IGNORED_KEYS, &OTHER_KEYS]) {
        Some(format!("PATH,{name}=VALUE"))
    } else {
        let mut flags = IGNORED_FLAGS.iter().chain(&OTHER_FLAGS).chain(&["no-discard"]);
        flags.find(|&&flag| flag == dashed).map(|flag| format!("PATH,{flag}"))
    }
}

/// A disk's string, taken apart.
#[derive(Default)]
pub struct Parts<'a> {
    /// In the order of [`POSITIONAL`]. An empty one has been passed over.
    fields: [Option<&'a str>; 4],
    /// The value of `target=`, with any spaces that end it.
    pub whole_target: Option<&'a str>,
    /// It has the prefix `phy:`.
    pub is_device: bool,
    /// It has the prefix `file:`, or one of blktap's.
    pub is_file: bool,
    pub is_cdrom: bool,
    pub no_discard: bool,
    /// In the order of [`Durability::KEYS`].
    pub durability: [Option<&'a str>; 4],
    pub ignored: Vec<&'a str>,
}

impl<'a> Parts<'a> {
    pub fn split(spec: &'a str) -> Result<Self, String> {
        let (mut parts, mut rest) = (Self::default(), spec);
        while rest.contains(|c: char| c != ',' && !c.is_whitespace()) {
            rest = parts.strip_prefixes(rest.trim_start())?;
            if let Some(("target", target)) = key_and_value(rest) {
                parts.add_named_target(target)?;
                break;
            }
            let (parameter, after) = rest.split_once(',').unwrap_or((rest, ""));
            match key_and_value(parameter.trim_end()) {
                Some((key, value)) => parts.add_named(key, value)?,
                None => parts.add_bare(parameter.trim_end())?,
            }
            rest = after;
        }
        Ok(parts)
    }

    /// The target, the format, the vdev and the access. Those that are not given are empty.
    pub fn fields(&self) -> [&'a str; 4] {
        self.fields.map(Option::unwrap_or_default)
    }

    fn strip_prefixes(&mut self, mut text: &'a str) -> Result<&'a str, String> {
        while let Some((prefix, rest)) = text.split_once(':') {
            if FORMAT_PREFIXES.contains(&prefix) {
                self.set(FORMAT, prefix)?;
            } else if IDLE_PREFIXES.contains(&prefix) {
                self.fields[FORMAT].get_or_insert("");
                self.is_device |= prefix == "phy";
                self.is_file |= !matches!(prefix, "phy" | "ioemu");
            } else if SCRIPT_PREFIXES.contains(&prefix) {
                return Err(format!("`{prefix}:` needs a script, and none is run; {ATTACH_IT}"));
            } else if rest.starts_with('/') && prefix.bytes().all(|c| c.is_ascii_alphanumeric()) {
                return Err(format!("`{prefix}:` is no known prefix"));
            } else {
                break;
            }
            text = rest.trim_start();
        }
        Ok(text)
    }

    /// `target=` takes all the rest, so that a path may hold commas.
    fn add_named_target(&mut self, rest: &'a str) -> Result<(), String> {
        let is_option = |part: &str| match key_and_value(part.trim()) {
            Some((key, _)) => example_with(key).is_some(),
            None => false,
        };
        if rest.split(',').skip(1).any(is_option) {
            return Err("`target=` takes all the rest, so it must come last".to_owned());
        }
        self.whole_target = Some(rest);
        self.set(TARGET, rest.trim_end().trim_end_matches(',').trim_end())
    }

    fn add_named(&mut self, key: &'a str, value: &'a str) -> Result<(), String> {
        if let Some(index) = POSITIONAL.iter().position(|&name| name == key) {
            return self.set(index, value);
        }
        if let Some(index) = Durability::KEYS.iter().position(|&name| name == key) {
            let earlier = self.durability[index].replace(value);
            return earlier.map_or(Ok(()), |_| Err(format!("`{key}` is given twice")));
        }
        match (key, value) {
            ("devtype", _) => self.set_devtype(value)?,
            // These ask for what happens anyway.
            ("backend", "" | "0" | "Domain-0") | ("script", "" | "block") => {}
            ("backend" | "script", _) => {
                return Err(format!("`{key}` is not supported; {ATTACH_IT}"));
            }
            ("log", _) => return Err("`log` is the guest's: give it a line of its own".to_owned()),
            _ if IGNORED_KEYS.contains(&key) => self.ignored.push(key),
            // Not a mere warning: with `access` misspelt, the disk would be writable.
            _ => return Err(format!("`{key}` is not supported")),
        }
        Ok(())
    }

    /// Adds a flag, or else the first positional part that is still missing.
    fn add_bare(&mut self, value: &'a str) -> Result<(), String> {
        match value {
            "cdrom" => self.is_cdrom = true,
            "discard" | "no-discard" => self.no_discard = value == "no-discard",
            "colo" => return Err("`colo` is not supported".to_owned()),
            _ if IGNORED_FLAGS.contains(&value) => self.ignored.push(value),
            _ => {
                // An empty drive of the old syntax has neither a prefix nor a format.
                if matches!(self.fields, [Some(""), None, ..]) && value.contains(':') {
                    self.fields[FORMAT] = Some("");
                }
                let free = self.fields.iter().position(Option::is_none);
                self.set(free.ok_or_else(|| format!("`{value}` is one value too many"))?, value)?;
            }
        }
        Ok(())
    }

    fn set(&mut self, index: usize, mut value: &'a str) -> Result<(), String> {
        if index == VDEV
            && let Some((vdev, devtype)) = value.rsplit_once(':')
        {
            self.set_devtype(devtype)?;
            value = vdev;
        }
        match self.fields[index].replace(value) {
            None | Some("") => Ok(()),
            Some(earlier) if index == FORMAT && earlier == value => Ok(()),
            Some(_) => Err(format!("`{}` is given twice", POSITIONAL[index])),
        }
    }

    fn set_devtype(&mut self, devtype: &str) -> Result<(), String> {
        match devtype {
            "" => {}
            "disk" | "cdrom" => self.is_cdrom = devtype == "cdrom",
            _ => return Err(format!("`devtype` must be disk or cdrom, not `{devtype}`")),
        }
        Ok(())
    }
}
