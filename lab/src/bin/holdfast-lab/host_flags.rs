//! The flags that describe the emulated host, which `try` and `lab` share.

use std::path::PathBuf;
use std::time::Duration;

use holdfast_lab::{Cpu, HostOptions};

/// Longer than any run, and short enough to add to a clock.
const MAX_SECONDS: f64 = 1e9;

#[derive(clap::Args)]
#[command(next_help_heading = "The emulated host")]
pub struct HostFlags {
    /// Whose virtualization the processor has
    #[arg(long, value_enum, default_value_t)]
    cpu: Cpu,
    /// The number of processors
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=64))]
    cpus: u32,
    /// Give up once the emulator has run this long [default: an hour, or a day for a shell]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// Keep the console logs in DIR. Otherwise they are kept only after a failure
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Log more, and show the logs on standard error
    #[arg(long, short)]
    verbose: bool,
    /// Wait for gdb on this Unix socket before the first instruction
    #[arg(long, value_name = "SOCKET")]
    gdb: Option<PathBuf>,
    /// Boot Linux straight on the emulator, for comparison
    #[arg(long)]
    no_hypervisor: bool,
}

impl HostFlags {
    pub fn options(self, interactive: bool) -> HostOptions {
        let day = Duration::from_secs(24 * 3600);
        let attended = interactive || self.gdb.is_some();
        let default_limit = if attended { day } else { HostOptions::default().time_limit };
        HostOptions {
            cpu: self.cpu,
            cpus: self.cpus,
            hypervisor: !self.no_hypervisor,
            time_limit: self.timeout.unwrap_or(default_limit),
            logs: self.logs,
            verbose: self.verbose,
            gdb: self.gdb,
        }
    }
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|it| (0.0..=MAX_SECONDS).contains(it));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, such as 2 or 0.5")
}
