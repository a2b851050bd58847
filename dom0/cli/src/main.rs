//! `holdfast`: runs guests, and replays their journals when they crash.
//!
//! `docs/commands.md` is its manual. There is no central daemon: [`device_model`] is one process
//! per guest, the hypervisor knows which guests exist, and [`record`] holds the rest.

mod config;
mod console;
mod control;
mod device_model;
mod disk;
mod guest;
mod lifecycle;
mod lock;
mod logs;
mod record;
mod recovery;
mod replay;
mod status;
mod text;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser};

/// Runs guests on the Holdfast hypervisor, and replays their journals when they crash.
#[derive(Parser)]
#[command(name = "holdfast", version)]
enum Command {
    /// Start a guest from an xl.cfg file
    Create {
        /// Attach to its serial console
        #[arg(short, long)]
        console: bool,
        /// Only read the config, and print it as JSON
        #[arg(short = 'n', long)]
        dryrun: bool,
        /// The config file
        config: PathBuf,
        /// Settings that override the file's
        #[arg(value_name = "KEY=VALUE")]
        overrides: Vec<String>,
    },
    /// Crash a guest, and return once its journals are replayed
    Destroy {
        /// The guest's name or id
        guest: String,
    },
    /// Wait until a guest has ended and is recovered, and print its report
    Wait {
        /// The guest's name or id
        guest: String,
        #[command(flatten)]
        format: Format,
    },
    /// List guests
    List {
        /// Only this guest
        guest: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Attach to a guest's serial console; Ctrl-] leaves
    Console {
        /// The guest's name or id
        guest: String,
    },
    /// Show the journals that the hypervisor keeps
    Journal {
        /// Only this guest's
        guest: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Finish replays that failed, and recover guests whose device model died
    Recover {
        /// Only this guest
        guest: Option<String>,
        /// Drop the ended guest's journals unreplayed. This loses committed data
        #[arg(long, requires = "guest")]
        discard: bool,
    },
    /// Show the hypervisor's resources
    Info(Format),
    /// Print the hypervisor's log
    Dmesg(Format),
}

#[derive(Args, Clone, Copy)]
struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create { console, dryrun, config, overrides } => {
            let (config, warnings) = config::load(&config, &overrides)?;
            warnings.iter().for_each(|warning| text::complain(&format!("warning: {warning}")));
            if dryrun { text::print_json(&config) } else { lifecycle::create(config, console) }
        }
        Command::Destroy { guest } => lifecycle::destroy(&guest),
        Command::Wait { guest, format } => text::print_fields(&lifecycle::wait(&guest)?, format),
        Command::List { guest, format } => status::list(guest.as_deref(), format),
        Command::Console { guest } => console::attach_to(&guest),
        Command::Journal { guest, format } => status::journal(guest.as_deref(), format),
        Command::Recover { guest, discard } => lifecycle::recover(guest.as_deref(), discard),
        Command::Info(format) => status::info(format),
        Command::Dmesg(format) => status::dmesg(format),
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
