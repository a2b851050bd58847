//! Finds guests. The hypervisor's list of domains is the truth about which exist.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, anyhow};
use guest_abi::control::{DOMAIN_PAUSED, DomainInfo, STATE_RUNNING};
use holdfast_driver::{DEVICE, Hypervisor};

use crate::record::{Record, RecordFile};
use crate::run_directory::run_path;

/// Opens the driver, or says what is missing.
pub fn open_hypervisor() -> Result<Hypervisor> {
    Hypervisor::open().map_err(|error| match error.kind() {
        ErrorKind::NotFound => {
            anyhow!("there is no {DEVICE}: boot under Holdfast, and run `modprobe holdfast_dom0`")
        }
        ErrorKind::PermissionDenied => anyhow!("only root may open {DEVICE}"),
        _ => anyhow!("cannot open {DEVICE}: {error}"),
    })
}

/// A domain that the hypervisor has.
pub struct Guest {
    pub name: String,
    pub info: DomainInfo,
}

impl Guest {
    /// Every guest, in order of id.
    pub fn all(hypervisor: &Hypervisor) -> Result<Vec<Self>> {
        let domains = hypervisor.domains().context("cannot list the guests")?;
        let guests = domains.into_iter().map(|info| {
            let name = info.name.split(|&byte| byte == 0).next().unwrap_or_default();
            Self { name: String::from_utf8_lossy(name).into_owned(), info }
        });
        Ok(guests.collect())
    }

    /// The guest that has this name or id, if any does.
    pub fn find(hypervisor: &Hypervisor, key: &str) -> Result<Option<Self>> {
        let mut guests = Self::all(hypervisor)?.into_iter();
        Ok(guests.find(|guest| guest.name == key || key.parse() == Ok(guest.info.domain)))
    }

    /// The guest that has this name or id.
    pub fn get(hypervisor: &Hypervisor, key: &str) -> Result<Self> {
        Self::find(hypervisor, key)?.ok_or_else(|| no_such_guest(key))
    }

    /// The one guest that `key` names, or all if there is no key.
    pub fn select(hypervisor: &Hypervisor, key: Option<&str>) -> Result<Vec<Self>> {
        key.map_or_else(|| Self::all(hypervisor), |key| Ok(vec![Self::get(hypervisor, key)?]))
    }

    /// Its record. It has none if its supervisor died at the very start.
    pub(crate) fn record(&self) -> Result<Option<(RecordFile, Record)>> {
        let Some(file) = RecordFile::open(&self.name)? else { return Ok(None) };
        let record = file.read()?;
        Ok((record.domain == self.info.domain).then_some((file, record)))
    }

    /// Whether it has started and not ended. It may be paused.
    pub fn is_alive(&self) -> bool {
        self.info.state == STATE_RUNNING
    }

    /// Whether it is alive, and its vCPUs are held still.
    pub fn is_paused(&self) -> bool {
        self.is_alive() && self.info.flags & DOMAIN_PAUSED != 0
    }

    /// Whether a process is running or recovering it.
    pub fn is_owned(&self) -> Result<bool> {
        self.record()?.map_or(Ok(false), |(file, _)| file.is_owned())
    }
}

/// Connects to the serial console of the guest that has this name or id.
pub fn console(key: &str) -> Result<UnixStream> {
    let name = Guest::get(&open_hypervisor()?, key)?.name;
    let stream = UnixStream::connect(run_path(&name, "console"));
    stream.ok().with_context(|| format!("guest \"{name}\" is not running"))
}

/// The error for a name or id that no guest has.
pub(crate) fn no_such_guest(key: &str) -> anyhow::Error {
    anyhow!("there is no guest \"{key}\"; `holdfast list` shows those that exist")
}
