//! `holdfast`: runs guests, and replays their journals when they crash.
//!
//! `docs/commands.md` is its manual. No process is central: [`device_model`] is one process per
//! guest, the hypervisor knows which guests exist, and [`record`] holds the rest. The [`daemon`]
//! only steps in for device models that died or failed.

mod admission;
mod arguments;
mod check;
mod console;
mod control;
mod daemon;
mod device_model;
mod disk;
mod guest;
mod host;
mod image_format;
mod lifecycle;
mod lock;
mod log;
mod logs;
mod manual;
mod metrics;
mod power;
mod record;
mod recovery;
mod replay;
mod restart;
mod room;
mod status;
mod tap;
mod terminal;
mod text;
mod top;
mod usage;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use holdfast_config as config;

use crate::arguments::Command;

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create { start, dryrun, config, overrides } => {
            let config = lifecycle::load_config(&config, &overrides)?;
            if dryrun {
                text::print_json(&config.settings()?)
            } else {
                lifecycle::create(&config, start)
            }
        }
        Command::List(it) => status::list(it.guest.as_deref(), it.format),
        Command::Console(it) => console::attach_to(&it.guest),
        Command::Shutdown(button) => power::shutdown(&button),
        Command::Reboot(button) => power::reboot(&button),
        Command::Destroy(it) => lifecycle::destroy(&it.guest),
        Command::Pause(it) => power::set_paused(&it.guest, true),
        Command::Unpause(it) => power::set_paused(&it.guest, false),
        Command::Wait { guest, format } => text::print_fields(&lifecycle::wait(&guest)?, format),
        Command::Journal(it) => status::journal(it.guest.as_deref(), it.format),
        Command::Recover { log: Some(log), disk, discard: true, .. } => log::discard(&log, &disk),
        Command::Recover { log: Some(log), disk, .. } => log::recover(&log, &disk),
        Command::Log { log, format } => log::show(&log, format),
        Command::LogServer { log } => log::serve(&log),
        Command::Recover { guest, discard, .. } => lifecycle::recover(guest.as_deref(), discard),
        Command::Info(format) => status::info(format),
        Command::Dmesg(format) => status::dmesg(format),
        Command::Top(options) => top::run(&options),
        Command::Metrics(format) => metrics::print(format),
        Command::Trace { guest, file, .. } => power::trace(&guest, file.as_deref()),
        Command::Check { config, overrides, format } => {
            check::run(config.as_deref(), &overrides, format)
        }
        Command::Autostart { directory } => host::autostart(&directory),
        Command::Drain { timeout } => host::drain(timeout),
        Command::Daemon => daemon::run(),
        #[cfg(feature = "try")]
        Command::Try { flags } => {
            text::complain(&format!("{:#}", holdfast_portable::run_try(flags)));
            std::process::exit(holdfast_portable::FAILURE.into())
        }
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Manual { directory } => manual::write_pages(&directory),
        Command::DeviceModel { start, restart } => device_model::main(start, restart),
    }
}

fn main() -> ExitCode {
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
