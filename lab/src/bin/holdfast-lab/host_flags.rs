//! The flags that describe the emulated host, which `try` and `lab` share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use holdfast_lab::{Accel, Cpu, HostOptions, Loader, Platform};

/// Longer than any run, and short enough to add to a clock.
const MAX_SECONDS: f64 = 1e9;

#[derive(clap::Args)]
#[command(next_help_heading = "The emulated host")]
pub struct HostFlags {
    /// Whose virtualization the processor has [default: amd, or under KVM this machine's]
    #[arg(long, value_enum)]
    cpu: Option<Cpu>,
    /// auto is KVM where it offers nested virtualization, and else QEMU for amd and Bochs for intel
    #[arg(long, value_enum, default_value_t, env = "HOLDFAST_ACCEL", hide_env_values = true)]
    accel: Accel,
    /// How the machine boots
    #[arg(long, value_enum, value_name = "HOW", default_value_t)]
    boot: Loader,
    /// The machine's memory [default: enough for dom0 and the guests]
    #[arg(long, value_name = "MB", value_parser = clap::value_parser!(u64).range(64..=1 << 20))]
    host_memory: Option<u64>,
    /// dom0's memory [default: enough for its files]
    #[arg(long, value_name = "MB", value_parser = clap::value_parser!(u64).range(..=1 << 20), conflicts_with = "no_hypervisor")]
    dom0_memory: Option<u64>,
    /// The number of processors
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=64))]
    cpus: u32,
    /// How many of those processors share a core
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=2))]
    threads: u32,
    /// More for the command line of dom0's Linux, such as nosmt
    #[arg(long, value_name = "TEXT")]
    dom0_cmdline: Option<String>,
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
    pub fn options(self, interactive: bool) -> Result<HostOptions> {
        let day = Duration::from_secs(24 * 3600);
        let attended = interactive || self.gdb.is_some();
        let default_limit = if attended { day } else { HostOptions::default().time_limit };
        Ok(HostOptions {
            platform: Platform::choose(self.cpu, self.accel)?,
            loader: self.boot,
            memory_mb: self.host_memory,
            dom0_mb: self.dom0_memory,
            cpus: self.cpus,
            threads: self.threads,
            dom0_cmdline: self.dom0_cmdline.unwrap_or_default(),
            hypervisor: !self.no_hypervisor,
            time_limit: self.timeout.unwrap_or(default_limit),
            logs: self.logs,
            verbose: self.verbose,
            gdb: self.gdb,
            ..HostOptions::default()
        })
    }
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|it| (0.0..=MAX_SECONDS).contains(it));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, such as 2 or 0.5")
}
