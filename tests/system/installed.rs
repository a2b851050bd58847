//! `holdfast try`, installed and with no checkout in sight.

use std::fs;
use std::path::Path;
use std::process::Command;

use holdfast_lab::{Lab, process};
use holdfast_tests::{Disk, EmulatorSlot, Files};

/// Crashes a guest, given a relative path and a command that looks like flags.
fn assert_tries(holdfast: &Path) {
    let disk = Disk::new(64);
    let mut command = Command::new(holdfast);
    command.current_dir(disk.path().parent().unwrap()).env_remove("HOLDFAST_CHECKOUT");
    command.args(["try", "--accel", "emulator", "--timeout", "900", "--crash", "panic"]);
    command.args(["--run", "echo safe >/data/f; sync /data/f; printf %s --help"]);
    let _slot = EmulatorSlot::take();
    let printed = process::output(command.arg("--disk").arg(disk.path().file_name().unwrap()));
    assert_eq!(printed.unwrap(), "--help");
    assert_eq!(disk.read("/f").unwrap(), b"safe\n");
    disk.assert_consistent();
}

#[test]
fn command_of_the_package_does_what_the_script_does() {
    assert_tries(&Lab::open().unwrap().installable_command().unwrap());
}

#[test]
#[ignore = "slow: builds the command and all its dependencies from nothing"]
fn command_from_cargo_install_does_what_the_script_does() {
    let lab = Lab::open().unwrap();
    lab.install(&["git"]).unwrap();
    let (bench, root) = (lab.workbench("install").unwrap(), Files::default());
    let repository = bench.build.join("repository");
    let _ = fs::remove_dir_all(&repository);
    let commit = r#"cp -a "$0" "$1" && cd "$1" && git init -q && git add -A &&
        git -c user.name=test -c user.email=test@localhost commit -qm sources"#;
    process::output(Command::new("sh").args(["-c", commit]).arg(&bench.sources).arg(&repository))
        .unwrap();

    let mut cargo = Command::new("cargo");
    cargo.args(["install", "--locked", "holdfast", "--root"]).arg(root.path());
    cargo.arg("--git").arg(format!("file://{}", repository.display()));
    process::output(cargo.env_remove("CARGO_TARGET_DIR")).unwrap();
    fs::remove_dir_all(&repository).unwrap();
    assert_tries(&root.path().join("bin/holdfast"));
}
