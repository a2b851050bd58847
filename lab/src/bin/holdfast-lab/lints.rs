//! The checks of form that `scripts/test` runs before the tests.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use holdfast_lab::Target;

use crate::tree::Tree;

type Lint = fn(&Tree) -> Result<()>;

pub const LINTS: &[(&str, Lint)] = &[
    ("lint::rustfmt", rustfmt),
    ("lint::shellcheck", shellcheck),
    ("lint::dom0_imports", dom0_imports),
    ("lint::clippy", clippy),
    ("lint::clippy_bare_metal", clippy_bare_metal),
    ("lint::checkpatch", checkpatch),
    ("lint::module_warnings", module_warnings),
];

fn rustfmt(tree: &Tree) -> Result<()> {
    tree.check(Command::new("cargo").args(["fmt", "--all", "--check"]))
}

fn shellcheck(tree: &Tree) -> Result<()> {
    let is_shell = |text: &[u8]| {
        ["#!/bin/sh", "#!/bin/bash", "# shellcheck "]
            .iter()
            .any(|it| text.starts_with(it.as_bytes()))
    };
    let scripts = tree.lab.files().filter(|(_, text)| is_shell(text)).map(|(name, _)| name);
    tree.check(Command::new("shellcheck").arg("--external-sources").args(scripts))
}

fn dom0_imports(tree: &Tree) -> Result<()> {
    tree.check(Command::new("cargo").args(["run", "--quiet", "--locked", "-p", "holdfast-imports"]))
}

fn clippy(tree: &Tree) -> Result<()> {
    let mut cargo = Command::new("cargo");
    cargo.args(["clippy", "--quiet", "--locked", "--workspace", "--all-targets"]);
    tree.check(cargo.args(["--", "-D", "warnings"]))
}

fn clippy_bare_metal(tree: &Tree) -> Result<()> {
    for package in tree.lab.packages()?.iter().filter(|it| it["features"]["bare-metal"].is_array())
    {
        let name = package["name"].as_str().context("a nameless package")?;
        let mut cargo = Target::BareMetal.cargo("clippy")?;
        // This may be another toolchain than the host's.
        cargo.arg("--target-dir").arg(tree.target.join("bare-metal-lints"));
        tree.check(cargo.args(["--quiet", "-p", name, "--", "-D", "warnings"]))?;
    }
    Ok(())
}

fn checkpatch(tree: &Tree) -> Result<()> {
    let script = tree.lab.kernel()?.source().join("scripts/checkpatch.pl");
    // A patch here is no mail, and has no commit message.
    let as_patch = "--ignore=COMMIT_LOG_LONG_LINE,DIFF_IN_COMMIT_MSG,MISSING_SIGN_OFF";
    for (extensions, mode) in [(&["c", "h"][..], "--file"), (&["patch"], as_patch)] {
        let is_wanted = |name: &&Path| {
            (name.starts_with("linux") || name.starts_with("lab/modules"))
                && extensions.iter().any(|it| name.extension() == Some(it.as_ref()))
        };
        let mut perl = Command::new("perl");
        // Where it finds git, checkpatch takes a tracked patch for a source file.
        perl.env("GIT_DIR", "/nonexistent");
        perl.arg(&script).args(["--no-tree", "--quiet", "--terse", "--show-types", mode]);
        tree.check(perl.args(tree.lab.files().map(|(name, _)| name).filter(is_wanted)))?;
    }
    Ok(())
}

/// `linux/build` compiles with `W=1`.
fn module_warnings(tree: &Tree) -> Result<()> {
    let modules = tree.lab.modules(&tree.lab.kernel()?)?;
    let said = std::fs::read_to_string(modules.join("warnings"))?;
    ensure!(!said.to_lowercase().contains("warning:"), "{said}");
    Ok(())
}
