//! The `rust-version` in `Cargo.toml` is true. Clippy knows the age of library items, but only
//! that compiler knows the age of syntax, and of a function's being safe.

use std::path::PathBuf;
use std::process::Command;

use holdfast_lab::{Lab, process};

const VERSION: &str = env!("CARGO_PKG_RUST_VERSION");

/// The directory with that version's `cargo` and `rustc`: rustup's, or else conda-forge's.
fn programs(lab: &Lab) -> PathBuf {
    let mut rustup = Command::new("rustup");
    rustup.env("RUSTUP_AUTO_INSTALL", "0").args(["which", "--toolchain", VERSION, "rustc"]);
    if let Ok(rustc) = process::output(&mut rustup) {
        return PathBuf::from(rustc.trim_end()).with_file_name("");
    }
    let prefix = lab.cached("oldest-rust", &[VERSION.as_bytes()], |draft| {
        let mut micromamba = Command::new("micromamba");
        micromamba.args(["create", "-qy", "--no-deps", "-c", "conda-forge", "-p"]);
        let packages = ["rust", "rust-std-x86_64-unknown-linux-gnu"];
        micromamba.arg(draft.join("rust")).args(packages.map(|name| format!("{name}={VERSION}")));
        process::output(&mut micromamba).map(drop)
    });
    let remedy = format!("this needs micromamba, or `rustup toolchain install {VERSION}`");
    prefix.expect(&remedy).join("rust/bin")
}

#[test]
#[ignore = "slow: compiles everything once more, with another compiler"]
fn workspace_compiles_with_the_rust_version_that_it_names() {
    let lab = Lab::open().unwrap();
    let (programs, bench) = (programs(&lab), lab.workbench("oldest-rust").unwrap());
    let rustc = programs.join("rustc");
    let version = process::output(Command::new(&rustc).arg("--version")).unwrap();
    assert!(version.starts_with(&format!("rustc {VERSION}.")), "{version}");

    let check = |arguments: &str| {
        let mut cargo = Command::new(programs.join("cargo"));
        cargo.env("RUSTC", &rustc).env("CARGO_TARGET_DIR", &bench.build);
        cargo.current_dir(&bench.sources).args(["check", "--quiet", "--locked"]);
        process::output(cargo.args(arguments.split(' '))).unwrap();
    };
    check("--workspace --all-targets");
    // Nothing is linked, so the host's target does for these.
    check("-p holdfast-boot -p holdfast-tiny --features bare-metal --profile bare-metal");
}
