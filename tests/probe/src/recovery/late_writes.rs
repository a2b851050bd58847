//! A write of the dead guest completes late, with older content than the journal has.

use std::ops::Range;

use super::Host;
use super::case::{Case, TWO_ROUNDS};
use super::operator::{Process, hold_creation_lock, holdfast, says};
use super::storage::SECTORS_PER_BLOCK;
use super::tracer::Tracer;

/// Starts a case with a journal, and returns it and eight of its blocks.
fn start(host: &mut Host) -> (Case, Range<u64>) {
    let mut case = Case::on_volume(host);
    let first = host.pick(1..400);
    case.commit(host, &[0..1, first..first + 8]);
    (case, first..first + 8)
}

/// The write is held back until the device model has done all that it will do without it.
pub fn with_a_living_device_model(host: &mut Host) {
    let (mut case, blocks) = start(host);
    let writer = Tracer::thread(case.guest.device_model, "disk 0");
    case.start_write(&blocks);
    assert!(writer.calls().any(|call| call == libc::SYS_pwrite64));
    case.commit_run(host, blocks.start..blocks.end + TWO_ROUNDS);

    // Without this, a supervisor that did not wait would exit, and take the write with it.
    let last_step = hold_creation_lock();
    case.guest.send("crash");
    case.guest.await_stop(host);
    [case.guest.device_model, case.guest.supervisor].into_iter().for_each(Process::await_sleep);
    writer.let_go();
    [case.guest.device_model, case.guest.supervisor].into_iter().for_each(Process::await_sleep);
    drop(last_step);
    says("wait tiny", "triple_fault");
    case.onlooker.as_ref().unwrap().sync_data().unwrap();
    case.assert_recovered(host);
    host.count("late writes of a living device model");
}

/// A write in the kernel outlives the signal.
pub fn with_a_killed_device_model(host: &mut Host) {
    let (mut case, blocks) = start(host);
    // The write starts inside a block, and waits there to read it.
    host.volume.suspend();
    let first = blocks.start * SECTORS_PER_BLOCK + host.pick(1..SECTORS_PER_BLOCK);
    case.order(&format!("write {first} {}", blocks.end * SECTORS_PER_BLOCK));
    case.guest.device_model.await_disk_wait();
    case.commit_run(host, blocks.start..blocks.end + TWO_ROUNDS);
    kill_and_recover(host, &case);
}

/// The last process to close a block device writes its cache out before it has ended.
pub fn from_the_cache_of_a_killed_device_model(host: &mut Host) {
    let (mut case, blocks) = start(host);
    host.volume.suspend();
    case.write(&blocks);
    case.commit_run(host, blocks.start..blocks.end + TWO_ROUNDS);
    case.onlooker = None;
    kill_and_recover(host, &case);
}

/// The volume is suspended, and resumes once `holdfast recover` has gone as far as it will.
fn kill_and_recover(host: &mut Host, case: &Case) {
    case.guest.device_model.kill();
    case.guest.device_model.await_standstill();
    let mut recover = holdfast("recover").spawn().unwrap();
    Process(recover.id() as libc::pid_t).await_standstill();
    assert!(!case.guest.log().contains("crashed"), "recovery began with a write in flight");
    host.volume.resume();
    assert!(recover.wait().unwrap().success(), "`holdfast recover` did not wait for the write");
    case.assert_recovered(host);
    host.count("late writes of a killed device model");
}
