//! `holdfast check`: whether the host is fit, or a config would start, and if not why.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use guest_abi::ABI_VERSION;
use holdfast_config::{self as config, Config};
use holdfast_device_model::Descriptors;
use holdfast_device_model::protocol::Job;
use holdfast_driver::{DEVICE, Hypervisor};
use serde::Serialize;

use crate::device_model::{self, DeviceModel};
use crate::guest::{Guest, open_hypervisor};
use crate::room::{self, Room};
use crate::run_directory::{CreationLock, daemon_is_running};
use crate::{admission, durability, status, tap};

const OK: &str = "ok";
/// Guests can run all the same.
const WARNING: &str = "warning";
const FAILED: &str = "failed";

/// A line of `holdfast check`.
#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: &'static str,
    pub detail: String,
}

impl Finding {
    /// Whether it keeps the host from being fit, or the guest from starting.
    pub fn is_failure(&self) -> bool {
        self.status == FAILED
    }
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    /// Notes what was found, or with the status `otherwise` what is wrong.
    fn add(&mut self, check: &'static str, otherwise: &'static str, outcome: Result<String>) {
        let status = if outcome.is_ok() { OK } else { otherwise };
        let detail = outcome.unwrap_or_else(|error| format!("{error:#}"));
        self.0.push(Finding { check, status, detail });
    }
}

/// Examines a config, or else the host.
pub fn run(config: Option<&Path>, overrides: &[String]) -> Result<Vec<Finding>> {
    let mut findings = Findings::default();
    match config.map(|path| config::load(path, overrides)) {
        None => check_host(&mut findings),
        Some(Err(problem)) => findings.add("config", FAILED, Err(problem.into())),
        Some(Ok((config, warnings))) => {
            findings.add("config", FAILED, Ok(format!("guest \"{}\"", config.name)));
            warnings.into_iter().for_each(|it| findings.add("config", WARNING, Err(it.into())));
            check_guest(&mut findings, &config)?;
        }
    }
    Ok(findings.0)
}

fn check_host(findings: &mut Findings) {
    // Holdfast hides from dom0 the features that it uses itself.
    if !Path::new(DEVICE).exists() {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo").context("cannot read /proc/cpuinfo");
        findings.add("processor", FAILED, cpuinfo.and_then(|text| judge_processor(&text)));
    }
    let hypervisor = match open_hypervisor() {
        Ok(hypervisor) => hypervisor,
        Err(error) => return findings.add("hypervisor", FAILED, Err(error)),
    };
    findings.add("hypervisor", FAILED, judge_hypervisor(&hypervisor));
    findings.add("journals", FAILED, judge_journals(&hypervisor));
    let daemon = daemon_is_running().then(|| "it runs".to_owned());
    let risk =
        "it does not run, so a guest whose processes are killed waits for `holdfast recover`";
    findings.add("daemon", WARNING, daemon.context(risk));
    findings.add("network", WARNING, judge_network());
}

fn judge_processor(cpuinfo: &str) -> Result<String> {
    let lines = cpuinfo.lines().filter_map(|line| line.split_once(':'));
    let lists = lines.filter(|(key, _)| key.trim_end().ends_with("flags"));
    let flags: Vec<_> = lists.flat_map(|(_, flags)| flags.split_whitespace()).collect();
    let (name, needed) = if flags.contains(&"vmx") {
        ("VT-x", &["ept", "unrestricted_guest"][..])
    } else if flags.contains(&"svm") {
        ("AMD-V", &["npt"][..])
    } else if flags.contains(&"hypervisor") {
        bail!(
            "a hypervisor hides VT-x and AMD-V; if it is Holdfast, run `modprobe holdfast_dom0`, \
             and otherwise turn on its nested virtualization"
        );
    } else {
        bail!("the processor offers neither VT-x nor AMD-V; look for them in the firmware's setup");
    };
    match needed.iter().find(|flag| !flags.contains(flag)) {
        Some(flag) => bail!("the processor's {name} lacks `{flag}`, which Holdfast needs"),
        None => Ok(format!("{name} with nested paging")),
    }
}

fn judge_hypervisor(hypervisor: &Hypervisor) -> Result<String> {
    let status::Info { abi_version, vendor, cpus, free_memory_mb, .. } =
        status::host_info(hypervisor)?;
    ensure!(abi_version >= ABI_VERSION.into(), "the hypervisor is older than this command; reboot");
    Ok(format!("on {vendor}; CPUs: {cpus}; {free_memory_mb} MB are free"))
}

fn judge_journals(hypervisor: &Hypervisor) -> Result<String> {
    let mut guests = status::guest_rows(hypervisor, None)?;
    guests.retain(|guest| guest.needs_recovery);
    let names: Vec<_> = guests.into_iter().map(|guest| guest.name).collect();
    ensure!(names.is_empty(), "`holdfast recover` is needed for {}", names.join(", "));
    Ok("none waits for replay".to_owned())
}

fn judge_network() -> Result<String> {
    File::open(tap::TUN_DEVICE).with_context(|| format!("a `vif` needs {}", tap::TUN_DEVICE))?;
    let bridges = tap::bridges();
    ensure!(!bridges.is_empty(), "a `vif` needs a bridge, and there is none");
    Ok(format!("bridges: {}", bridges.join(", ")))
}

/// A kernel is the guest's, so even this reading of it is done in a sandbox.
fn check_boot(config: &Config) -> Result<()> {
    let mut files = Descriptors::default();
    let boot = device_model::boot(config, admission::open_images(config)?, &mut files);
    let job = Job { limits: device_model::limits(config, 0, &[])?, boot, guest: None };
    DeviceModel::spawn(drop)?.start(&job, files)
}

fn check_guest(findings: &mut Findings, config: &Config) -> Result<()> {
    findings.add(
        "kernel",
        FAILED,
        check_boot(config).map(|()| config.kernel.display().to_string()),
    );
    for vif in &config.vifs {
        findings.add("vif", FAILED, tap::check(vif).map(|bridge| format!("on bridge {bridge}")));
    }

    if let Some(outcome) = durability::check(config) {
        findings.add("log", FAILED, outcome);
    }

    // The disks are locked for a moment, which must not make a guest fail to start.
    let (mut _creating, mut guests) = (None, Vec::new());
    match open_hypervisor() {
        Ok(hypervisor) => {
            _creating = Some(CreationLock::take()?);
            guests = Guest::all(&hypervisor)?;
            let name = admission::check_name(&guests, config);
            if let Err(error) = durability::check_hypervisor(&hypervisor, config) {
                findings.add("hypervisor", FAILED, Err(error));
            }
            findings.add("name", FAILED, name.map(|()| "it is free".to_owned()));
            let room = room::check(&hypervisor, config, false);
            let (status, room) = match Room::find(&hypervisor, config)?.0 {
                Room::InJournals => (WARNING, room.context("`create` must wait for checkpoints")),
                _ => (FAILED, room),
            };
            findings.add("memory", status, room.map(|()| format!("{} MB", config.memory)));
        }
        Err(error) => {
            findings.add(
                "hypervisor",
                WARNING,
                Err(error.context("name and memory are not checked")),
            );
        }
    }
    let disks = admission::claim_disks(&guests, config);
    let claims = disks.iter().flat_map(|(claims, _)| claims);
    for claim in claims.filter(|claim| claim.may_hide_short_writes()) {
        let risk = anyhow!(
            "{} is a loop device, which can lose a write unreported when its file has no room to \
             grow; give the guest that file",
            claim.path.display()
        );
        findings.add("disks", WARNING, Err(risk));
    }
    let disks = disks.and_then(|(claims, files)| {
        for warning in durability::check_disks(config, &claims, &files)? {
            findings.add("disks", WARNING, Err(anyhow!(warning)));
        }
        Ok((claims, files))
    });
    findings.add(
        "disks",
        FAILED,
        disks.map(|(claims, _)| format!("{} can be opened", claims.len())),
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_processor_is_told_what_it_lacks() {
        for (cpuinfo, is_fit, detail) in [
            ("flags\t\t: fpu svm npt", true, "AMD-V"),
            ("flags\t: vmx ept\nvmx flags\t: vnmi unrestricted_guest", true, "VT-x"),
            ("flags\t: vmx\nvmx flags\t: ept_ad", false, "lacks `ept`"),
            ("flags\t: fpu hypervisor", false, "nested virtualization"),
            ("model name\t: svm\nflags\t: fpu", false, "firmware"),
        ] {
            let outcome = judge_processor(cpuinfo);
            assert_eq!(outcome.is_ok(), is_fit, "{cpuinfo}");
            assert!(
                outcome.unwrap_or_else(|error| error.to_string()).contains(detail),
                "{cpuinfo}"
            );
        }
    }
}
