//! Checks that the imports in `dom0/` run one way: between its crates, and between each one's files.
//!
//! `scripts/test` runs this as `lint::dom0_imports`. By itself, it is
//! `cargo run -p holdfast-imports [FOLDER]...`, where a folder is such as `dom0/log`.

mod circles;
mod layers;
mod mentions;
mod modules;
mod workspace;

use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Result, ensure};

use crate::modules::Modules;
use crate::workspace::Workspace;

fn main() -> Result<ExitCode> {
    let Workspace { root, mut packages } = Workspace::read()?;
    packages.retain(|package| package.folder.starts_with("dom0"));
    let folders: Vec<_> = env::args().skip(1).collect();
    for folder in &folders {
        let is_known = packages.iter().any(|package| package.folder.starts_with(folder));
        ensure!(is_known, "{folder} holds no crate of dom0's; name a folder such as dom0/log");
    }
    if !folders.is_empty() {
        packages.retain(|package| folders.iter().any(|folder| package.folder.starts_with(folder)));
    }

    let mut faults = Vec::new();
    for package in &packages {
        faults.extend(layers::faults(package));
        for first_file in &package.first_files {
            let modules = Modules::read(first_file, &|file| fs::read_to_string(root.join(file)))?;
            faults.extend(circles::faults(&modules.imports()));
        }
    }
    faults.iter().for_each(|fault| eprintln!("{fault}\n"));
    Ok(if faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
