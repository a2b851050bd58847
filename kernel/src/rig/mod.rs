//! The real hypervisor on the fake machine, and dom0's side of its hypercalls.
//!
//! The host tests and the fuzzers run on this.

pub mod fake_host;
pub mod fake_ram;
pub mod fake_vendor;
pub mod guest;

use self::fake_host::{FakeHost, KICK_VECTOR};
use self::fake_ram::{FakeRam, MIB, RAM_BYTES};
use self::fake_vendor::{FakeVendor, Instruction, Script};
use crate::CpuId;
use crate::dom0::{Dom0, Layout, WINDOW_BYTES};
use crate::frames::Owner;
use crate::hypercall::CallerMemory;
use crate::hypervisor::{Cpu, Hypervisor, Machine};
use crate::ranges::RangeSet;
use crate::vendor::register::{RAX, RDI, RDX, RSI};
use crate::vendor::{Exit, StartMode};
use core::ops::Range;
use guest_abi::control::*;
use guest_abi::journal::*;
use guest_abi::vcpu::Run;
use guest_abi::{CALL_CONTROL, CALL_VERSION, CALL_VM_JOURNAL, Error};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const DOM0_RAM: Range<u64> = 0..6 * MIB;
/// Stands for the hypervisor's image and heap.
pub const IMAGE: Range<u64> = 6 * MIB..7 * MIB;
pub const POOL: Range<u64> = 7 * MIB..RAM_BYTES;
pub const WINDOW: Range<u64> = RAM_BYTES - WINDOW_BYTES..RAM_BYTES;
/// Tests may use dom0's RAM from here on.
pub const DOM0_BUFFER: u64 = MIB;

/// A hypercall's struct.
pub trait Argument: FromBytes + IntoBytes + Immutable {}
impl<T: FromBytes + IntoBytes + Immutable> Argument for T {}

pub struct Rig {
    pub hypervisor: Hypervisor,
    pub host: &'static FakeHost,
    pub vendor: &'static FakeVendor,
    pub ram: FakeRam,
}

impl Default for Rig {
    fn default() -> Self {
        Self::new()
    }
}

impl Rig {
    /// dom0's driver has not attached yet.
    pub fn unattached() -> Self {
        let (ram, host) = (FakeRam::new(), &*Box::leak(Box::<FakeHost>::default()));
        let vendor = &*Box::leak(Box::new(FakeVendor::new(ram.0, host)));
        let machine =
            Machine { host, vendor, pool: ram.pool(&RangeSet::from_iter([POOL]), WINDOW) };
        let hidden = RangeSet::from_iter([IMAGE, POOL]);
        let layout = Layout { ram: RangeSet::from_iter([DOM0_RAM]), hidden, window: WINDOW };
        // SAFETY: all lies in the fake RAM, and the pool is hidden.
        let dom0 = unsafe { Dom0::new(machine, layout) }.unwrap();
        Self { hypervisor: Hypervisor::new(machine, dom0), host, vendor, ram }
    }

    pub fn new() -> Self {
        let rig = Self::unattached();
        let attach = Attach { tsc_khz: 2_000_000, kick_vector: KICK_VECTOR.into() };
        rig.hypervisor.attachment.call_once(|| attach);
        rig
    }

    /// Starts dom0 on a CPU.
    pub fn cpu(&self, id: usize) -> Dom0Cpu<'_> {
        let cpu = self.hypervisor.new_cpu(CpuId(id), StartMode::Real { page: 0 }).unwrap();
        let script = self.vendor.new_scripts.lock().unwrap().pop().unwrap();
        let mut cpu = Dom0Cpu { rig: self, cpu, script };
        cpu.finish_program();
        cpu
    }

    /// The frames that are not promised, and those that are not in use.
    pub fn spare_frames(&self) -> (u64, usize) {
        let pool = self.hypervisor.machine.pool;
        (pool.available_frames(), pool.frames_owned_by(Owner::Free))
    }

    pub fn write_dom0(&self, address: u64, bytes: &[u8]) {
        self.hypervisor.dom0.write(address, bytes).unwrap();
    }

    /// Frees what a real hypervisor keeps for good. A fuzzer makes too many rigs to leak that.
    ///
    /// # Safety
    /// No copy of the references `host` and `vendor` may be used afterwards.
    pub unsafe fn dismantle(self) {
        unsafe fn free<T>(leaked: *const T) {
            // SAFETY: it came from `Box::leak`, and all that referred to it is gone.
            drop(unsafe { Box::from_raw(leaked.cast_mut()) });
        }
        let Self { hypervisor, host, vendor, ram: _ram } = self;
        let pool = hypervisor.machine.pool;
        drop(hypervisor);
        // SAFETY: the CPUs borrowed the rig, so only the hypervisor was left to use these.
        unsafe {
            free(pool);
            free(vendor);
            free(host);
        }
    }
}

pub fn hypercall(number: u64, operation: u64, address: u64, size: u64) -> Instruction {
    let mut general = [0; 16];
    (general[RAX], general[RDI], general[RSI], general[RDX]) = (number, operation, address, size);
    Instruction::Trap(Exit::Hypercall, general)
}

/// dom0, as it runs on one CPU.
pub struct Dom0Cpu<'a> {
    pub rig: &'a Rig,
    cpu: Cpu,
    pub script: Script,
}

impl Dom0Cpu<'_> {
    fn finish_program(&mut self) {
        while self.rig.hypervisor.step_dom0(&mut self.cpu) != Exit::HostInterrupt {}
    }

    pub fn execute(&mut self, instruction: Instruction) {
        self.script.push(instruction);
        self.finish_program();
    }

    /// The machine address behind one of dom0's, and the word there. `None` if it faults.
    pub fn load(&mut self, address: u64) -> Option<(u64, u64)> {
        self.execute(Instruction::Load(address));
        self.script.state().loaded.take()
    }

    /// Executes an instruction that waits, such as `hlt`. Returns whether that caused `exit`.
    pub fn wait(&mut self, exit: Exit) -> bool {
        let exits = self.script.state().exits_to_wait;
        if exits {
            self.script.push(Instruction::Trap(exit, [0; 16]));
            self.rig.hypervisor.step_dom0(&mut self.cpu);
            self.script.state().program.clear();
            self.finish_program();
        }
        exits
    }

    /// Where this CPU puts its hypercalls' structs.
    pub fn mailbox(&self) -> u64 {
        0x1_0000 * (1 + self.cpu.id.0 as u64)
    }

    pub fn call_at(&mut self, call: (u64, u64), address: u64, size: u64) -> Result<u64, Error> {
        self.execute(hypercall(call.0, call.1, address, size));
        Error::check(self.script.state().general[RAX] as i64)
    }

    pub fn call(&mut self, call: (u64, u64), argument: &mut [u8]) -> Result<u64, Error> {
        let memory = &self.rig.hypervisor.dom0;
        memory.write(self.mailbox(), argument).unwrap();
        let result = self.call_at(call, self.mailbox(), argument.len() as u64);
        memory.read(self.mailbox(), argument).unwrap();
        result
    }

    /// The visit to the hypervisor that makes this CPU drop its old mappings.
    pub fn visit_hypervisor(&mut self) {
        self.call((CALL_VERSION, 0), &mut []).unwrap();
    }

    pub fn control(&mut self, operation: u64, mut argument: impl Argument) -> Result<u64, Error> {
        self.call((CALL_CONTROL, operation), argument.as_mut_bytes())
    }

    pub fn control_to_end(&mut self, operation: u64, argument: impl Argument + Copy) {
        let mut results = core::iter::repeat_with(|| self.control(operation, argument));
        assert_eq!(results.find(|&result| result != Err(Error::Again)), Some(Ok(0)));
    }

    /// Makes a call that fills its struct in.
    pub fn ask<T: Argument>(&mut self, call: (u64, u64), mut argument: T) -> Result<T, Error> {
        self.call(call, argument.as_mut_bytes()).map(|_| argument)
    }

    pub fn run(&mut self, run: Run) -> Result<Run, Error> {
        self.ask((CALL_CONTROL, CONTROL_RUN_VCPU), run)
    }

    pub fn info(&mut self, domain: u32) -> Result<DomainInfo, Error> {
        self.ask((CALL_CONTROL, CONTROL_DOMAIN_INFO), DomainInfo { domain, ..Default::default() })
    }

    pub fn query(&mut self, domain: u32, fs: u32) -> Result<Query, Error> {
        self.ask((CALL_VM_JOURNAL, LOG_OP_QUERY), Query { domain, fs, ..Query::default() })
    }

    pub fn recover(
        &mut self,
        journal: (u32, u32),
        flags: u32,
        round: u64,
    ) -> Result<Recover, Error> {
        let (domain, fs) = journal;
        let recover = Recover { domain, fs, flags, round, ..Recover::default() };
        self.ask((CALL_VM_JOURNAL, LOG_OP_RECOVER), recover)
    }

    pub fn clean_up(&mut self, (domain, fs): (u32, u32), flags: u32) -> Result<(), Error> {
        let cleanup = Cleanup { domain, fs, flags, reserved: 0 };
        self.ask((CALL_VM_JOURNAL, LOG_OP_CLEANUP), cleanup).map(drop)
    }

    pub fn stop(&mut self, domain: u32) {
        self.control_to_end(CONTROL_STOP, Stop { domain, reason: STOP_DESTROYED });
    }

    pub fn destroy(&mut self, domain: u32) -> Result<u64, Error> {
        self.control(CONTROL_DESTROY, Target { domain, reserved: 0 })
    }

    /// Returns the call's result, and leaves each segment's in the segment.
    pub fn copy(&mut self, domain: u32, segments: &mut [Segment]) -> Result<u64, Error> {
        let (memory, address) = (&self.rig.hypervisor.dom0, self.mailbox() + 0x1000);
        memory.write(address, segments.as_bytes()).unwrap();
        let batch = CopyBatch { domain, count: segments.len() as u32, segments: address };
        let result = self.control(CONTROL_COPY, batch);
        memory.read(address, segments.as_mut_bytes()).unwrap();
        result
    }

    /// Copies up to 32 KiB to or from a guest.
    pub fn exchange(
        &mut self,
        place: (u32, u64),
        bytes: &mut [u8],
        flags: u16,
    ) -> Result<(), Error> {
        let ((domain, guest_address), len) = (place, bytes.len() as u32);
        let (memory, dom0_address) = (&self.rig.hypervisor.dom0, self.mailbox() + 0x8000);
        memory.write(dom0_address, bytes).unwrap();
        let mut segments = [Segment { guest_address, dom0_address, len, flags, error: 0 }];
        self.copy(domain, &mut segments)?;
        memory.read(dom0_address, bytes).unwrap();
        Error::check(-i64::from(segments[0].error)).map(drop)
    }
}
