//! The commands for a guest that runs: `shutdown`, `reboot`, `pause`, `unpause` and `trace`.

use std::path::{self, Path};

use anyhow::{Context, Result, ensure};

use crate::control::{self, Failure, Request};
use crate::guest::{Guest, open_hypervisor};
use crate::lifecycle;
use crate::operator::Operator;
use crate::record::RecordFile;
use crate::run_directory::CreationLock;
use crate::wish::Wish;

/// Whose power button is pressed.
pub struct Button<'a> {
    /// A name or an id, or else every guest that runs.
    pub guest: Option<&'a str>,
    /// Whether to wait until it has ended and is recovered.
    pub wait: bool,
}

/// `holdfast shutdown`.
pub fn shutdown(button: &Button<'_>, operator: &dyn Operator) -> Result<()> {
    press(button, "shut down", Wish::withdraw, operator)
}

/// `holdfast reboot`. ACPI has no button for that.
pub fn reboot(button: &Button<'_>, operator: &dyn Operator) -> Result<()> {
    press(button, "reboot", Wish::make, operator)
}

fn press(
    button: &Button<'_>,
    verb: &str,
    set: fn(Wish, u32),
    operator: &dyn Operator,
) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let failed = |guest: &Guest| format!("cannot {verb} guest \"{}\"", guest.name);
    let prepare = |guest: &Guest| -> Result<_> {
        ensure!(!guest.is_paused(), "it is paused; unpause it first");
        let stream = control::connect(&guest.name)?;
        let (record, _) = guest.record()?.ok_or(Failure::Gone)?;
        set(Wish::Reboot, guest.info.domain);
        Ok((stream, record))
    };
    let creating = CreationLock::take()?;
    let mut guests = Guest::select(&hypervisor, button.guest)?;
    guests.retain(|guest| guest.is_alive() || button.guest.is_some());
    let prepared: Vec<_> = guests.iter().map(prepare).collect();
    drop(creating);

    // Every button is pressed before any guest is waited for.
    let pressed = guests.iter().zip(prepared).map(|(guest, prepared)| {
        let (stream, record) = prepared.with_context(|| failed(guest))?;
        control::ask::<()>(&stream, Request::PowerButton).with_context(|| failed(guest))?;
        Ok(record)
    });
    let pressed: Vec<Result<RecordFile>> = pressed.collect();
    operator.last_failure(pressed.into_iter().map(|record| match record? {
        record if button.wait => lifecycle::wait_for(&hypervisor, &record).map(drop),
        _ => Ok(()),
    }))
}

/// `holdfast pause` and `holdfast unpause`.
pub fn set_paused(key: &str, paused: bool) -> Result<()> {
    let name = Guest::get(&open_hypervisor()?, key)?.name;
    let (request, verb) =
        if paused { (Request::Pause, "pause") } else { (Request::Unpause, "unpause") };
    let outcome = control::connect(&name).and_then(|stream| control::ask(&stream, request));
    outcome.with_context(|| format!("cannot {verb} guest \"{name}\""))
}

/// `holdfast trace`.
pub fn trace(key: &str, file: Option<&Path>) -> Result<()> {
    let name = Guest::get(&open_hypervisor()?, key)?.name;
    let request = Request::Trace(file.map(path::absolute).transpose()?);
    let outcome = control::connect(&name).and_then(|stream| control::ask(&stream, request));
    outcome.with_context(|| format!("cannot trace guest \"{name}\""))
}
