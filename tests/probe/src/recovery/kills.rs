//! Kills each kind of process that replays, before each of its steps in turn.

use guest_abi::journal::ROUND_BLOCKS;

use super::Host;
use super::case::{Case, layout};
use super::operator::{eventually, with_daemon};
use super::tracer::Tracer;

/// Who runs a replay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replayer {
    Supervisor,
    Recover,
    Daemon,
}

impl Replayer {
    pub const ALL: [Self; 3] = [Self::Supervisor, Self::Recover, Self::Daemon];

    fn name(self) -> &'static str {
        ["the supervisor", "recover", "the daemon"][self as usize]
    }

    /// Finishes the replay that this one left, and judges the disk.
    pub fn run_again(self, host: &Host, case: &Case) {
        if self == Self::Daemon {
            with_daemon(|_| eventually(|| !case.guest.exists(host)));
            case.assert_recovered(host);
        } else {
            case.recover(host);
        }
    }
}

pub fn at_every_step(host: &mut Host) {
    for replayer in Replayer::ALL {
        let runs = layout(host);
        for step in (host.pick(0..host.stride) as usize..).step_by(host.stride as usize) {
            eprintln!("  {} before step {step}", replayer.name());
            let mut case = Case::on_volume(host);
            case.commit(host, &runs);
            let tracer = begin_replay(&mut case, replayer);
            let was_cut_short = tracer.steps().nth(step).is_some();
            tracer.kill();
            if !was_cut_short {
                case.assert_recovered(host);
                break;
            }
            finish(host, &case, replayer);
            host.count(format!("kills of {}", replayer.name()));
        }
    }
}

fn begin_replay(case: &mut Case, replayer: Replayer) -> Tracer {
    if replayer == Replayer::Supervisor {
        let tracer = Tracer::supervisor(case.guest.supervisor);
        case.guest.send("crash");
        return tracer;
    }
    case.guest.kill_device_model();
    if replayer == Replayer::Recover { Tracer::recover() } else { Tracer::daemon() }
}

fn finish(host: &mut Host, case: &Case, killed: Replayer) {
    if !case.guest.exists(host) {
        return case.assert_recovered(host);
    }
    case.assert_nothing_lost(host);
    case.guest.assert_listed("needs_recovery");
    let rounds = case.guest.tuples(host).div_ceil(ROUND_BLOCKS.into());
    host.count(format!("kills that left {rounds} of 3 rounds"));
    killed.run_again(host, case);
}
