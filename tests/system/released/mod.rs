//! What was built or written for the first release, commit 3e0ebca, works on today's host.
//!
//! The samples come from that commit, and are never made again:
//!
//! | file | is |
//! | --- | --- |
//! | `guest-modules.tar.gz` | `git archive 3e0ebca linux/build linux/guest guest-abi/include` |
//! | `printed.txt` | What `guest.sh` printed with its `holdfast`, then that report as `lab/src/totals.rs` gave it |
//! | `record.json` | What its device model handed to `holdfast device-model --restart` |
//!
//! `tests/released/` has the libraries' callers, and `dom0/cli/tests/log/samples.rs` the log.

mod output;

use std::fs;
use std::process::Command;
use std::time::Duration;

use holdfast_lab::{Cpu, Dom0Run, HostOptions, Outcome, Platform, Streams, process};
use holdfast_tests::verdicts::assert_streamed;
use holdfast_tests::{Disk, EmulatorSlot, Files, accel, lab};
use serde_json::Value;

const MODULE_SOURCES: &[u8] = include_bytes!("guest-modules.tar.gz");

const SCRIPT_FLAGS: [(&str, &str); 7] = [
    (
        "bench",
        "--quick --out --size --repeats --mode --disk --hypervisor --count-instructions
        --jobs --resume --report",
    ),
    ("campaign", "--seed --rounds --jobs --keep-going"),
    ("fuzz", "--seconds --seed"),
    (
        "lab",
        "--run --files --disk --memory --export --iso --cpu --accel --boot --host-memory
        --dom0-memory --cpus --timeout --logs -v --verbose --gdb --no-hypervisor",
    ),
    ("package", "--out"),
    ("test", "--slow"),
    (
        "try",
        "--disk --files --run --mode --mount-options --crash --after --vcpus --memory
        --wild-write --durability --log --json --cpu --accel --boot --host-memory --dom0-memory
        --cpus --timeout --logs -v --verbose --gdb --no-hypervisor",
    ),
];

/// Builds the release's guest modules, with its own script, for the lab's kernel.
fn modules() -> Files {
    let kernel = lab().kernel().unwrap();
    let headers = kernel.headers();
    let inputs = [MODULE_SOURCES, headers.as_os_str().as_encoded_bytes()];
    let built = lab().cached("released-modules", &inputs, |entry| {
        let scratch = lab().scratch()?;
        fs::write(scratch.path().join("sources.tar.gz"), MODULE_SOURCES)?;
        let mut sh = Command::new("sh");
        let build = r#"tar -xzf sources.tar.gz && linux/build "$1" "$2" out && cp out/*.ko "$3""#;
        sh.args(["-c", build, "sh"]).arg(kernel.source()).arg(&headers).arg(entry);
        process::output(sh.current_dir(&scratch)).map(drop)
    });
    let built = built.unwrap_or_else(|error| panic!("{error:#}"));
    ["holdfast_guest.ko", "jbd2.ko", "ext4.ko"].iter().fold(Files::default(), |files, name| {
        files.file(format!("lib/modules/{name}"), fs::read(built.join(name)).unwrap())
    })
}

/// As `scripts/lab --run`, which must succeed. Also returns the standard output.
fn run_in_dom0(command: &str, files: &Files, disks: &[&Disk]) -> (Outcome, String) {
    let platform = Platform::choose(Some(Cpu::Amd), accel()).unwrap();
    let run = Dom0Run {
        host: HostOptions { platform, time_limit: Duration::from_secs(900), ..Default::default() },
        command: Some(command.into()),
        files: Some(files.path().into()),
        disks: disks.iter().map(|disk| disk.path().into()).collect(),
        pool_mb: 512,
    };
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let _slot = EmulatorSlot::take();
    let outcome = lab().run_dom0(&run, Streams { stdout: &mut stdout, stderr: &mut stderr });
    let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    let outcome = outcome.unwrap_or_else(|error| panic!("{error:#}\n{stdout}{stderr}"));
    assert_eq!(outcome.status, 0, "{stdout}{stderr}");
    (outcome, stdout)
}

#[test]
fn guest_modules_record_command_lines_and_output_of_the_first_release_work() {
    let files = modules()
        .file("prelude", include_str!("../command/prelude.sh"))
        .file("record.json", include_str!("record.json"))
        .executable("restart", include_str!("restart.sh"))
        .executable("guest", include_str!("guest.sh"))
        .executable("command-lines", include_str!("command_lines.sh"));
    let (memory, logged, log) = (Disk::new(32), Disk::new(32), Disk::blank(32));
    let session = "./restart && ./guest && ./command-lines";
    let (outcome, printed) = run_in_dom0(session, &files, &[&memory, &logged, &log]);

    for disk in [memory, logged] {
        assert_streamed(&disk, "/d/large", 2 << 20);
        assert_streamed(&disk, "/d/renamed", 10 << 12);
        assert_eq!(disk.read("/d/small"), None);
        disk.assert_consistent();
    }
    let mut printed = output::by_command(&printed);
    let report: Value = serde_json::from_str(&printed["holdfast wait old --json"]).unwrap();
    for count in ["commits", "pages_protected", "replayed_blocks", "log_write_bytes"] {
        assert!(report[count].as_u64() > Some(0), "{report}");
    }

    // `scripts/try` makes its totals of such reports, so they need no boot of their own.
    let totals = Outcome { reports: vec![report], ..outcome }.totals();
    printed.insert("scripts/try --json", totals.to_string());
    for (command, released) in output::by_command(include_str!("printed.txt")) {
        let lost = output::lost(&released, &printed[command]);
        assert!(lost.is_empty(), "`{command}` lacks {lost:?}:\n{}", printed[command]);
    }
}

#[test]
fn c_header_has_every_definition_of_the_first_release() {
    let header = "guest-abi/include/holdfast_abi.h";
    let archive = lab().checkout().join("tests/system/released/guest-modules.tar.gz");
    let released = process::output(Command::new("tar").arg("-xzOf").arg(archive).arg(header));
    let released = released.unwrap();
    let today = fs::read_to_string(lab().checkout().join(header)).unwrap();

    let constants = released.split_inclusive('\n').filter(|line| {
        line.starts_with("#define HF_") && !line.starts_with("#define HF_ABI_VERSION ")
    });
    let structs = released.split("\n\n").filter(|it| it.starts_with("struct "));
    let definitions: Vec<_> = constants.chain(structs).collect();
    assert_eq!(definitions.len(), 107 + 25, "constants and structs");
    for definition in definitions {
        assert!(today.contains(definition), "{header} lacks:\n{definition}");
    }
}

#[test]
fn scripts_have_the_flags_of_the_first_release() {
    for (script, flags) in SCRIPT_FLAGS {
        let mut command = Command::new(lab().checkout().join("scripts").join(script));
        let help = process::output(command.arg("--help")).unwrap();
        let offered = help.lines().flat_map(|line| {
            line.split([' ', ',']).filter(|it| !it.is_empty()).take_while(|it| it.starts_with('-'))
        });
        let offered: Vec<_> = offered.collect();
        for flag in flags.split_whitespace() {
            assert!(offered.contains(&flag), "scripts/{script} lacks {flag}");
        }
    }
}
