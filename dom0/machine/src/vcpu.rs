//! The thread that runs a vCPU and serves its exits.

use guest_abi::vcpu::*;
use zerocopy::FromZeros;

use crate::board::Board;
use crate::error::Ended;
use crate::instruction::Emulator;
use crate::{Event, StopReason, arguments, patience, register};

/// Runs vCPU `index` until the guest ends.
pub fn run(board: &Board, index: u32) {
    let guest = &board.guest;
    let mut emulator = Emulator::new(board);
    let mut run = Run { vcpu: index, ..Run::new_zeroed() };
    while !guest.has_ended() {
        // So that it shows whether the next exit filled in the registers.
        run.registers.code_bits = 0;
        if let Err(Ended) = guest.check("run the guest", guest.domain.run_vcpu(&mut run)) {
            return guest.end(StopReason::Destroyed);
        }
        run.flags = 0;
        let (port, size) = (run.address as u16, run.size.min(4) as usize);
        match run.exit {
            EXIT_PORT_READ => {
                let data = &mut [0; 4][..size];
                board.read_port(port, data);
                run.data = register::value(data);
            }
            EXIT_PORT_WRITE => board.write_port(port, &run.data.to_le_bytes()[..size]),
            EXIT_MMIO => run.flags = resume(emulator.access(&mut run.registers, run.address)),
            EXIT_PORT_STRING => run.flags = resume(emulator.string(&mut run.registers, port)),
            EXIT_WILD_WRITE => guest.events.post(Event::WildWrite),
            EXIT_JOURNAL_HELD => guest.events.post(Event::JournalHeld),
            EXIT_CHANGE_KEPT => take_change(board, run.data as u32, run.address as u32),
            EXIT_JOURNAL_CHANGED => arguments::pass_to_log(board, run.data, run.address),
            EXIT_STOPPED => {
                let reason = StopReason::from_code(run.data as u32);
                let faulted =
                    reason == Some(StopReason::TripleFault) && run.registers.code_bits != 0;
                let rip = faulted.then_some(run.registers.rip);
                _ = guest.stop(reason.unwrap_or(StopReason::Destroyed), rip);
            }
            exit => {
                guest.warn(format!("exit {exit} is unknown, so the guest is destroyed"));
                guest.end(StopReason::Destroyed);
            }
        }
    }
}

/// Has the log take the change that a disk keeps. Returns when the vCPU may go on with its call to
/// journal `fs`.
fn take_change(board: &Board, disk: u32, fs: u32) {
    let Some(disk) = board.logged_disk(disk) else {
        return patience::destroy(&board.guest, "the hypervisor watches a disk that has no log");
    };
    patience::persist_or_destroy(&board.guest, || {
        disk.take_change().and_then(|()| disk.catch_up(fs))
    });
}

fn resume(carried_out: Option<()>) -> u32 {
    if carried_out.is_some() { RUN_SET_REGISTERS } else { RUN_FAULT }
}
