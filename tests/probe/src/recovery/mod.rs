//! dom0's part of the campaign `recovery`. It prints what it has counted, a count on each line.
//!
//! The host must have the disks, files and modules that `tests/campaigns/src/recovery.rs` gives it.

mod case;
mod failures;
mod guest;
mod kills;
mod late_writes;
mod linux;
mod lost_writes;
mod operator;
mod sandbox;
mod storage;
mod tracer;

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use holdfast_driver::Hypervisor;

use self::operator::shell;
use self::storage::Volume;

/// What the scenarios of one round share.
pub struct Host {
    hypervisor: Hypervisor,
    /// The tiny guests' block device.
    volume: Volume,
    /// What [`storage::IMAGES`] is mounted from.
    images: Volume,
    /// Of a series of like cases, only one in so many is run.
    stride: u64,
    random: Rng,
    last_tag: u64,
    counts: BTreeMap<String, u64>,
}

impl Host {
    fn new(seed: u64, stride: u64) -> Self {
        Self {
            hypervisor: Hypervisor::open().unwrap(),
            volume: Volume::on_disk(0),
            images: Volume::on_disk(1),
            stride,
            random: Rng::with_seed(seed),
            last_tag: 0,
            counts: BTreeMap::new(),
        }
    }

    fn pick(&mut self, range: Range<u64>) -> u64 {
        self.random.u64(range)
    }

    fn count(&mut self, what: impl Into<String>) {
        *self.counts.entry(what.into()).or_default() += 1;
    }

    fn free_frames(&self) -> u64 {
        self.hypervisor.host_info().unwrap().free_frames
    }
}

type Scenario = (&'static str, fn(&mut Host));

const SCENARIOS: &[Scenario] = &[
    ("late-write", late_writes::with_a_living_device_model),
    ("late-write-killed", late_writes::with_a_killed_device_model),
    ("late-cache", late_writes::from_the_cache_of_a_killed_device_model),
    ("lost-before-flush", lost_writes::before_the_guests_flush),
    ("lost-before-crash", lost_writes::before_a_crash),
    ("lost-without-journal", lost_writes::of_a_guest_with_no_journal),
    ("lost-by-neighbour", lost_writes::of_a_neighbour_during_a_hand_over),
    ("lost-by-hand-over", lost_writes::of_a_hand_over_during_a_neighbours_flush),
    ("bad-blocks", |host| failures::overcome_each(host, failures::bad_blocks)),
    ("bad-superblock", |host| failures::overcome_each(host, failures::bad_superblock)),
    ("failed-flushes", |host| failures::overcome_each(host, failures::failed_flushes)),
    ("bad-image", |host| failures::overcome_each(host, failures::bad_blocks_under_an_image)),
    ("full-image", |host| failures::overcome_each(host, failures::full_file_system)),
    ("full-loop", |host| failures::overcome_each(host, failures::full_backing_store)),
    ("kills", kills::at_every_step),
    ("linux", linux::one_of_each_kind),
];

/// Has device models misbehave. `holdfast` must be the build of `tests/rogue-model`.
pub fn run_rogue_models() {
    let mut host = Host::new(0, 1);
    let free = host.free_frames();
    sandbox::try_each_act(&mut host);
    assert_eq!(host.free_frames(), free, "the hypervisor has lost frames");
    host.counts.iter().for_each(|(what, count)| println!("{count} {what}"));
}

/// Runs the scenarios with these names, or all.
pub fn run(seed: u64, stride: u64, names: &[&str]) {
    for name in names {
        assert!(SCENARIOS.iter().any(|it| it.0 == *name), "there is no scenario {name}");
    }
    let mut host = Host::new(seed, stride);
    shell(&format!("mount -t ext4 {} {}", host.images.path, storage::IMAGES));
    let free = host.free_frames();
    for (index, (name, scenario)) in (0..).zip(SCENARIOS) {
        if names.is_empty() || names.contains(name) {
            eprintln!("{name}");
            // A scenario does the same, whichever others run.
            host.random = Rng::with_seed(seed.rotate_left(8) ^ index);
            scenario(&mut host);
            assert_eq!(host.free_frames(), free, "the hypervisor has lost frames");
        }
    }
    shell(&format!("umount {}", storage::IMAGES));
    host.counts.iter().for_each(|(what, count)| println!("{count} {what}"));
}
