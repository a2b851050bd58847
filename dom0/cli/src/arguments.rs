//! The command line. The help, the manual pages and the completions are all made from this.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser};
use clap_complete::Shell;
use holdfast_toolstack as toolstack;

/// Runs guests on the Holdfast hypervisor, and replays their journals when they crash.
#[derive(Parser)]
#[command(name = "holdfast", version)]
pub enum Command {
    /// Start a guest from an xl.cfg file
    Create {
        #[command(flatten)]
        start: Start,
        /// Only read the config, and print it as JSON
        #[arg(short = 'n', long)]
        dryrun: bool,
        /// The config file
        config: PathBuf,
        /// Settings that override the file's
        #[arg(value_name = "KEY=VALUE")]
        overrides: Vec<String>,
    },
    /// List guests
    List(Selection),
    /// Attach to a guest's serial console; Ctrl-] leaves
    Console(OneGuest),
    /// Ask a guest to power off, by pressing its power button
    Shutdown(Button),
    /// Ask a guest to power off, and then start it again
    Reboot(Button),
    /// Crash a guest for good, and return once its journals are replayed
    Destroy(OneGuest),
    /// Hold a guest's vCPUs still
    Pause(OneGuest),
    /// Let a paused guest run
    Unpause(OneGuest),
    /// Wait until a guest has ended and is recovered, and print its report
    Wait {
        /// The guest's name or id
        guest: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show the journals that the hypervisor keeps
    Journal(Selection),
    /// Finish replays that failed, and recover guests whose processes were killed
    #[command(group = clap::ArgGroup::new("source").args(["guest", "log"]))]
    Recover {
        /// Only this guest
        guest: Option<String>,
        /// Recover disks from this log instead, after a loss of power. It works on any Linux
        #[arg(long)]
        log: Option<PathBuf>,
        /// Only this disk, which may have had another path [default: all, at their old paths]
        #[arg(long, requires = "log", conflicts_with = "guest")]
        disk: Vec<PathBuf>,
        /// Give up the ended guest's journals, or the commits that disks lack, even if their log is gone. This loses committed data
        #[arg(long, requires = "source")]
        discard: bool,
    },
    /// Show what the log of the levels deferred and logged holds
    Log {
        /// Its file or device
        #[arg(default_value = holdfast_config::DEFAULT_LOG)]
        log: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Show the hypervisor's resources
    Info(Format),
    /// Print the hypervisor's log
    Dmesg(Format),
    /// Watch what the guests use; q leaves
    Top(Top),
    /// Print the host's and the guests' counters for Prometheus
    Metrics(Format),
    /// Have a guest's disk requests written to a file, until --stop
    Trace {
        /// The guest's name or id
        guest: String,
        /// It must not exist yet
        #[arg(required_unless_present = "stop")]
        file: Option<PathBuf>,
        /// End the trace
        #[arg(long, conflicts_with = "file")]
        stop: bool,
    },
    /// Say whether this host is fit to run guests, or whether a config would start
    Check {
        /// Check this config, and not the host
        config: Option<PathBuf>,
        /// Settings that override the file's
        #[arg(value_name = "KEY=VALUE")]
        overrides: Vec<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Start every guest in a directory that is not there yet
    Autostart {
        /// Holds their configs, whose names end in .cfg
        #[arg(default_value = "/etc/holdfast/auto")]
        directory: PathBuf,
    },
    /// End every guest and write every journal home, so that the host can lose power
    Drain {
        /// How long guests get to power off before they are destroyed
        #[arg(short, long, value_name = "SECONDS", default_value = "90", value_parser = seconds)]
        timeout: Duration,
    },
    /// Keep recovering guests whose processes were killed or whose replay failed
    Daemon,
    /// Try Holdfast in an emulator, on any Debian machine. With no arguments it is the demo
    #[cfg(feature = "try")]
    #[command(disable_help_flag = true)]
    Try {
        /// The flags that `holdfast try --help` lists
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        flags: Vec<std::ffi::OsString>,
    },
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write the manual pages into a directory
    Manual {
        /// It is created if it is missing
        directory: PathBuf,
    },
    /// Write a log for all its guests. Only holdfast itself runs this
    #[command(hide = true)]
    LogServer { log: PathBuf },
    /// Take one guest through its life. Only holdfast itself runs this
    #[command(hide = true)]
    Supervisor {
        #[command(flatten)]
        start: Start,
        /// Standard input is the record of an ended guest, which is to start again
        #[arg(long)]
        restart: bool,
    },
    /// Run one guest, in a sandbox. Only its supervisor runs this
    #[command(hide = true)]
    DeviceModel {
        /// Act as `supervisor --restart`. A guest that an earlier release started restarts so
        #[arg(long)]
        restart: bool,
    },
}

#[derive(Args, Clone, Copy)]
pub struct Start {
    /// Attach to its serial console
    #[arg(short, long)]
    pub console: bool,
    /// Leave it paused before its first instruction
    #[arg(short, long)]
    pub paused: bool,
}

impl From<Start> for toolstack::Start {
    fn from(Start { console, paused }: Start) -> Self {
        Self { console, paused }
    }
}

#[derive(Args)]
pub struct OneGuest {
    /// The guest's name or id
    pub guest: String,
}

#[derive(Args)]
pub struct Selection {
    /// Only the guest with this name or id
    pub guest: Option<String>,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args)]
pub struct Button {
    /// The guest's name or id
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    pub guest: Option<String>,
    /// Every guest
    #[arg(short, long)]
    pub all: bool,
    /// Return only once it has powered off and is recovered
    #[arg(short, long)]
    pub wait: bool,
    /// Accepted as in xl, where it falls back to the power button
    #[arg(short = 'F')]
    pub fallback: bool,
}

impl<'a> From<&'a Button> for toolstack::power::Button<'a> {
    fn from(button: &'a Button) -> Self {
        Self { guest: button.guest.as_deref(), wait: button.wait }
    }
}

#[derive(Args)]
pub struct Top {
    /// The time between updates
    #[arg(short, long, value_name = "SECONDS", default_value = "3", value_parser = seconds)]
    pub delay: Duration,
    /// Stop after this many updates. The default is 1 if the output is no terminal, unless with -b
    #[arg(short, long, value_name = "N")]
    pub iterations: Option<usize>,
    /// Print each update below the last, and read no keys
    #[arg(short, long)]
    pub batch: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("it must be a number of seconds, and not negative")
}
