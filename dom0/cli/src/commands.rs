//! Which function carries out which command.

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use holdfast_toolstack::{
    self as toolstack, daemon, durability, guest, host, lifecycle, power, supervisor,
};

use crate::arguments::Command;
use crate::text::{self, Printer};
use crate::{console, manual, metrics, status, top};

fn run(command: Command) -> Result<()> {
    let operator = &Printer;
    match command {
        Command::Create { start, dryrun, config, overrides } => {
            let config = lifecycle::load_config(&config, &overrides, operator)?;
            if dryrun {
                text::print_json(&config.settings()?)
            } else {
                lifecycle::create(&config, start.into(), operator)?.map_or(Ok(()), console::attach)
            }
        }
        Command::List(it) => status::list(it.guest.as_deref(), it.format),
        Command::Console(it) => console::attach(guest::console(&it.guest)?),
        Command::Shutdown(button) => power::shutdown(&(&button).into(), operator),
        Command::Reboot(button) => power::reboot(&(&button).into(), operator),
        Command::Destroy(it) => lifecycle::destroy(&it.guest),
        Command::Pause(it) => power::set_paused(&it.guest, true),
        Command::Unpause(it) => power::set_paused(&it.guest, false),
        Command::Wait { guest, format } => text::print_fields(&lifecycle::wait(&guest)?, format),
        Command::Journal(it) => status::journal(it.guest.as_deref(), it.format),
        Command::Recover { log: Some(log), disk, discard: true, .. } => {
            durability::discard(&log, &disk, operator)
        }
        Command::Recover { log: Some(log), disk, .. } => durability::recover(&log, &disk, operator),
        Command::Log { log, format } => status::log(&log, format),
        Command::Recover { guest, discard, .. } => {
            lifecycle::recover(guest.as_deref(), discard, operator)
        }
        Command::Info(format) => status::info(format),
        Command::Dmesg(format) => status::dmesg(format),
        Command::Top(options) => top::run(&options),
        Command::Metrics(format) => metrics::print(format),
        Command::Trace { guest, file, .. } => power::trace(&guest, file.as_deref()),
        Command::Check { config, overrides, format } => {
            status::check(config.as_deref(), &overrides, format)
        }
        Command::Autostart { directory } => host::autostart(&directory, operator),
        Command::Drain { timeout } => host::drain(timeout, operator),
        Command::Daemon => daemon::run(operator),
        #[cfg(feature = "try")]
        Command::Try { flags } => {
            text::complain(&format!("{:#}", holdfast_portable::run_try(flags)));
            std::process::exit(holdfast_portable::FAILURE.into())
        }
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Manual { directory } => manual::write_pages(&directory),
        Command::LogServer { log } => durability::serve(&log),
        Command::Supervisor { restart: true, .. } | Command::DeviceModel { restart: true } => {
            supervisor::restart()
        }
        Command::Supervisor { start, .. } => supervisor::start(start.into()),
        Command::DeviceModel { .. } => toolstack::run_device_model(),
    }
}

/// Carries out the command that the process's arguments give.
pub fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let kind = error.downcast_ref().map(io::Error::kind);
            if kind != Some(io::ErrorKind::BrokenPipe) {
                text::complain(&format!("{error:#}"));
            }
            ExitCode::FAILURE
        }
    }
}
