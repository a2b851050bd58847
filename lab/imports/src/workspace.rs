//! The workspace's crates, as Cargo describes them. Paths are from the workspace's root.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub struct Workspace {
    pub root: PathBuf,
    pub packages: Vec<Package>,
}

pub struct Package {
    pub folder: PathBuf,
    /// The `lib.rs` or `main.rs` of its library and of each of its programs.
    pub first_files: Vec<PathBuf>,
    /// The crates of the workspace that it needs, other than for its tests.
    pub dependencies: Vec<Dependency>,
}

#[derive(Debug, PartialEq)]
pub struct Dependency {
    pub folder: PathBuf,
    /// The features that turn it on. There are none if it is always needed.
    pub features: Vec<String>,
}

impl Workspace {
    /// Reads the workspace that the current directory is in.
    pub fn read() -> Result<Self> {
        let mut cargo = Command::new("cargo");
        cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]);
        let output = cargo.output().context("cannot run cargo")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self::from_metadata(&serde_json::from_slice(&output.stdout)?)
    }

    fn from_metadata(metadata: &Value) -> Result<Self> {
        let root = path(&metadata["workspace_root"])?;
        let packages = list(&metadata["packages"]).map(|package| Package::new(package, root));
        Ok(Self { root: root.into(), packages: packages.collect::<Result<_>>()? })
    }
}

impl Package {
    fn new(package: &Value, root: &Path) -> Result<Self> {
        let from_root = |value| -> Result<PathBuf> {
            let whole = path(value)?;
            Ok(whole.strip_prefix(root).unwrap_or(whole).into())
        };
        let mut folder = from_root(&package["manifest_path"])?;
        folder.pop();
        let first_files = list(&package["targets"])
            .filter(|target| list(&target["kind"]).any(|kind| kind == "lib" || kind == "bin"))
            .map(|target| from_root(&target["src_path"]))
            .collect::<Result<_>>()?;
        let dependencies = list(&package["dependencies"])
            .filter(|dependency| dependency["path"].is_string() && dependency["kind"] != "dev")
            .map(|dependency| {
                let features = features_of(dependency, package);
                Ok(Dependency { folder: from_root(&dependency["path"])?, features })
            })
            .collect::<Result<_>>()?;
        Ok(Self { folder, first_files, dependencies })
    }
}

fn features_of(dependency: &Value, package: &Value) -> Vec<String> {
    let name = dependency["rename"].as_str().or(dependency["name"].as_str());
    let switch = format!("dep:{}", name.unwrap_or_default());
    let features = package["features"].as_object().into_iter().flatten();
    features
        .filter(|(_, effects)| list(effects).any(|effect| *effect == switch))
        .map(|(feature, _)| feature.clone())
        .collect()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn path(value: &Value) -> Result<&Path> {
    value.as_str().map(Path::new).context("cargo metadata left out a path")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn tests_and_other_peoples_crates_are_left_out() {
        let metadata = json!({ "workspace_root": "/w", "packages": [{
            "manifest_path": "/w/dom0/cli/Cargo.toml",
            "features": { "default": ["try"], "try": ["dep:portable"] },
            "targets": [
                { "kind": ["bin"], "src_path": "/w/dom0/cli/src/main.rs" },
                { "kind": ["test"], "src_path": "/w/dom0/cli/tests/log.rs" },
            ],
            "dependencies": [
                { "name": "serde", "kind": null },
                { "name": "power", "kind": "dev", "path": "/w/tests/power" },
                { "name": "lab", "kind": "build", "path": "/w/lab" },
                { "name": "portable", "kind": null, "path": "/w/lab/portable" },
            ],
        }]});
        let package = &Workspace::from_metadata(&metadata).unwrap().packages[0];
        assert_eq!(package.folder, Path::new("dom0/cli"));
        assert_eq!(package.first_files, [Path::new("dom0/cli/src/main.rs")]);
        let lab = Dependency { folder: "lab".into(), features: vec![] };
        let portable = Dependency { folder: "lab/portable".into(), features: vec!["try".into()] };
        assert_eq!(package.dependencies, [lab, portable]);
    }
}
