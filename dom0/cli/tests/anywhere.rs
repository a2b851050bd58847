//! The commands that need no hypervisor.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output};

fn holdfast(directory: &Path, arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_holdfast"));
    command.current_dir(directory).args(arguments).output().unwrap()
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

#[test]
fn every_command_in_the_help_has_a_page_completions_and_a_line_in_the_docs() {
    let directory = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str]| text(holdfast(directory.path(), arguments).stdout);
    run(&["manual", "man1"]);
    let completions = ["bash", "zsh", "fish"].map(|shell| run(&["completions", shell]));
    let docs = include_str!("../../../docs/commands.md");

    let help = run(&["--help"]);
    let lines = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let names: Vec<_> = lines.map_while(|line| line.split_whitespace().next()).collect();
    assert!(names.contains(&"shutdown"), "{help}");
    for name in names.into_iter().filter(|&name| name != "help") {
        assert!(directory.path().join(format!("man1/holdfast-{name}.1")).exists(), "{name}");
        assert!(completions.iter().all(|script| script.contains(name)), "{name}");
        assert!(docs.contains(&format!("`{name}")), "{name}");
    }
    assert!(completions.iter().all(|script| !script.contains("device-model")));
}

#[test]
fn a_check_names_every_fault_of_a_config_at_once() {
    let directory = tempfile::tempdir().unwrap();
    let config = "name = 'g'\nkernel = 'none'\nuuid = 'u'\ndisk = ['none']\nvif = ['bridge=none']";
    fs::write(directory.path().join("g.cfg"), config).unwrap();
    let output = holdfast(directory.path(), &["check", "g.cfg"]);
    assert_eq!((output.status.code(), text(output.stderr).lines().count()), (Some(1), 1));
    let table = text(output.stdout);
    for expected in [
        "warning  g.cfg:3: `uuid` is not supported",
        "failed   cannot open kernel",
        "failed   g.cfg:4: cannot use disk",
        "failed   g.cfg:5: there is no bridge none",
    ] {
        assert!(table.contains(expected), "{table}");
    }
}

#[test]
fn an_image_of_another_format_is_refused_unless_the_config_says_raw() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("g.cfg"), "name = 'g'; kernel = 'none'").unwrap();
    let verdict = |start: &[u8], spec: &str| {
        fs::write(directory.path().join("d"), [start, &[0; 512]].concat()).unwrap();
        let setting = format!("disk=['{spec}']");
        let table = text(holdfast(directory.path(), &["check", "g.cfg", &setting]).stdout);
        table.lines().find(|line| line.starts_with("disks")).unwrap().to_owned()
    };
    let vdi = [&[b' '; 64][..], b"\x7f\x10\xda\xbe"].concat();
    for (start, format) in
        [(&b"QFI\xfb\0\0\0\x03"[..], "qcow2"), (b"conectix", "VHD"), (&vdi, "VDI")]
    {
        for spec in ["d", "d,,xvda,ro", "file:d,xvda,w"] {
            let line = verdict(start, spec);
            let parts = ["failed", &format!("is a {format} image"), "qemu-img", "format=raw"];
            assert!(parts.iter().all(|part| line.contains(part)), "{line}");
        }
        assert!(verdict(start, "d,raw").ends_with("1 can be opened"));
    }
    assert!(verdict(b"QFI", "d").ends_with("1 can be opened"));
}

#[cfg(feature = "try")]
#[test]
fn try_runs_the_script_that_it_carries_and_mends_a_damaged_copy() {
    let directory = tempfile::tempdir().unwrap();
    let help = |cache: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_holdfast"));
        command.current_dir(&directory).env("HOLDFAST_CACHE", cache);
        command.args(["try", "--help"]).output().unwrap()
    };
    let expected = include_str!("../../../lab/help/try.txt");
    assert_eq!(text(help("a 'cache'").stdout), expected);

    let mut copies = fs::read_dir(directory.path().join("a 'cache'/sources")).unwrap();
    fs::write(copies.next().unwrap().unwrap().path().join("scripts/try"), "").unwrap();
    assert_eq!(text(help("a 'cache'").stdout), expected);

    let refused = help("/dev/null");
    assert_eq!(refused.status.code(), Some(125));
    assert!(text(refused.stderr).contains("set HOLDFAST_CACHE"));
}

#[test]
fn the_ups_hook_drains_first_and_powers_off_even_if_that_fails() {
    let hook =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/host/usr/lib/holdfast/ups-hook");
    // These stand-ins are all that is on its path.
    let programs = tempfile::tempdir().unwrap();
    for name in ["holdfast", "systemctl"] {
        let path = programs.path().join(name);
        fs::write(&path, format!("#!/bin/sh\necho {name} \"$@\"; exit 1")).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }
    for (arguments, grace) in [(&[][..], 15), (&["40"], 40), (&["ups1", "1"], 15)] {
        let output = Command::new(hook).args(arguments).env("PATH", programs.path()).output();
        let expected = format!("holdfast drain --timeout {grace}\nsystemctl poweroff\n");
        assert_eq!(text(output.unwrap().stdout), expected);
    }
}
