//! Boots `tests/tiny` as dom0, and judges what it reports.
//!
//! `TINY_FILTER=text` runs only the tests whose names contain that text.

use std::time::Duration;

use holdfast_lab::{BareMetalRun, Cpu, Lab, Module, Platform, Target};
use holdfast_tests::EmulatorSlot;

const LAST_LINE: &str = "tiny: done: ";

fn run_suite(cpu: Cpu) {
    let lab = Lab::open().unwrap();
    let path = lab.build("holdfast-tiny", Target::BareMetal).unwrap().join("holdfast-tiny");
    let arguments = std::env::var("TINY_FILTER").unwrap_or_default();
    let run = BareMetalRun {
        platform: Platform::choose(Some(cpu), holdfast_tests::accel()).unwrap(),
        cpus: 2,
        // The suite takes the address of 200 MiB to be the hypervisor's.
        memory_mb: 512,
        options: "dom0_mem=128M log=info serial=com1",
        modules: vec![Module { path, arguments }],
        until: Some(LAST_LINE),
        time_limit: Duration::from_secs(900),
        ..BareMetalRun::default()
    };
    let _slot = EmulatorSlot::take();
    let outcome = lab.boot_hypervisor(&run).unwrap();
    println!("{}", outcome.log);

    let lines = |prefix| outcome.log.lines().filter_map(move |line| line.strip_prefix(prefix));
    assert_eq!(Vec::from_iter(lines("tiny: FAILED ")), [""; 0], "these tests failed");
    let passed = lines("tiny: ok ").count();
    let summary = format!("{passed} passed, 0 failed");
    assert_eq!(lines(LAST_LINE).next(), Some(&*summary), "the suite did not reach its end");
    assert!(passed > 0, "no test matches the filter");
}

#[test]
fn tiny_guests_pass_on_amd() {
    run_suite(Cpu::Amd);
}

#[test]
fn tiny_guests_pass_on_intel() {
    run_suite(Cpu::Intel);
}
