//! One case of each kind with real ext4, in two Linux guests. Their disks are judged outside.

use std::fs;

use guest_abi::journal::STATUS_CHECKPOINT;

use super::Host;
use super::case::{MAIN, TWO_ROUNDS, puppet, tries};
use super::failures::{IO_ERROR, KEPT};
use super::guest::Guest;
use super::operator::{eventually, refuses, says, shell};
use super::storage::{self, IMAGES, Volume};
use super::tracer::Tracer;

const FRAMES_PER_MB: u64 = 256;
/// A pool with no more than these is as good as empty.
const LAST_FRAMES: u64 = 32;
const SETTINGS: &str = "memory = 160\nramdisk = '/tmp/guest.cpio'";
/// Nothing is written back in the background, so only checkpoints empty the journals.
const SET_UP: &str = "cd /proc/sys/vm; echo 0 >dirty_writeback_centisecs; echo 80 >dirty_ratio
    echo 70 >dirty_background_ratio; echo 20 | tee /sys/block/vd?/bdi/min_ratio
    mount -t ext4 -o data=vma /dev/vda1 /data; cd /data
    put() { holdfast-workload stream $1 $2 && sync $1; }
    attach() { mkdir -p /$1 && mount -t ext4 -o data=vma /dev/$1 /$1; }";

/// Runs each line in the guest's shell. All must succeed.
#[track_caller]
fn run(guest: &mut Guest, script: &str) {
    for line in script.lines() {
        guest.send(&format!("{line}; echo $(($? ? 500 + 1 : 500 + 2))=="));
        let output = guest.receive(&["501==", "502=="]);
        assert!(output.ends_with("502=="), "{}: {output}", guest.name);
    }
}

pub fn one_of_each_kind(host: &mut Host) {
    shell("echo probe | cpio -o -H newc 2>/dev/null | cat /boot/guest.cpio - >/tmp/guest.cpio");
    let [a_root, b_root, handed_over, bad, unflushed] = [2, 3, 4, 5, 6].map(Volume::on_disk);
    let image = format!("{IMAGES}/linux");
    let mut a = Guest::create(host, "a", &[&a_root.path, &handed_over.path], SETTINGS);
    let b_disks = [&b_root.path, &bad.path, &unflushed.path, &image].map(String::as_str);
    let mut b = Guest::create(host, "b", &b_disks, SETTINGS);
    for guest in [&mut a, &mut b] {
        guest.receive(&["# "]);
        run(guest, SET_UP);
    }

    exhaust_the_pool(host, &mut a, &mut b);
    hand_over_to_a_failing_disk(host, &mut a, &handed_over);

    eprintln!("  a late write, and a kill of the supervisor");
    overtake_a_write(host, &mut a, &a_root);
    a.send("echo c >/proc/sysrq-trigger");
    a.await_stop(host);
    a.assert_listed("recovering");
    let replay = Tracer::supervisor(a.supervisor);
    a_root.resume();
    kill_in_mid_replay(host, &a, replay);
    says("recover a", "a: recovered");

    eprintln!("  a late write of a killed device model, and kills of recover and the daemon");
    run(
        &mut b,
        "attach vdb && attach vdc && attach vdd\nput /vdb/f 1 && put /vdc/f 1 && put /vdd/f 1",
    );
    overtake_a_write(host, &mut b, &b_root);
    b.device_model.kill();
    b.device_model.await_standstill();
    b_root.resume();
    b.await_end_of_processes();
    kill_in_mid_replay(host, &b, Tracer::recover());
    kill_in_mid_replay(host, &b, Tracer::daemon());

    eprintln!("  write errors, failed flushes and no space");
    bad.break_all_but_the_superblock();
    unflushed.break_flushes();
    let ballast = storage::fill(IMAGES, 0);
    for _ in 0..2 {
        refuses("recover", &[KEPT, IO_ERROR]);
        assert_eq!(b.journals(host).iter().filter(|journal| journal.tuples > 0).count(), 3);
    }
    // The operator is told of each disk, not only of the first.
    refuses("wait b", &[&bad.path, &unflushed.path, &image, "No space left"]);
    [bad, unflushed].iter().for_each(Volume::mend);
    fs::remove_file(ballast).unwrap();
    says("recover", "b: recovered");
}

fn exhaust_the_pool(host: &mut Host, large: &mut Guest, small: &mut Guest) {
    eprintln!("  an empty pool");
    run(large, "put first 12");
    let before = large.tuples(host);
    assert!(before > 12 * FRAMES_PER_MB, "the large journal has only {before} blocks");

    // This guest takes the rest of the pool, and never checkpoints.
    let mut hog = puppet(host, &host.volume.path, host.free_frames() / FRAMES_PER_MB - 1);
    assert!(tries(&mut hog, &format!("open {} {}", MAIN.start, MAIN.end)));
    let mut taken = 0;
    let mut take_the_rest = |host: &Host| {
        while host.free_frames() > LAST_FRAMES && taken < MAIN.end {
            let end = MAIN.end.min(taken + host.free_frames() / 2);
            taken = if tries(&mut hog, &format!("commit {taken} {end} 0")) { end } else { taken };
        }
    };
    take_the_rest(host);
    assert!(host.free_frames() <= LAST_FRAMES, "the pool has not run out");
    assert!(large.tuples(host) >= before, "the large journal shrank before the pool ran out");
    run(small, "put first 9");
    eventually(|| large.tuples(host) <= before / 2);
    host.count("empty pools that made the largest journal checkpoint");

    take_the_rest(host);
    for guest in [&mut *large, &mut *small] {
        run(guest, "{ put second 8 & }");
    }
    for guest in [large, small] {
        run(guest, "holdfast-workload append appended 50 && wait $!");
    }
    says("destroy tiny", "");
}

fn hand_over_to_a_failing_disk(host: &mut Host, guest: &mut Guest, volume: &Volume) {
    eprintln!("  a hand-over to a failing disk");
    run(guest, "attach vdb && put /vdb/f 1");
    volume.break_all_but_the_superblock();
    run(guest, "{ umount /vdb & }");
    eventually(|| guest.log().contains(KEPT));
    guest.assert_alarm();
    refuses("recover", &[KEPT, IO_ERROR]);
    volume.mend();
    says("recover", "");
    // Its flushes fail until it is started again, so it must not come to commit anything.
    run(guest, "wait $!\n! attach vdb");
    eventually(|| guest.journals(host).len() == 1);
    host.count("hand-overs to a failing disk");
}

/// Leaves the volume suspended, with a write in flight whose blocks have been committed anew.
fn overtake_a_write(host: &mut Host, guest: &mut Guest, volume: &Volume) {
    run(guest, "yes stale | head -c 65536 >late && sync late");
    // A checkpoint would wait for the disk, and hold up what follows.
    eventually(|| guest.journals(host).iter().all(|it| it.status & STATUS_CHECKPOINT == 0));
    volume.suspend();
    run(guest, "/probe write-back late");
    guest.device_model.await_disk_wait();
    run(guest, "dd if=first of=late bs=1M count=9 conv=notrunc,fsync");
    assert!(guest.journals(host)[0].tuples > TWO_ROUNDS);
    host.count("late writes of Linux");
}

fn kill_in_mid_replay(host: &mut Host, guest: &Guest, replay: Tracer) {
    let touches_disk = |call: &_| [libc::SYS_pwritev, libc::SYS_fdatasync].contains(call);
    assert!(replay.steps().filter(touches_disk).nth(host.pick(1..4) as usize).is_some());
    replay.kill();
    guest.assert_listed("needs_recovery");
    host.count("kills in a replay of ext4");
}
