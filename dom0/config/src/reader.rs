//! Reads a file and the command line's overrides, and makes a [`Config`] of their settings.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use guest_abi::control::MAX_DISKS;
use guest_abi::vcpu::MAX_VCPUS;

use super::settings::Settings;
use super::{Actions, Channel, Config, Place, Problem, Vif, WildWrite, check_name};
use super::{disk, disk_syntax, encoding, syntax, xen_names};

const LARGEST_FILE: u64 = 1 << 20;
const DEFAULT_MEMORY_MB: u64 = 256;
const MOST_MEMORY_MB: u64 = 16 << 20;
/// The machine has room for no more than these.
pub const MAX_CHANNELS: usize = 8;
pub const MAX_NETWORKS: usize = 8;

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
    warnings.sort_by_key(|warning| warning.line().unwrap_or(u32::MAX));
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
