//! Calls the `holdfast` command.

use std::process::{Child, Command, Output, Stdio};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

pub fn start(arguments: &[&str]) -> Result<Child> {
    let mut command = Command::new("holdfast");
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().context("cannot start holdfast")
}

fn succeed(child: Child) -> Result<Output> {
    let output = child.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{} ({})", complaint.trim(), output.status);
    Ok(output)
}

/// Returns what `holdfast` printed, or its complaint.
pub fn output_of(child: Child) -> Result<Vec<u8>> {
    Ok(succeed(child)?.stdout)
}

/// The same for its standard error.
pub fn warnings_of(child: Child) -> Result<Vec<u8>> {
    Ok(succeed(child)?.stderr)
}

/// Returns the JSON that `holdfast` prints.
pub fn query<T: DeserializeOwned>(arguments: &[&str]) -> Result<T> {
    serde_json::from_slice(&output_of(start(arguments)?)?).context("holdfast printed no JSON")
}
