//! Manual pages and shell completions, made from the definition of the command line.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::arguments::Command;

const NOTES: &str = "\
Run it in dom0, as root. A failure is one line on standard error and exit status 1. Wrong usage \
is status 2.

Configs are in the syntax of xl.cfg(5). Those in /etc/holdfast/auto start with the host. Each \
guest's events and console output are logged in /var/log/holdfast.

The operator's guide and the config reference are in /usr/share/doc/holdfast.";

/// The command line without its hidden commands, which completions would offer.
fn public() -> clap::Command {
    let whole = Command::command();
    clap::Command::new("holdfast")
        .version(env!("CARGO_PKG_VERSION"))
        .about(whole.get_about().cloned().unwrap_or_default())
        .subcommand_required(true)
        .subcommands(whole.get_subcommands().filter(|command| !command.is_hide_set()).cloned())
}

/// `holdfast manual`.
pub fn write_pages(directory: &Path) -> Result<()> {
    fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(public().after_long_help(NOTES), directory))
        .with_context(|| format!("cannot write the manual into {}", directory.display()))
}

/// `holdfast completions`.
pub fn print_completions(shell: Shell) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public(), "holdfast", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
