//! What dom0's vCPUs and guests' have in common: events, and the operands of the few
//! instructions that always exit.

use crate::hypercall::Call;
use crate::vendor::register::{RAX, RBX, RCX, RDI, RDX, RSI};
use crate::vendor::{Entry, Event, Exit, Processor};
use alloc::boxed::Box;
use core::arch::x86_64::CpuidResult;
use guest_abi::Error;
use guest_abi::vcpu::Registers;
use x86_64::registers::rflags::RFlags;

/// A vCPU and the event that it takes next.
pub struct Vcpu {
    pub processor: Box<dyn Processor>,
    pub event: Option<Event>,
    /// An exception could not be delivered. The next run ends at once.
    triple_fault: bool,
}

impl Vcpu {
    pub fn new(processor: Box<dyn Processor>) -> Self {
        Self { processor, event: None, triple_fault: false }
    }

    /// Runs the vCPU until it exits, and does what needs nothing but the vCPU itself.
    pub fn run(&mut self, entry: Entry) -> Exit {
        if core::mem::take(&mut self.triple_fault) {
            return Exit::TripleFault;
        }
        let (exit, interrupted) = self.processor.run(Entry { event: self.event, ..entry });
        self.event = interrupted;
        match exit {
            Exit::Emulated | Exit::Spinning => self.skip_instruction(),
            Exit::Int1 => {
                self.skip_instruction();
                self.raise(Event::DEBUG);
            }
            Exit::Exception(exception) => self.raise(exception),
            _ => {}
        }
        exit
    }

    /// Makes the vCPU take `exception`. If that arose while another was being delivered, the
    /// two combine as in the Intel SDM, volume 3, "Conditions for Generating a Double Fault".
    pub fn raise(&mut self, exception: Event) {
        let is = |event: Option<Event>, vectors: &[u8]| matches!(event, Some(Event::Exception { vector, .. }) if vectors.contains(&vector));
        let contributory = is(Some(exception), &[0, 10, 11, 12, 13]);
        self.triple_fault = contributory && is(self.event, &[8]);
        let double = contributory && is(self.event, &[0, 10, 11, 12, 13, 14]);
        self.event = Some(if double { Event::DOUBLE_FAULT } else { exception });
    }

    /// Goes on after the instruction that exited.
    pub fn skip_instruction(&mut self) {
        let rip = self.processor.instruction_end();
        self.retire(Registers { rip, ..self.processor.registers() });
    }

    /// Does what a CPU does after an instruction that leaves this RIP and these flags.
    pub fn retire(&mut self, Registers { rip, rflags, code_bits, .. }: Registers) {
        // VT-x refuses to enter other than 64-bit code with a longer RIP.
        let rip = if code_bits == 64 { rip } else { rip & 0xffff_ffff };
        self.processor.jump(rip, rflags & !RFlags::RESUME_FLAG.bits());
        if rflags & RFlags::TRAP_FLAG.bits() != 0 {
            self.processor.note_single_step();
            self.raise(Event::DEBUG);
        }
    }

    /// Ends the instruction that exited: well, or with #GP.
    fn finish(&mut self, outcome: Option<()>) {
        match outcome {
            Some(()) => self.skip_instruction(),
            None => self.raise(Event::GENERAL_PROTECTION),
        }
    }

    pub fn ecx(&mut self) -> u32 {
        self.processor.general()[RCX] as u32
    }

    fn edx_eax(&mut self) -> u64 {
        let general = self.processor.general();
        (general[RDX] << 32) | (general[RAX] & 0xffff_ffff)
    }

    /// Carries out `cpuid` with the answer to (leaf, subleaf, CR4).
    pub fn cpuid(&mut self, answer: impl FnOnce(u32, u32, u64) -> CpuidResult) {
        let cr4 = self.processor.registers().cr4;
        let general = self.processor.general();
        let result = answer(general[RAX] as u32, general[RCX] as u32, cr4);
        general[RAX] = result.eax.into();
        general[RBX] = result.ebx.into();
        general[RCX] = result.ecx.into();
        general[RDX] = result.edx.into();
        self.finish(Some(()));
    }

    /// Carries out `rdmsr`.
    pub fn read_register(&mut self, read: impl FnOnce(u32) -> Option<u64>) {
        let outcome = read(self.ecx()).map(|value| {
            let general = self.processor.general();
            (general[RDX], general[RAX]) = (value >> 32, value & 0xffff_ffff);
        });
        self.finish(outcome);
    }

    /// Carries out `wrmsr` or `xsetbv`.
    pub fn write_register(&mut self, write: impl FnOnce(u32, u64) -> Option<()>) {
        let outcome = match self.processor.registers().ring {
            0 => write(self.ecx(), self.edx_eax()),
            _ => None,
        };
        self.finish(outcome);
    }

    /// The hypercall that the vCPU made. Outside ring 0 of 64-bit mode it gets #UD instead.
    pub fn begin_hypercall(&mut self) -> Option<Call> {
        let registers = self.processor.registers();
        if registers.ring != 0 || registers.code_bits != 64 {
            self.raise(Event::INVALID_OPCODE);
            return None;
        }
        let [number, operation, address, size] = [RAX, RDI, RSI, RDX].map(|r| registers.general[r]);
        Some(Call { number, operation, address, size })
    }

    pub fn end_hypercall(&mut self, result: Result<u64, Error>) {
        self.processor.general()[RAX] = result.unwrap_or_else(|error| error.to_result() as u64);
        self.finish(Some(()));
    }
}
