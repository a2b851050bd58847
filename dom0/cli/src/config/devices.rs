//! The strings that describe one disk or one channel, as in xl-disk-configuration(5) and xl.cfg(5).

use std::path::PathBuf;

use serde::Serialize;

use super::{Place, Problem, absolute};

/// One entry of `disk`.
#[derive(Debug, PartialEq, Serialize)]
pub struct Disk {
    pub target: PathBuf,
    pub vdev: Option<String>,
    pub read_only: bool,
    #[serde(skip)]
    pub place: Place,
}

/// One entry of `channel`.
#[derive(Debug, PartialEq, Serialize)]
pub struct Channel {
    pub name: String,
    pub connection: Connection,
    pub path: PathBuf,
    #[serde(skip)]
    pub place: Place,
}

/// What a channel's path is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Connection {
    File,
    Socket,
}

const POSITIONAL: [&str; 4] = ["target", "format", "vdev", "access"];
/// Prefixes of the old syntax that leave a plain raw image.
const RAW_PREFIXES: [&str; 8] = ["phy", "file", "raw", "tap", "tap2", "tapdisk", "aio", "ioemu"];
const OTHER_PREFIXES: [&str; 8] = ["qcow", "qcow2", "qed", "vhd", "iscsi", "nbd", "enbd", "drbd"];
const IGNORED_FLAGS: [&str; 6] =
    ["discard", "no-discard", "direct-io-safe", "trusted", "untrusted", "colo"];

fn key_and_value(parameter: &str) -> Option<(&str, &str)> {
    let (key, value) = parameter.split_once('=')?;
    let key = key.trim_end();
    let is_key = key.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'_');
    is_key.then_some((key, value.trim_start()))
}

impl Disk {
    /// Reads `target,format,vdev,access`, any of which may instead be given as `key=value`.
    pub fn parse(spec: &str, place: Place, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let problem = |cause: String| place.problem(format!("disk \"{spec}\": {cause}"));
        let mut fields = [None; POSITIONAL.len()];
        let mut is_cdrom = false;
        let mut rest = spec.trim();
        while !rest.is_empty() {
            // `target=` takes all the rest, so that a path may hold commas.
            let takes_rest = key_and_value(rest).is_some_and(|(key, _)| key == "target");
            let (parameter, after) =
                rest.split_once(',').filter(|_| !takes_rest).unwrap_or((rest, ""));
            let mut parameter = parameter.trim_end();
            rest = after.trim_start();

            match key_and_value(parameter) {
                Some(("devtype", kind)) => is_cdrom = kind == "cdrom",
                Some((key @ ("script" | "backend"), _)) => {
                    return Err(problem(format!("`{key}` is not supported; give a path in dom0")));
                }
                Some((key, value)) => match POSITIONAL.iter().position(|&name| name == key) {
                    Some(index) if fields[index].is_some_and(|old: &str| !old.is_empty()) => {
                        return Err(problem(format!("`{key}` is given twice")));
                    }
                    Some(index) => fields[index] = Some(value),
                    None => warnings.push(place.ignored(&format!("disk option `{key}`"))),
                },
                None if parameter == "cdrom" => is_cdrom = true,
                None if IGNORED_FLAGS.contains(&parameter) => {
                    warnings.push(place.ignored(&format!("disk option `{parameter}`")));
                }
                None => {
                    while let (None, Some((prefix, path))) = (fields[0], parameter.split_once(':'))
                    {
                        if OTHER_PREFIXES.contains(&prefix) {
                            fields[1] = Some(prefix);
                        } else if RAW_PREFIXES.contains(&prefix) {
                            fields[1].get_or_insert("");
                        } else {
                            break;
                        }
                        parameter = path;
                    }
                    match fields.iter_mut().find(|field| field.is_none()) {
                        Some(field) => *field = Some(parameter),
                        None if parameter.is_empty() => {}
                        None => {
                            return Err(problem(format!("`{parameter}` is one value too many")));
                        }
                    }
                }
            }
        }

        let [target, format, vdev, access] = fields.map(Option::unwrap_or_default);
        if !matches!(format, "" | "raw") {
            return Err(problem(format!(
                "the format must be raw, not `{format}` (the order is target,format,vdev,access)"
            )));
        }
        let (vdev, kind) = vdev.split_once(':').unwrap_or((vdev, ""));
        let read_only = match access {
            "" => is_cdrom || kind == "cdrom",
            "r" | "ro" => true,
            "w" | "rw" => false,
            _ => return Err(problem(format!("access must be rw or ro, not `{access}`"))),
        };
        if matches!(vdev, "r" | "ro" | "w" | "rw") {
            return Err(problem(format!(
                "`{vdev}` is in the place of vdev (the order is target,format,vdev,access)"
            )));
        }
        let mut swallowed = target.split(',').skip(1).filter_map(|part| key_and_value(part.trim()));
        if swallowed.any(|(key, _)| POSITIONAL.contains(&key)) {
            return Err(problem("`target=` takes all the rest, so it must come last".to_owned()));
        }
        if target.is_empty() {
            return Err(problem("it has no target".to_owned()));
        }
        let vdev = (!vdev.is_empty()).then(|| vdev.to_owned());
        Ok(Self { target: absolute(target, &place)?, vdev, read_only, place })
    }

    /// Where a name such as `xvdb` or `sda2` sorts.
    pub fn rank(&self) -> Option<(usize, String, u32)> {
        let vdev = self.vdev.as_deref()?;
        let name = ["xvd", "vd", "sd", "hd"].iter().find_map(|prefix| vdev.strip_prefix(prefix))?;
        let letters = name.trim_end_matches(|c: char| c.is_ascii_digit());
        Some((letters.len(), letters.to_owned(), name[letters.len()..].parse().unwrap_or(0)))
    }
}

impl Channel {
    /// Reads `name=NAME,connection=file|socket,path=PATH`.
    pub fn parse(spec: &str, place: Place, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let problem = |cause: String| place.problem(format!("channel \"{spec}\": {cause}"));
        let (mut name, mut connection, mut path) = ("", "", "");
        for parameter in spec.split(',').map(str::trim).filter(|parameter| !parameter.is_empty()) {
            match key_and_value(parameter) {
                Some(("name", value)) => name = value,
                Some(("connection", value)) => connection = value,
                Some(("path", value)) => path = value,
                Some((key, _)) => warnings.push(place.ignored(&format!("channel option `{key}`"))),
                None => return Err(problem(format!("`{parameter}` is not key=value"))),
            }
        }
        let connection = match connection.to_ascii_lowercase().as_str() {
            "file" => Connection::File,
            "socket" => Connection::Socket,
            _ => return Err(problem("it needs connection=file or connection=socket".to_owned())),
        };
        if path.is_empty() {
            return Err(problem("it has no path".to_owned()));
        }
        Ok(Self { name: name.to_owned(), connection, path: absolute(path, &place)?, place })
    }
}
