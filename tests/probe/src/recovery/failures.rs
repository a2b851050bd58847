//! Replays onto disks that fail or are full.

use std::fs::{self, File};

use guest_abi::PAGE_SIZE;

use super::Host;
use super::case::{Case, DISK_BLOCKS, TWO_ROUNDS, layout};
use super::kills::Replayer;
use super::operator::{eventually, refuses, says, shell, with_daemon};
use super::storage::{self, IMAGES};

pub const KEPT: &str = "Its journal is kept";
pub const IO_ERROR: &str = "Input/output error";
const NO_SPACE: &str = "No space left";

/// A guest with a journal that its disk will not take.
pub struct Trouble {
    case: Case,
    kind: &'static str,
    /// What the operator must be told.
    cause: &'static str,
    /// The file that fills the disk. If there is none, it is a volume that is broken.
    ballast: Option<String>,
    /// A script that clears the case away.
    clean_up: &'static str,
}

/// Has each replayer meet this trouble.
pub fn overcome_each(host: &mut Host, make: fn(&mut Host) -> Trouble) {
    let first = host.pick(0..host.stride.min(3)) as usize;
    for replayer in Replayer::ALL.into_iter().skip(first).step_by(host.stride as usize) {
        eprintln!("  {replayer:?}");
        let trouble = make(host);
        let Trouble { kind, clean_up, .. } = trouble;
        overcome(host, trouble, replayer);
        shell(clean_up);
        host.count(format!("replays that met {kind}"));
    }
}

fn overcome(host: &Host, Trouble { mut case, cause, ballast, .. }: Trouble, replayer: Replayer) {
    let told = [KEPT, cause];
    match replayer {
        Replayer::Supervisor => case.guest.send("crash"),
        Replayer::Recover => {
            case.guest.kill_device_model();
            refuses("recover", &told);
        }
        Replayer::Daemon => {
            case.guest.kill_device_model();
            let is_over = || !case.guest.exists(host);
            with_daemon(|complaints| eventually(|| complaints().contains(cause) || is_over()));
        }
    }
    refuses("wait tiny", &told);
    assert!(told.iter().all(|text| case.guest.log().contains(text)));
    // Linux reports a lost write only once, and then takes its page for clean.
    refuses("recover", &told);
    case.guest.assert_listed("needs_recovery");

    match ballast {
        Some(ballast) => fs::remove_file(ballast).unwrap(),
        None => [&host.volume, &host.images].into_iter().for_each(|volume| volume.mend()),
    }
    case.assert_nothing_lost(host);
    replayer.run_again(host, &case);
    case.assert_cache_is_true();
}

impl Trouble {
    fn new(mut case: Case, host: &mut Host) -> Self {
        let runs = layout(host);
        case.commit(host, &runs);
        Self { case, kind: "write errors", cause: IO_ERROR, ballast: None, clean_up: "" }
    }
}

pub fn bad_blocks(host: &mut Host) -> Trouble {
    let trouble = Trouble::new(Case::on_volume(host), host);
    let block = trouble.case.any_committed(host);
    let end = block + host.pick(1..20);
    host.volume.break_blocks(block..end);
    trouble
}

/// The guest has taken the superblock home, so only marking it clean fails.
pub fn bad_superblock(host: &mut Host) -> Trouble {
    let mut trouble = Trouble::new(Case::on_volume(host), host);
    trouble.case.write(&(0..1));
    assert!(trouble.case.checkpoint(&(0..1)));
    host.volume.break_blocks(0..1);
    trouble
}

pub fn failed_flushes(host: &mut Host) -> Trouble {
    host.volume.break_flushes();
    Trouble { kind: "failed flushes", ..Trouble::new(Case::on_volume(host), host) }
}

fn sparse_image(path: &str) -> File {
    let image = File::create(path).unwrap();
    image.set_len(DISK_BLOCKS * PAGE_SIZE).unwrap();
    image
}

fn on_image(host: &mut Host) -> (Trouble, File) {
    let path = format!("{IMAGES}/tiny");
    let image = sparse_image(&path);
    let trouble = Trouble::new(Case::start(host, &path, &path), host);
    (Trouble { clean_up: "rm /mnt/tiny", ..trouble }, image)
}

/// The extent stays unwritten after the failure, whatever the cache says of it.
pub fn bad_blocks_under_an_image(host: &mut Host) -> Trouble {
    let (trouble, image) = on_image(host);
    assert!(storage::allocate(&image, 0..DISK_BLOCKS * PAGE_SIZE));
    let block = storage::place_of(&image, trouble.case.any_committed(host));
    host.images.break_blocks(block..block + 1);
    trouble
}

pub fn full_file_system(host: &mut Host) -> Trouble {
    let (trouble, _) = on_image(host);
    let ballast = Some(storage::fill(IMAGES, host.pick(0..TWO_ROUNDS)));
    Trouble { kind: "no space", cause: NO_SPACE, ballast, ..trouble }
}

/// As on a thin volume, a write succeeds, and its write-back fails.
pub fn full_backing_store(host: &mut Host) -> Trouble {
    shell("mkdir -p /thin; mount -t tmpfs -o size=12M tmpfs /thin");
    sparse_image("/thin/tiny");
    // The loop driver takes a short write for a whole one. A request of one page cannot be short.
    shell("losetup /dev/loop0 /thin/tiny; echo 4 >/sys/block/loop0/queue/max_sectors_kb");
    says("check /etc/holdfast/example.cfg disk=['/dev/loop0']", "is a loop device");
    let trouble = Trouble::new(Case::start(host, "/dev/loop0", "/thin/tiny"), host);
    let ballast = Some(storage::fill("/thin", host.pick(0..TWO_ROUNDS)));
    let clean_up = "losetup -d /dev/loop0; umount -l /thin";
    Trouble { kind: "no space", ballast, clean_up, ..trouble }
}
