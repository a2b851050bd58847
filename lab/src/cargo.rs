//! The Rust programs that go into images: built by Cargo on a workbench, and cached.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Lab, process, progress};

const BARE_METAL: &str = "x86_64-unknown-none";

/// Where a program runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    /// In dom0 or in a guest.
    Linux,
    /// On no operating system: the hypervisor, and the tiny test guests.
    BareMetal,
}

impl Target {
    /// Returns `cargo SUBCOMMAND`, with the toolchain and the flags that this target needs.
    pub fn cargo(self, subcommand: &str) -> Result<Command> {
        let mut cargo = self.tool("cargo")?;
        cargo.arg(subcommand);
        match self {
            Self::Linux => cargo.arg("--release"),
            Self::BareMetal => {
                cargo.args(["--features", "bare-metal", "--profile", "bare-metal"]);
                cargo.args(["--target", BARE_METAL])
            }
        };
        if self.builds_core()? {
            cargo.arg("-Zbuild-std=core,alloc");
        }
        Ok(cargo)
    }

    /// Whether `core` has to be built from source, which Debian's toolchain can do.
    fn builds_core(self) -> Result<bool> {
        if self == Self::Linux {
            return Ok(false);
        }
        let query = ["--print", "target-libdir", "--target", BARE_METAL];
        Ok(!Path::new(process::output(Command::new("rustc").args(query))?.trim_end()).is_dir())
    }

    fn tool(self, name: &str) -> Result<Command> {
        let mut tool = Command::new(name);
        // These would change the product without changing its key.
        for variable in ["RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS", "CARGO_BUILD_TARGET"] {
            tool.env_remove(variable);
        }
        if self.builds_core()? {
            // Cargo prefers rustup's subcommands to all others, unless the path says otherwise.
            let home = env::var_os("CARGO_HOME").map(PathBuf::from);
            let home = home.or_else(|| Some(env::home_dir()?.join(".cargo"))).unwrap_or_default();
            let path =
                env::join_paths([Path::new("/usr/bin"), Path::new("/bin"), &home.join("bin")])?;
            tool.env("PATH", path).env("RUSTC_BOOTSTRAP", "1");
            tool.env("CARGO_TARGET_X86_64_UNKNOWN_NONE_LINKER", "ld").env_remove("CARGO");
        }
        Ok(tool)
    }
}

impl Lab {
    /// Builds a package of the workspace, and returns a directory that holds its binaries.
    /// They are for the lab's images, and so have none of their default features.
    pub fn build(&self, package: &str, target: Target) -> Result<PathBuf> {
        self.build_from(&self.inputs(package)?, package, target, &["--no-default-features"])
    }

    /// Builds the `holdfast` command as it is installed: with `try`, and so with all the sources.
    pub fn installable_command(&self) -> Result<PathBuf> {
        Ok(self.build_from(&[PathBuf::new()], "holdfast", Target::Linux, &[])?.join("holdfast"))
    }

    fn build_from(
        &self,
        inputs: &[PathBuf],
        package: &str,
        target: Target,
        flags: &[&str],
    ) -> Result<PathBuf> {
        let toolchain = process::output(target.tool("rustc")?.arg("--version"))?;
        let mut cargo = target.cargo("build")?;
        cargo.args(flags);
        let key = self.sources.key(inputs).with(toolchain);
        let key = cargo.get_args().fold(key, |key, word| key.with(word.as_encoded_bytes()));
        self.cache.entry(package, key, |draft| {
            let bench =
                self.workbench(if target == Target::Linux { "linux" } else { "bare-metal" })?;
            progress(format_args!("building {package}"));
            cargo.args(["--quiet", "--message-format=json-render-diagnostics", "-p", package]);
            cargo.arg("--target-dir").arg(&bench.build).current_dir(&bench.sources);
            for line in process::output(&mut cargo)?.lines() {
                let message: Value = serde_json::from_str(line)?;
                if let Some(binary) = message["executable"].as_str().map(Path::new) {
                    fs::copy(binary, draft.join(binary.file_name().context("no file name")?))?;
                }
            }
            Ok(())
        })
    }

    /// Cargo's description of each package of the workspace.
    pub fn packages(&self) -> Result<Vec<Value>> {
        let mut cargo = Command::new("cargo");
        cargo.args(["metadata", "--format-version=1", "--no-deps"]).current_dir(&self.checkout);
        let mut metadata: Value = serde_json::from_str(&process::output(&mut cargo)?)?;
        Ok(serde_json::from_value(metadata["packages"].take())?)
    }

    /// The paths whose content decides what a package's binaries are.
    fn inputs(&self, package: &str) -> Result<Vec<PathBuf>> {
        let packages = self.packages()?;
        let mut inputs = vec![PathBuf::from("Cargo.toml"), PathBuf::from("Cargo.lock")];
        let mut pending = vec![package];
        while let Some(name) = pending.pop() {
            let package = packages.iter().find(|package| package["name"] == name);
            let package =
                package.with_context(|| format!("the workspace has no package {name}"))?;
            let manifest = Path::new(package["manifest_path"].as_str().context("no manifest")?);
            inputs.extend(manifest.strip_prefix(&self.checkout)?.parent().map(PathBuf::from));
            let dependencies = package["dependencies"].as_array().into_iter().flatten();
            let ours = dependencies.filter(|it| it["path"].is_string() && it["kind"] != "dev");
            pending.extend(ours.filter_map(|dependency| dependency["name"].as_str()));
        }
        Ok(inputs)
    }
}
