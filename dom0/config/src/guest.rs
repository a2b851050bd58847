//! A whole guest, as its config describes it.

use std::path::{Path, PathBuf};

use guest_abi::control::NAME_SIZE;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Actions, Channel, DEFAULT_LOG, Disk, Vif};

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
