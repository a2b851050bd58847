//! Writes that dom0's cache took, and that failed in write-back.
//!
//! Linux tells each open file of that once, at its next flush, and goes on showing the lost data.

use std::ops::Range;

use super::Host;
use super::case::{Case, MAIN, NEIGHBOUR, layout};
use super::failures::{IO_ERROR, KEPT};
use super::operator::{eventually, says};
use super::tracer::Tracer;

/// The neighbour's committed blocks, and after them some that are in no journal.
const COMMITTED: Range<u64> = NEIGHBOUR.start..NEIGHBOUR.start + 4;
const UNCOMMITTED: Range<u64> = COMMITTED.end..COMMITTED.end + 4;

fn start(host: &mut Host) -> Case {
    let mut case = Case::on_volume(host);
    let runs = layout(host);
    case.open(NEIGHBOUR);
    case.commit(host, &runs);
    case.commit_run(host, COMMITTED);
    case
}

/// Has the disk fail while the cache is written back, and work again before anybody flushes.
fn write_back_in_vain(host: &Host) {
    // SAFETY: This touches no memory.
    unsafe { libc::sync() };
    host.volume.mend();
}

fn start_with_lost_writes(host: &mut Host) -> Case {
    let mut case = start(host);
    host.volume.break_blocks(NEIGHBOUR);
    case.change(host, &UNCOMMITTED);
    case.write(&(COMMITTED.start..UNCOMMITTED.end));
    write_back_in_vain(host);
    case
}

/// Waits until a hand-over has failed, or has left the guest with so many `journals`.
fn await_hand_over(host: &Host, case: &Case, journals: usize) {
    eventually(|| case.guest.log().contains(KEPT) || case.guest.journals(host).len() == journals);
}

fn crash(host: &mut Host, case: &mut Case) {
    case.guest.send("crash");
    says("wait tiny", "triple_fault");
    case.assert_recovered(host);
    case.assert_cache_is_true();
    host.count("losses in write-back");
}

pub fn before_the_guests_flush(host: &mut Host) {
    let mut case = start_with_lost_writes(host);
    assert!(!case.checkpoint(&COMMITTED), "a flush hid lost writes");
    // The guest's flushes fail from now on, but those of a replay must not.
    case.order(&format!("hand-over {}", MAIN.start));
    await_hand_over(host, &case, 1);
    assert!(!case.guest.log().contains(KEPT), "the hand-over failed on a sound disk");
    assert!(!case.checkpoint(&COMMITTED), "a second flush hid lost writes");
    crash(host, &mut case);
}

/// The replay is the first to learn of the loss. It must pass that on, and not fail of it.
pub fn before_a_crash(host: &mut Host) {
    let mut case = start_with_lost_writes(host);
    crash(host, &mut case);
    assert!(case.guest.log().contains(&format!("lost unflushed writes: {IO_ERROR}")));
}

/// No replay comes to this disk, and the next guest must still not read what it has lost.
pub fn of_a_guest_with_no_journal(host: &mut Host) {
    let mut case = Case::on_volume(host);
    case.order(&format!("hand-over {}", MAIN.start));
    await_hand_over(host, &case, 0);
    host.volume.break_blocks(NEIGHBOUR);
    case.change(host, &UNCOMMITTED);
    case.write(&UNCOMMITTED);
    write_back_in_vain(host);
    says("destroy tiny", "");
    case.assert_cache_is_true();
    host.count("losses in write-back");
}

/// The replay's flush learns of the loss first. The guest must still be told.
pub fn of_a_neighbour_during_a_hand_over(host: &mut Host) {
    let mut case = start_with_lost_writes(host);
    case.order(&format!("hand-over {}", MAIN.start));
    await_hand_over(host, &case, 1);
    assert!(!case.checkpoint(&COMMITTED), "a replay took the guest's report of lost writes");
    crash(host, &mut case);
}

/// The guest's flush learns of the loss first. The replay must still be told.
pub fn of_a_hand_over_during_a_neighbours_flush(host: &mut Host) {
    let mut case = start(host);
    let block = host.pick(1..500);
    host.volume.break_blocks(block..block + 1);
    let replay = Tracer::supervisor(case.guest.supervisor);
    case.order(&format!("hand-over {}", MAIN.start));
    let mut steps = replay.steps().skip_while(|&call| call != libc::SYS_pwritev);
    assert!(steps.any(|call| call == libc::SYS_fdatasync));
    drop(steps);
    write_back_in_vain(host);
    case.write(&COMMITTED);
    case.checkpoint(&COMMITTED);
    replay.let_go();
    await_hand_over(host, &case, 1);
    assert!(case.guest.log().contains(KEPT), "the replay missed the loss of its writes");
    case.guest.assert_alarm();
    crash(host, &mut case);
}
