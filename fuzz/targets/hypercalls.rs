//! Whatever a guest and dom0 pass, the hypervisor neither panics nor loses a frame. Whatever a
//! guest passes, its neighbour keeps its memory and its journal.

#![cfg_attr(fuzzing, no_main)]

use std::sync::atomic::Ordering::SeqCst;

use guest_abi::control::*;
use guest_abi::journal::*;
use guest_abi::readout::*;
use guest_abi::vcpu::{RUN_FAULT, Run, Start};
use guest_abi::{CALL_CONTROL, CALL_VM_JOURNAL, Error, PAGE_SIZE};
use holdfast_fuzz::Input;
use holdfast_kernel::rig::fake_vendor::Instruction;
use holdfast_kernel::rig::guest::{FS, Guest, MAILBOX, description, init, page, protect};
use holdfast_kernel::rig::{Argument, DOM0_BUFFER, Dom0Cpu, Rig, hypercall};
use holdfast_kernel::vendor::Exit;
use holdfast_kernel::vendor::register::{RAX, RCX, RDX};
use zerocopy::FromBytes;

holdfast_fuzz::target!(
    hypercalls,
    seeds: 100,
    bytes: 6000,
    reaches: [&CALLS.map(|(name, _)| name)[..], &["copied on write", "replayed"]].concat(),
);

/// Each must succeed now and then.
const CALLS: [(&str, (u64, u64)); 22] = [
    ("init", (CALL_VM_JOURNAL, LOG_OP_INIT)),
    ("mprotect", (CALL_VM_JOURNAL, LOG_OP_MPROTECT)),
    ("cleanup", (CALL_VM_JOURNAL, LOG_OP_CLEANUP)),
    ("query", (CALL_VM_JOURNAL, LOG_OP_QUERY)),
    ("recover", (CALL_VM_JOURNAL, LOG_OP_RECOVER)),
    ("attach", (CALL_CONTROL, CONTROL_ATTACH)),
    ("host info", (CALL_CONTROL, CONTROL_HOST_INFO)),
    ("read log", (CALL_CONTROL, CONTROL_READ_LOG)),
    ("create", (CALL_CONTROL, CONTROL_CREATE)),
    ("populate", (CALL_CONTROL, CONTROL_POPULATE)),
    ("add disk", (CALL_CONTROL, CONTROL_ADD_DISK)),
    ("start vcpu", (CALL_CONTROL, CONTROL_START_VCPU)),
    ("run vcpu", (CALL_CONTROL, CONTROL_RUN_VCPU)),
    ("interrupt", (CALL_CONTROL, CONTROL_INTERRUPT)),
    ("copy", (CALL_CONTROL, CONTROL_COPY)),
    ("pause", (CALL_CONTROL, CONTROL_PAUSE)),
    ("stop", (CALL_CONTROL, CONTROL_STOP)),
    ("destroy", (CALL_CONTROL, CONTROL_DESTROY)),
    ("domain info", (CALL_CONTROL, CONTROL_DOMAIN_INFO)),
    ("costs", (CALL_CONTROL, CONTROL_COSTS)),
    ("watch disk", (CALL_CONTROL, CONTROL_WATCH_DISK)),
    ("read journal", (CALL_CONTROL, CONTROL_READ_JOURNAL)),
];

/// One large page and some small ones. Zeroing more would be most of the work.
const FRAMES: u64 = 512 + 16;
const NEIGHBOURS_WORD: u64 = 0x6e65_6967_6862_6f72;

fn hypercalls(input: &mut Input) {
    let rig = Rig::new();
    let spare = rig.spare_frames();
    let mut cpu = rig.cpu(0);
    let small = || Create { memory_frames: FRAMES, journal_limit: 12, ..description() };
    let [neighbour] = Guest::start_with(&mut cpu, small());
    neighbour.store(&mut cpu, page(0), NEIGHBOURS_WORD);
    neighbour.commit(&mut cpu, &[protect(0, page(0))], &[]).unwrap();
    let neighbours_journal = cpu.query(neighbour.domain, FS).unwrap();
    let flags = input.below(2) as u32;
    let vcpus: [_; 2] = Guest::start_with(&mut cpu, Create { flags, ..small() });

    let mut session = Session { input, cpu };
    // dom0 may do what it likes to the neighbour, so it joins in only later.
    while !session.input.is_used_up() && !session.input.one_in(64) {
        session.guests_step(&vcpus);
    }
    assert_eq!(neighbour.load(&mut session.cpu, page(0)).1, NEIGHBOURS_WORD);
    let journal = session.cpu.query(neighbour.domain, FS).unwrap();
    assert_eq!(journal, Query { status: journal.status, ..neighbours_journal });
    while !session.input.is_used_up() {
        if session.input.one_in(2) {
            session.guests_step(&vcpus);
        } else {
            session.dom0s_step(&vcpus[0]);
        }
    }
    session.end_every_guest();
    drop(session);
    assert_eq!(rig.spare_frames(), spare);
    // SAFETY: nothing here has copied those references.
    unsafe { rig.dismantle() }
}

/// A sensible struct, half of the time with some fields spoilt.
fn spoil(input: &mut Input, argument: impl Argument) -> Vec<u8> {
    let mut bytes = argument.as_bytes().to_vec();
    let fields = bytes.len().min(128);
    input.spoil(&mut bytes[..fields]);
    bytes
}

/// One of a few pages, on both sides of the large page's end.
fn some_page(input: &mut Input) -> u64 {
    page(0) - 8 * PAGE_SIZE + input.below(24) * PAGE_SIZE
}

/// An exit that is no hypercall.
fn trap(input: &mut Input) -> Instruction {
    // The local APIC's priority, end of interrupt, enable bit, command, timer and self IPI.
    const APIC: [u64; 8] = [0x808, 0x80b, 0x80f, 0x830, 0x832, 0x838, 0x83e, 0x83f];
    const OTHERS: [u64; 6] = [0x10, 0x1b, 0x10a, 0x6e0, 0x4b56_4d00, 0x4b56_4d01];
    let (exit, rax, rcx) = match input.below(16) {
        0..3 => {
            let base = input.pick(&[0, 0, 0x4000_0000, 0x4000_0100, 0x8000_0000]);
            (Exit::Cpuid, base + input.below(16), input.below(4))
        }
        3..12 => {
            let msrs = [input.pick(&APIC), input.pick(&OTHERS), 0x800 + input.below(0x40)];
            let values = [0x1ff, input.below(256), input.below(1 << 20), some_page(input) + 1];
            let exit = input.pick(&[Exit::WriteMsr, Exit::WriteMsr, Exit::ReadMsr]);
            (exit, input.pick(&values), input.pick(&msrs))
        }
        12 => {
            let (port, size) = (input.edgy() as u16, input.pick(&[1, 2, 4]));
            (Exit::Port { port, size, write: input.one_in(2), string: input.one_in(4) }, 0, 0)
        }
        13 => (Exit::NestedFault { address: input.edgy() }, 0, 0),
        // These may be the last that the vCPU does.
        14 if input.one_in(8) => (input.pick(&[Exit::Halt, Exit::TripleFault]), 0, 0),
        _ => (input.pick(&[Exit::SetXcr, Exit::Spinning, Exit::Int1]), input.below(8), 0),
    };
    let mut general = [0; 16];
    [general[RAX], general[RCX], general[RDX]] = [rax, rcx, 0].map(|value| input.mostly(value));
    Instruction::Trap(exit, general)
}

struct Session<'a, 'b> {
    input: &'a mut Input<'b>,
    cpu: Dom0Cpu<'a>,
}

impl Session<'_, '_> {
    fn guests_step(&mut self, vcpus: &[Guest]) {
        let Self { input, cpu } = self;
        let guest = &vcpus[input.index(vcpus.len())];
        let is_running = |it: DomainInfo| (it.domain, it.state) == (guest.domain, STATE_RUNNING);
        if !cpu.info(guest.domain).is_ok_and(is_running) {
            return;
        }
        let fs = FS + input.pick(&[0, 0, 1, 2]);
        let (operation, argument) = match input.below(16) {
            0 | 1 => (LOG_OP_INIT, spoil(input, Init { guaranteed: 3, ..init(fs) })),
            2 => (LOG_OP_QUERY, spoil(input, Query { fs, ..Query::default() })),
            3 => {
                let flags = input.pick(&[0, CLEANUP_HAND_OVER]);
                (LOG_OP_CLEANUP, spoil(input, Cleanup { fs, flags, ..Cleanup::default() }))
            }
            4..9 => {
                let mut protects: Vec<_> = (0..input.below(5))
                    .map(|_| protect(input.below(30), some_page(input) + input.below(2)))
                    .collect();
                if input.one_in(4) {
                    let entry = spoil(input, protect(1, page(1)));
                    protects.push(Protect::read_from_bytes(&entry).unwrap());
                }
                let releases = [input.below(30), input.edgy()];
                let sets = Mprotect { fs, ..guest.stage(cpu, &protects, &releases) };
                (LOG_OP_MPROTECT, spoil(input, sets))
            }
            9 => return guest.intend(cpu, some_page(input)),
            10..13 => {
                let address = some_page(input);
                let store = Instruction::Store(input.mostly(address) & !7, input.edgy());
                return self.execute(guest, store);
            }
            _ => {
                guest.script.state().interrupts_enabled = input.one_in(2);
                let trap = trap(input);
                return self.execute(guest, trap);
            }
        };
        guest.put(cpu, MAILBOX, &argument);
        let registers = [CALL_VM_JOURNAL, operation, MAILBOX, argument.len() as u64];
        let [number, operation, address, size] = registers.map(|value| input.mostly(value));
        self.execute(guest, hypercall(number, operation, address, size));
        if guest.script.state().program.is_empty() && guest.result().is_ok() {
            self.succeeded((number, operation));
        }
    }

    fn succeeded(&mut self, call: (u64, u64)) {
        let known = CALLS.iter().filter(|(_, known)| *known == call);
        known.for_each(|(name, _)| self.input.reach(name));
    }

    fn execute(&mut self, guest: &Guest, instruction: Instruction) {
        guest.script.state().program = [instruction].into();
        for _ in 0..2 {
            self.cpu.rig.host.tsc.fetch_add(1 << 20, SeqCst);
            self.cpu.run(Run { armed: 1, ..guest.turn() }).unwrap();
        }
    }

    fn dom0s_step(&mut self, guest: &Guest) {
        let Self { input, cpu } = self;
        let (domain, fs) = (guest.domain, FS + input.below(3) as u32);
        let control = |operation, argument| ((CALL_CONTROL, operation), argument);
        let log_op = |operation, argument| ((CALL_VM_JOURNAL, operation), argument);
        let newest = Target { domain: domain + input.below(4) as u32, reserved: 0 };
        let (call, mut argument) = match input.below(26) {
            0 => control(CONTROL_ATTACH, spoil(input, Attach { tsc_khz: 1, kick_vector: 32 })),
            1 => control(CONTROL_HOST_INFO, spoil(input, HostInfo::default())),
            2 => control(CONTROL_READ_LOG, spoil(input, LogText::default())),
            3 => {
                control(CONTROL_CREATE, spoil(input, Create { memory_frames: 9, ..description() }))
            }
            4 => control(CONTROL_POPULATE, spoil(input, newest)),
            5 => control(CONTROL_ADD_DISK, spoil(input, Disk { domain, ..Disk::default() })),
            6 => {
                let start = Start { domain: newest.domain, ..Start::default() };
                control(CONTROL_START_VCPU, spoil(input, start))
            }
            7 => {
                let flags = input.below(RUN_FAULT.into()) as u32;
                control(CONTROL_RUN_VCPU, spoil(input, Run { flags, ..guest.turn() }))
            }
            8 => {
                let data = input.below(0x800) as u32;
                let interrupt = Interrupt { domain, data, address: 0xfee0_0000 };
                control(CONTROL_INTERRUPT, spoil(input, interrupt))
            }
            9 => {
                let segment = Segment {
                    guest_address: some_page(input),
                    dom0_address: DOM0_BUFFER + PAGE_SIZE,
                    len: 8,
                    flags: input.pick(&[0, SEGMENT_TO_GUEST]),
                    error: 0,
                };
                let segments = [spoil(input, segment), spoil(input, segment)].concat();
                cpu.rig.write_dom0(DOM0_BUFFER, &segments);
                let batch = CopyBatch { domain, count: 2, segments: DOM0_BUFFER };
                control(CONTROL_COPY, spoil(input, batch))
            }
            10 => control(CONTROL_STOP, spoil(input, Stop { domain: newest.domain, reason: 1 })),
            11 => control(CONTROL_DESTROY, spoil(input, newest)),
            12 => control(CONTROL_DOMAIN_INFO, spoil(input, DomainInfo::default())),
            13 => log_op(LOG_OP_QUERY, spoil(input, Query { domain, fs, ..Query::default() })),
            14 | 15 => {
                let flags = input.pick(&[0, CLEANUP_HAND_OVER, CLEANUP_DISCARD]);
                log_op(LOG_OP_CLEANUP, spoil(input, Cleanup { domain, fs, flags, reserved: 0 }))
            }
            16 => control(CONTROL_PAUSE, spoil(input, Pause { domain, paused: 0 })),
            17 => control(CONTROL_COSTS, spoil(input, Costs::default())),
            18 => {
                let flags = input.pick(&[0, WATCH_KEEP_CHANGES]);
                let watch = Watch { domain, disk: init(fs).disk, flags, largest_commit: 3 };
                control(CONTROL_WATCH_DISK, spoil(input, watch))
            }
            19..22 => {
                let segment = Segment {
                    guest_address: input.pick(&[0, 0, 1, 7]) * PAGE_SIZE,
                    dom0_address: DOM0_BUFFER + PAGE_SIZE,
                    len: 5000,
                    flags: input.pick(&[READ_CONTENT, READ_BLOCKS, READ_PROTECTS, READ_RELEASES]),
                    error: 0,
                };
                cpu.rig.write_dom0(DOM0_BUFFER, &spoil(input, segment));
                let asked = Readout { domain, disk: init(fs).disk, fs, ..Readout::default() };
                let kept = cpu.ask((CALL_CONTROL, CONTROL_READ_JOURNAL), asked);
                let take = kept.map_or(0, |readout| readout.change.number);
                let readout = Readout { count: 1, segments: DOM0_BUFFER, take, ..asked };
                control(CONTROL_READ_JOURNAL, spoil(input, readout))
            }
            _ => {
                let round = cpu.recover((domain, fs), 0, 0).map_or(0, |round| round.round);
                let flags = input.below(4) as u32;
                let recover = Recover { domain, fs, flags, round, ..Recover::default() };
                log_op(LOG_OP_RECOVER, spoil(input, recover))
            }
        };
        let result = match input.one_in(16) {
            true => cpu.call_at(call, input.edgy(), argument.len() as u64),
            false => cpu.call(call, &mut argument),
        };
        if result.is_ok() {
            self.succeeded(call);
        }
    }

    fn end_every_guest(&mut self) {
        let cpu = &mut self.cpu;
        while let Ok(DomainInfo { domain, counters, .. }) = cpu.info(0) {
            let deeds =
                [("copied on write", counters.cow_faults), ("replayed", counters.replayed_blocks)];
            deeds.iter().filter(|it| it.1 > 0).for_each(|it| self.input.reach(it.0));
            cpu.stop(domain);
            let first = Query { domain, flags: QUERY_NEXT, ..Query::default() };
            while let Ok(Query { fs, .. }) = cpu.ask((CALL_VM_JOURNAL, LOG_OP_QUERY), first) {
                cpu.recover((domain, fs), RECOVER_PAUSE, 0).unwrap();
                cpu.clean_up((domain, fs), CLEANUP_DISCARD).unwrap();
            }
            assert_eq!(cpu.destroy(domain), Ok(0));
        }
        assert_eq!(cpu.info(0), Err(Error::NotFound));
    }
}
