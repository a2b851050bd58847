//! A device model that misbehaves on purpose. `tests/probe/src/recovery/sandbox.rs` is the judge.

use std::fs;

use holdfast_lab::Target;
use holdfast_tests::{Disk, Files, Script, lab};

#[test]
fn a_rogue_device_model_reaches_nothing_and_its_guest_is_recovered() {
    let built = |name, target| fs::read(lab().build(name, target).unwrap().join(name)).unwrap();
    lab().install(&["dmsetup"]).unwrap();
    let files = Files::default()
        .executable("probe", built("holdfast-probe", Target::Linux))
        .executable("rogue", built("holdfast-rogue-model", Target::Linux))
        .file("tiny", built("holdfast-tiny", Target::BareMetal))
        .host_program("/sbin/dmsetup");
    let disks = [1, 1, 32].map(Disk::blank);
    let command = "cp rogue /usr/bin/holdfast && insmod /lib/modules/dm-mod.ko &&
        ./probe rogue-models || { tail -n 40 /var/log/holdfast/* >&2; exit 1; }";
    let script = disks.iter().fold(Script::lab(), Script::disk).files(&files);
    let run = script.run(command).timeout(1200).succeed();
    assert_eq!(run.text(), "26 device models that were ended\n1 requests that the log refused\n");
}
