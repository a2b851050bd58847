//! Which crates of the workspace each crate in `dom0/` may depend on.

use std::collections::BTreeSet;
use std::path::Path;

use crate::workspace::{Dependency, Package};

/// Each folder may use those beside it, and all that they may use.
const LAYERS: &[(&str, &[&str])] = &[
    ("dom0/driver", &["guest-abi"]),
    ("dom0/config", &["guest-abi"]),
    ("dom0/log", &[]),
    ("dom0/storage", &["dom0/log", "dom0/driver"]),
    ("dom0/machine", &["dom0/storage"]),
    ("dom0/device-model", &["dom0/machine"]),
    ("dom0/toolstack", &["dom0/device-model", "dom0/config"]),
    ("dom0/cli", &["dom0/toolstack"]),
];

/// Names each dependency that the package may not have. A crate inside another's folder, such as a
/// rig for its tests, may use that crate and all that it may.
pub fn faults(package: &Package) -> Vec<String> {
    let folder = package.folder.display();
    let Some((layer, _)) = LAYERS.iter().find(|(layer, _)| package.folder.starts_with(layer))
    else {
        return vec![format!("{folder} is in no layer; add it to LAYERS in {}", file!())];
    };
    let allowed = at_or_below(layer);
    let is_allowed = |dependency: &&Dependency| {
        allowed.iter().any(|allowed| dependency.folder == Path::new(allowed))
            || is_for_try(package, dependency)
    };
    let refused = package.dependencies.iter().filter(|dependency| !is_allowed(dependency));
    refused
        .map(|dependency| {
            format!(
                "{folder} may not depend on {}; move what it needs to a layer below it (see {})",
                dependency.folder.display(),
                file!()
            )
        })
        .collect()
}

fn at_or_below(folder: &'static str) -> BTreeSet<&'static str> {
    let below = LAYERS.iter().filter(|(layer, _)| *layer == folder).flat_map(|(_, below)| *below);
    below.flat_map(|lower| at_or_below(lower)).chain([folder]).collect()
}

/// `holdfast try` is the one part of the product that needs the lab.
fn is_for_try(package: &Package, dependency: &Dependency) -> bool {
    package.folder == Path::new("dom0/cli")
        && dependency.folder == Path::new("lab/portable")
        && dependency.features == ["try"]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn may_use(folder: &str, other: &str, features: &[&str]) -> bool {
        let features = features.iter().map(|feature| feature.to_string()).collect();
        let dependencies = vec![Dependency { folder: other.into(), features }];
        faults(&Package { folder: folder.into(), first_files: vec![], dependencies }).is_empty()
    }

    #[test]
    fn a_crate_may_use_all_that_lies_below_it() {
        assert!(may_use("dom0/machine", "dom0/storage", &[]));
        assert!(may_use("dom0/machine", "guest-abi", &[]));
        assert!(may_use("dom0/cli", "dom0/config", &[]));
    }

    #[test]
    fn a_crate_may_use_nothing_above_or_beside_it() {
        assert!(!may_use("dom0/config", "dom0/machine", &[]));
        assert!(!may_use("dom0/log", "dom0/driver", &[]));
        assert!(!may_use("dom0/toolstack", "kernel", &[]));
    }

    #[test]
    fn only_try_may_use_the_lab() {
        assert!(may_use("dom0/cli", "lab/portable", &["try"]));
        assert!(!may_use("dom0/cli", "lab/portable", &[]));
        assert!(!may_use("dom0/cli", "lab/portable", &["daemon", "try"]));
        assert!(!may_use("dom0/cli", "lab", &["try"]));
        assert!(!may_use("dom0/toolstack", "lab/portable", &["try"]));
    }

    #[test]
    fn a_rig_may_use_its_crate_and_the_product_may_not_use_the_rig() {
        assert!(may_use("dom0/machine/rig", "dom0/machine", &[]));
        assert!(!may_use("dom0/device-model", "dom0/machine/rig", &[]));
    }

    #[test]
    fn a_new_folder_needs_a_layer() {
        let new =
            Package { folder: "dom0/logger".into(), first_files: vec![], dependencies: vec![] };
        assert!(faults(&new).concat().contains("is in no layer"));
    }
}
