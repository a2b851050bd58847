//! Runs a guest's vCPU on the time that dom0 lends it.

use super::frames::GuestFrames;
use super::msr::Msrs;
use super::shadow::Shadow;
use super::signals::Activity;
use crate::costs::WRITE_FAULT;
use crate::cpuid::{self, GuestTopology};
use crate::domain::Domain;
use crate::hypercall::{self, Call, KeptFor, Reply};
use crate::hypervisor::{Cpu, Hypervisor};
use crate::vcpu::Vcpu;
use crate::vendor::register::RAX;
use crate::vendor::{Entry, Event, Exit, Processor};
use crate::{CpuId, GuestFrame};
use alloc::boxed::Box;
use core::ops::ControlFlow::{self, Break, Continue};
use core::sync::atomic::Ordering::Relaxed;
use guest_abi::control::{CREATE_LOG_WILD_WRITES, STOP_TRIPLE_FAULT, WildWrite};
use guest_abi::vcpu::{self as abi, Registers, Run};
use guest_abi::{Error, PAGE_SIZE};
use vm_journal::Fault;

/// CF, PF, AF, ZF, SF and OF.
const ARITHMETIC_FLAGS: u64 = 0x8d5;
/// Some exits rank above the machine's interrupts. However a guest may chain those, it cannot keep
/// the CPU for more than this many.
const EXITS_PER_TURN: usize = 256;

/// The part of a guest's vCPU that only the CPU running it touches.
pub struct GuestVcpu {
    vcpu: Vcpu,
    /// The CPU whose TLB holds good translations for this vCPU, if any does.
    last_cpu: Option<CpuId>,
    /// The size of the port read whose value dom0 brings with the next run.
    awaited_read: Option<u8>,
    shadow: Shadow,
}

impl GuestVcpu {
    pub fn new(processor: Box<dyn Processor>) -> Self {
        Self {
            vcpu: Vcpu::new(processor),
            last_cpu: None,
            awaited_read: None,
            shadow: Shadow::default(),
        }
    }
}

/// `CONTROL_RUN_VCPU`: runs the guest in dom0's place, until it needs dom0.
pub fn run_vcpu(hypervisor: &Hypervisor, cpu: &mut Cpu, run: &mut Run) -> Result<(), Error> {
    if run.flags & !(abi::RUN_SET_REGISTERS | abi::RUN_FAULT) != 0 {
        return Err(Error::Invalid);
    }
    let domain = &*hypervisor.domains.get(run.domain)?;
    let index = run.vcpu as usize;
    let guest =
        &mut *domain.vcpus.get(index).ok_or(Error::NotFound)?.try_lock().ok_or(Error::Busy)?;
    let host = hypervisor.machine.host;

    cpu.dom0.processor.unload();
    guest.vcpu.processor.load(cpu.id);
    let started = host.tsc();
    let mut turn = Turn { hypervisor, domain, index, guest, cpu, run };
    turn.resume();
    let exit = (0..EXITS_PER_TURN).try_for_each(|_| turn.step());
    turn.run.exit = exit.break_value().unwrap_or(abi::EXIT_YIELD);
    domain.cpu_ticks.fetch_add(host.tsc().saturating_sub(started), Relaxed);
    guest.vcpu.processor.unload();
    cpu.dom0.processor.load(cpu.id);
    Ok(())
}

/// Go on in the guest, or return to dom0 with an `EXIT_*` reason.
type Next<T = ()> = ControlFlow<u32, T>;

/// One stay of a vCPU on a CPU.
struct Turn<'a> {
    hypervisor: &'a Hypervisor,
    domain: &'a Domain,
    index: usize,
    guest: &'a mut GuestVcpu,
    cpu: &'a mut Cpu,
    run: &'a mut Run,
}

impl Turn<'_> {
    /// Applies dom0's answer to the last exit.
    fn resume(&mut self) {
        let (run, vcpu) = (&mut *self.run, &mut self.guest.vcpu);
        if let Some(size) = self.guest.awaited_read.take() {
            let rax = &mut vcpu.processor.general()[RAX];
            // As with any 32-bit result, four bytes clear the upper half.
            let kept = if size == 4 { 0 } else { *rax & !low_bytes(size) };
            *rax = kept | (run.data & low_bytes(size));
        }
        if run.flags & abi::RUN_SET_REGISTERS != 0 {
            let (old, new) = (vcpu.processor.registers(), &run.registers);
            let rflags = (old.rflags & !ARITHMETIC_FLAGS) | (new.rflags & ARITHMETIC_FLAGS);
            *vcpu.processor.general() = new.general;
            vcpu.retire(Registers { rip: new.rip, rflags, ..old });
        }
        if run.flags & abi::RUN_FAULT != 0 {
            vcpu.raise(Event::GENERAL_PROTECTION);
        }
        (run.flags, run.wake, run.deadline, run.data) = (0, 0, 0, 0);
    }

    /// Enters the guest once, and deals with its exit.
    fn step(&mut self) -> Next {
        let in_guest = self.domain.signals.enter(self.index, self.cpu.id);
        if in_guest.take_flush_request() {
            self.guest.last_cpu = None;
        }
        self.check_not_stopped()?;
        let mut entry = self.read_inbox()?;
        entry.flush_tlb = self.must_flush_tlb();
        let exit = self.guest.vcpu.run(entry);
        drop(in_guest);

        let task_priority = self.guest.vcpu.processor.task_priority();
        if task_priority != entry.task_priority {
            self.domain.signals.inbox(self.index).lapic.task_priority = task_priority << 4;
        }
        self.handle(exit)?;
        // The CPU looks for interrupts only between instructions. A guest whose exceptions cause
        // exceptions never gets there, so dom0 is given its chance here.
        let delivering = self.guest.vcpu.event.is_some();
        if delivering || self.run.wake != 0 { Break(abi::EXIT_YIELD) } else { Continue(()) }
    }

    fn check_not_stopped(&mut self) -> Next {
        let Some(reason) = self.domain.stop_reason() else { return Continue(()) };
        self.run.data = reason.into();
        Break(abi::EXIT_STOPPED)
    }

    /// Whether another vCPU has run on this CPU, or this one on another, or a flush has been asked
    /// for, since they last met.
    fn must_flush_tlb(&mut self) -> bool {
        let this_vcpu = (self.domain.id, self.index);
        let shared = self.cpu.last_guest.replace(this_vcpu) != Some(this_vcpu);
        let moved = self.guest.last_cpu.replace(self.cpu.id) != Some(self.cpu.id);
        shared || moved
    }

    /// Decides whether the vCPU has anything to do, and which interrupt it takes first.
    fn read_inbox(&mut self) -> Next<Entry> {
        let inbox = &mut *self.domain.signals.inbox(self.index);
        if self.domain.is_paused() {
            self.run.deadline = 0;
            return Break(abi::EXIT_HALT);
        }
        let vcpu = &mut self.guest.vcpu;
        let due = inbox.lapic.poll_timer(self.hypervisor.machine.host.tsc());
        self.run.deadline = due.unwrap_or(0);

        if let Activity::Starting(mode) = inbox.activity {
            vcpu.processor.reset(mode);
            // Its TLB entries come from page tables that it no longer uses.
            self.guest.last_cpu = None;
            (vcpu.event, inbox.activity) = (None, Activity::Running);
        }
        let processor = &*vcpu.processor;
        let nmi = inbox.nmi_pending && !processor.nmis_blocked();
        let interrupt = inbox.lapic.pending().is_some() && processor.interrupts_enabled();
        if inbox.activity == Activity::Halted && (nmi || interrupt) {
            inbox.activity = Activity::Running;
        }
        inbox.asleep = inbox.activity != Activity::Running;
        if inbox.asleep {
            return Break(abi::EXIT_HALT);
        }
        if due.is_some_and(|due| self.run.armed == 0 || due < self.run.armed) {
            return Break(abi::EXIT_YIELD);
        }

        if processor.in_interrupt_shadow() {
            self.guest.shadow.note_entry(processor.registers().rip);
        } else if vcpu.event.is_none() {
            if nmi {
                (vcpu.event, inbox.nmi_pending) = (Some(Event::Nmi), false);
            } else if interrupt {
                vcpu.event = inbox.lapic.acknowledge().map(Event::Interrupt);
                self.guest.shadow.note_interrupt(|| processor.registers().rip);
            }
        }
        Continue(Entry {
            interrupt_window: inbox.lapic.pending().is_some(),
            nmi_window: inbox.nmi_pending,
            watch_spinning: self.domain.vcpus.len() > 1,
            task_priority: inbox.lapic.task_priority >> 4,
            ..Entry::default()
        })
    }

    fn handle(&mut self, exit: Exit) -> Next {
        let (machine, domain) = (self.hypervisor.machine, self.domain);
        let msrs = Msrs { host: machine.host, domain, vcpu: self.index };
        let vcpu = &mut self.guest.vcpu;
        match exit {
            Exit::Handled | Exit::Emulated | Exit::Int1 | Exit::Exception(_) => {}
            Exit::HostInterrupt => return Break(abi::EXIT_YIELD),
            Exit::Spinning => return self.give_way(),
            // Only dom0 can read and clear the error, and until it has, the next resets the machine.
            Exit::MachineCheck => {
                self.cpu.dom0.raise(Event::MACHINE_CHECK);
                return Break(abi::EXIT_YIELD);
            }
            Exit::Hypercall => {
                if let Some(call) = vcpu.begin_hypercall() {
                    return self.hypercall(call);
                }
            }
            Exit::Cpuid => {
                let (vcpus, apic_id) = (domain.vcpus.len() as u32, self.index as u32);
                let topology = GuestTopology { domain: domain.id, vcpus, apic_id };
                vcpu.cpuid(|leaf, sub, cr4| cpuid::for_guest(machine, topology, leaf, sub, cr4));
            }
            Exit::ReadMsr => vcpu.read_register(|msr| msrs.read(msr)),
            Exit::WriteMsr => vcpu.write_register(|msr, value| {
                msrs.write(msr, value).map(|wake| self.run.wake |= wake)
            }),
            Exit::SetXcr => vcpu.write_register(|index, value| {
                let allowed = index == 0 && value & !cpuid::GUEST_XCR0 == 0;
                allowed.then(|| machine.host.set_xcr0(value))?
            }),
            Exit::Halt => {
                let is_over = self.guest.shadow.ends_halt(vcpu.processor.registers().rip);
                vcpu.skip_instruction();
                let activity = &mut domain.signals.inbox(self.index).activity;
                // An INIT may have come in meanwhile, and a single step ends the halt.
                if *activity == Activity::Running && vcpu.event.is_none() && !is_over {
                    *activity = Activity::Halted;
                }
            }
            Exit::Port { port, string: true, .. } => {
                return self.have_emulated(abi::EXIT_PORT_STRING, port.into());
            }
            Exit::Port { port, size, write, .. } => return self.port(port, size, write),
            Exit::NestedFault { address } => return self.nested_fault(address),
            Exit::TripleFault => return self.crash(),
            Exit::Broken { code } => {
                log::warn!("domain {} cannot go on after exit {code:#x}", domain.id.0);
                return self.crash();
            }
        }
        Continue(())
    }

    /// What the vCPU waits for may be a sibling that has no CPU. If there is any, dom0 is told.
    fn give_way(&mut self) -> Next {
        // The guest's own `pause` was skipped. An emulator turns to its next CPU at this one.
        core::hint::spin_loop();
        let Domain { vcpus, signals, .. } = self.domain;
        let waits = |&index: &usize| !vcpus[index].is_locked() && !signals.inbox(index).asleep;
        self.run.data = (0..vcpus.len()).filter(waits).map(|index| 1 << index).sum();
        if self.run.data == 0 { Continue(()) } else { Break(abi::EXIT_YIELD) }
    }

    fn hypercall(&mut self, call: Call) -> Next {
        let serve = || hypercall::from_guest(self.hypervisor, self.domain, call);
        let result = self.hypervisor.meters.time(self.cpu.id, call.log_op(), serve);
        // Until the call is ended, the vCPU's next instruction is the call itself.
        if !result.is_ok_and(|reply| reply.must_repeat) {
            self.guest.vcpu.end_hypercall(result.map(|reply| reply.value));
        }
        match result {
            Ok(Reply { kept: Some(KeptFor { disk, fs }), .. }) => {
                (self.run.address, self.run.data) = (fs.into(), disk.into());
                Break(abi::EXIT_CHANGE_KEPT)
            }
            Ok(reply) if reply.handed_over => Break(abi::EXIT_JOURNAL_HELD),
            Ok(reply) if reply.is_watched => {
                (self.run.address, self.run.data) = (call.address, call.operation);
                Break(abi::EXIT_JOURNAL_CHANGED)
            }
            _ => Continue(()),
        }
    }

    fn port(&mut self, port: u16, size: u8, write: bool) -> Next {
        let vcpu = &mut self.guest.vcpu;
        (self.run.address, self.run.size) = (port.into(), size.into());
        self.run.data = if write { vcpu.processor.general()[RAX] & low_bytes(size) } else { 0 };
        vcpu.skip_instruction();
        self.guest.awaited_read = (!write).then_some(size);
        Break(if write { abi::EXIT_PORT_WRITE } else { abi::EXIT_PORT_READ })
    }

    /// Hands the current instruction to dom0, which has the decoder.
    fn have_emulated(&mut self, exit: u32, address: u64) -> Next {
        (self.run.address, self.run.registers) = (address, self.guest.vcpu.processor.registers());
        Break(exit)
    }

    /// A write to a protected page, or any access to what is not RAM.
    fn nested_fault(&mut self, address: u64) -> Next {
        let page = GuestFrame(address / PAGE_SIZE);
        let allow_wild = self.domain.flags & CREATE_LOG_WILD_WRITES != 0;
        let mut guard = self.domain.memory.lock();
        let memory = &mut *guard;
        self.check_not_stopped()?;
        if !memory.ram.contains(page) {
            drop(guard);
            // A device cannot serve as the interrupt table or the stack.
            let delivering = self.guest.vcpu.event.is_some();
            return if delivering {
                self.crash()
            } else {
                self.have_emulated(abi::EXIT_MMIO, address)
            };
        }
        let mut frames = GuestFrames::new(&mut memory.ram, &self.domain.signals);
        let serve = || memory.journals.write_fault(&mut frames, page, allow_wild);
        let fault = self.hypervisor.meters.time(self.cpu.id, Some(WRITE_FAULT), serve);
        let Fault::Wild { fs, block } = fault else {
            return Continue(());
        };
        let (rip, vcpu) = (self.guest.vcpu.processor.registers().rip, self.index as u32);
        memory.record_wild_write(WildWrite { rip, address, block: block.0, fs: fs.0, vcpu });
        if !allow_wild {
            self.guest.vcpu.raise(Event::GENERAL_PROTECTION);
        }
        Break(abi::EXIT_WILD_WRITE)
    }

    fn crash(&mut self) -> Next {
        self.run.registers = self.guest.vcpu.processor.registers();
        self.domain.stop_vcpus(STOP_TRIPLE_FAULT);
        self.check_not_stopped()
    }
}

fn low_bytes(count: u8) -> u64 {
    (1 << (8 * count)) - 1
}
