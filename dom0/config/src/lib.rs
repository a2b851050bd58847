//! Reads a guest's config, which is in the syntax of Xen's xl.cfg. `docs/config.md` is its manual.

#![forbid(unsafe_code)]

mod actions;
mod channel;
mod disk;
mod disk_syntax;
mod durability;
mod encoding;
mod network;
mod settings;
mod syntax;
#[cfg(test)]
mod tests;
mod vdev;
mod xen_names;

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use guest_abi::control::{MAX_DISKS, NAME_SIZE};
use guest_abi::vcpu::MAX_VCPUS;
use holdfast_machine::{MAX_CHANNELS, MAX_NETWORKS};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::actions::{Action, Actions};
pub use self::channel::{Channel, Connection};
pub use self::disk::Disk;
pub use self::durability::{DEFAULT_LOG, Durability, Level};
pub use self::network::Vif;
use self::settings::Settings;

const LARGEST_FILE: u64 = 1 << 20;
const DEFAULT_MEMORY_MB: u64 = 256;
const MOST_MEMORY_MB: u64 = 16 << 20;

/// A guest's description. Its paths are absolute, and its sizes in megabytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub name: String,
    pub memory: u64,
    pub vcpus: u32,
    pub kernel: PathBuf,
    pub ramdisk: Option<PathBuf>,
    pub cmdline: String,
    /// In the order in which the guest finds them.
    #[serde(rename = "disk")]
    pub disks: Vec<Disk>,
    #[serde(rename = "channel")]
    pub channels: Vec<Channel>,
    pub wild_write: WildWrite,
    pub watchdog: bool,
    pub journal_memory: u64,
    /// `None` stands for [`DEFAULT_LOG`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<PathBuf>,
    #[serde(rename = "vif")]
    pub vifs: Vec<Vif>,
    #[serde(flatten)]
    pub actions: Actions,
}

impl Config {
    /// Where its disks' commits are logged, or may have been.
    pub fn log_path(&self) -> &Path {
        self.log.as_deref().unwrap_or(Path::new(DEFAULT_LOG))
    }

    /// The settings as JSON, without where and how they were written.
    pub fn settings(&self) -> serde_json::Result<Value> {
        let mut config = serde_json::to_value(self)?;
        let values = config.as_object_mut().into_iter().flat_map(|config| config.values_mut());
        for device in values.filter_map(Value::as_array_mut).flatten() {
            for key in ["place", "format_is_assumed"] {
                device.as_object_mut().map(|device| device.shift_remove(key));
            }
        }
        Ok(config)
    }
}

/// What happens to a write to a committed page that the file system did not announce.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WildWrite {
    Deny,
    Log,
}

/// Where something was written: a file and line, a whole file, or the command line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    source: Arc<str>,
    line: Option<u32>,
}

impl Place {
    fn whole(source: &str) -> Self {
        Self { source: source.into(), line: None }
    }

    fn problem(&self, cause: impl Into<String>) -> Problem {
        Problem { place: self.clone(), cause: cause.into() }
    }

    fn ignored(&self, what: &str) -> Problem {
        self.problem(format!("{what} is not supported, and is ignored"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// An error or a warning.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct Problem {
    place: Place,
    cause: String,
}

/// Reads the file at `path`, then `overrides`. Returns the config and any warnings.
pub fn load(path: &Path, overrides: &[String]) -> Result<(Config, Vec<Problem>), Problem> {
    let source = path.display().to_string();
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    match read {
        Ok(len) if len as u64 <= LARGEST_FILE => parse(&source, &bytes, overrides),
        Ok(_) => Err(Place::whole(&source).problem("a config may be at most 1 MiB")),
        Err(error) => Err(Place::whole(&source).problem(format!("cannot read it: {error}"))),
    }
}

/// As [`load`], for a file called `source` that holds `bytes`.
pub fn parse(
    source: &str,
    bytes: &[u8],
    overrides: &[String],
) -> Result<(Config, Vec<Problem>), Problem> {
    let mut settings = Settings::default();
    settings.apply(syntax::parse(source, &encoding::decode(bytes), true)?)?;
    for argument in overrides {
        settings.apply(parse_override(argument)?)?;
    }
    let mut warnings = Vec::new();
    let config = interpret(&mut settings, &Place::whole(source), &mut warnings)?;
    for (key, place) in settings.unused() {
        warnings.push(judge_unused(&key, &place)?);
    }
    warnings.sort_by_key(|warning| warning.place.line.unwrap_or(u32::MAX));
    Ok((config, warnings))
}

/// The warning for a key that means nothing here. A disk's option is an error: whoever wrote
/// `durability` or `access` counts on it.
fn judge_unused(key: &str, place: &Place) -> Result<Problem, Problem> {
    if let Some(example) = disk_syntax::example_with(key) {
        return Err(place.problem(format!(
            "`{key}` is an option of one disk, and belongs in its string: disk = [\"{example}\"]"
        )));
    }
    Ok(match Vif::KEYS.contains(&key) {
        true => place.problem(format!("`{key}` is ignored here; it belongs in a string of `vif`")),
        false => place.ignored(&format!("`{key}`")),
    })
}

/// A shell eats the quotes of `name="web"`, so on the command line a string needs none.
fn parse_override(argument: &str) -> Result<Vec<syntax::Setting>, Problem> {
    let source = format!("argument `{argument}`");
    syntax::parse(&source, argument, false).or_else(|problem| match argument.split_once('=') {
        Some((key, value)) if !value.trim_start().starts_with(['"', '\'', '[']) => {
            let value = value.replace('\\', r"\\").replace('"', "\\\"");
            syntax::parse(&source, &format!("{key}=\"{value}\""), false)
        }
        _ => Err(problem),
    })
}

fn interpret(
    settings: &mut Settings,
    file: &Place,
    warnings: &mut Vec<Problem>,
) -> Result<Config, Problem> {
    let missing = |key| file.problem(format!("it sets no `{key}`"));
    let (name, place) = settings.text("name")?.ok_or_else(|| missing("name"))?;
    check_name(&name).map_err(|cause| place.problem(cause))?;
    if let Some((kind @ ("pv" | "hvm"), place)) = settings.choice("type", &["pvh", "pv", "hvm"])? {
        warnings.push(place.problem(format!("type \"{kind}\" is run as \"pvh\"")));
    }
    let memory = settings.number("memory", 1..=MOST_MEMORY_MB)?.unwrap_or(DEFAULT_MEMORY_MB);
    let journal_memory = settings.number("journal_memory", 1..=MOST_MEMORY_MB)?;
    let vcpus = settings.number("vcpus", 1..=MAX_VCPUS.into())?.unwrap_or(1) as u32;
    let kernel = kernel(settings)?.ok_or_else(|| missing("kernel"))?;
    let channels = settings.list("channel", MAX_CHANNELS)?.into_iter();
    let channels = channels.map(|(spec, place)| Channel::parse(&spec, place, warnings));
    let channels: Vec<_> = channels.collect::<Result<_, _>>()?;
    let disks = disk::parse_all(settings.list("disk", MAX_DISKS as usize)?, warnings)?;
    let cmdline = command_line(settings, warnings)?;
    Ok(Config {
        name,
        memory,
        vcpus,
        kernel,
        ramdisk: settings.path("ramdisk")?,
        cmdline: xen_names::translate(&cmdline, &disks, !channels.is_empty()),
        disks,
        channels,
        vifs: vifs(settings, warnings)?,
        actions: Actions::take(settings, warnings)?,
        wild_write: match settings.choice("wild_write", &["deny", "log"])? {
            Some(("log", _)) => WildWrite::Log,
            _ => WildWrite::Deny,
        },
        watchdog: settings.number("watchdog", 0..=1)? != Some(0),
        journal_memory: journal_memory.unwrap_or(memory.div_ceil(2)),
        log: settings.path("log")?,
    })
}

/// Checks that `name` can be part of a file's name, and is mistaken for no id or option.
pub fn check_name(name: &str) -> Result<(), String> {
    let longest = NAME_SIZE as usize - 1;
    let cause = if name.is_empty() || name.len() > longest {
        &format!("must have 1 to {longest} bytes")
    } else if name.starts_with(['.', '-', '+']) {
        "must not start with `.`, `-` or `+`"
    } else if name.contains(|c: char| c == '/' || c.is_control()) {
        "must not hold `/` or a control character"
    } else if name.bytes().all(|byte| byte.is_ascii_digit()) {
        "must not be a number, which would pass for an id"
    } else {
        return Ok(());
    };
    Err(format!("a guest's name {cause}"))
}

fn absolute(path: &str, place: &Place) -> Result<PathBuf, Problem> {
    std::path::absolute(path).map_err(|error| place.problem(format!("path \"{path}\": {error}")))
}

fn kernel(settings: &mut Settings) -> Result<Option<PathBuf>, Problem> {
    let kernel = settings.path("kernel")?;
    for key in ["bootloader", "firmware"] {
        if kernel.is_none()
            && let Some((_, place)) = settings.text(key)?
        {
            return Err(place.problem(format!(
                "`{key}` is not supported; copy the guest's kernel and initramfs to dom0, \
                 and name them in `kernel` and `ramdisk`"
            )));
        }
    }
    Ok(kernel)
}

/// As in `xl`, `cmdline` wins over `root` and `extra`.
fn command_line(settings: &mut Settings, warnings: &mut Vec<Problem>) -> Result<String, Problem> {
    let root = settings.text("root")?.map(|(root, place)| (format!("root={root}"), place));
    let parts = [root, settings.text("extra")?].into_iter().flatten();
    let Some((cmdline, _)) = settings.text("cmdline")? else {
        return Ok(parts.map(|(text, _)| text).collect::<Vec<_>>().join(" "));
    };
    let cause = "`root` and `extra` are ignored, because `cmdline` is set";
    warnings.extend(parts.map(|(_, place)| place.problem(cause)));
    Ok(cmdline)
}

fn vifs(settings: &mut Settings, warnings: &mut Vec<Problem>) -> Result<Vec<Vif>, Problem> {
    let mut vifs: Vec<Vif> = Vec::new();
    for (spec, place) in settings.list("vif", MAX_NETWORKS)? {
        let vif = Vif::parse(&spec, place, warnings)?;
        if let Some(name) = &vif.vifname
            && vifs.iter().any(|other| other.vifname == vif.vifname)
        {
            return Err(vif.place.problem(format!("two interfaces are called {name}")));
        }
        vifs.push(vif);
    }
    Ok(vifs)
}
