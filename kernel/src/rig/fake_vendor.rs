//! Hardware virtualization that runs scripts.
//!
//! Its TLBs keep every translation until they are told to flush. An emulator's drop theirs at
//! each entry, so only here does a missing flush show.

use super::fake_host::{CPUS, FakeHost};
use crate::frames::Pool;
use crate::nested_table::{LeafBits, PageSize};
use crate::ram::Ram;
use crate::vendor::{Entry, Event, Exit, Processor, Role, StartMode, Vendor};
use crate::{CpuId, MachineFrame};
use core::arch::x86_64::CpuidResult;
use core::ops::Range;
use guest_abi::Error;
use guest_abi::vcpu::Registers;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// How long a busy vCPU goes on after its kick: time for a kicker that does not wait to go wrong.
const KICK_LATENCY: Duration = Duration::from_millis(40);
/// The bit that this vendor hides in each leaf's `ecx`.
pub const HIDDEN_FEATURE: u32 = 1 << 9;
/// Where every instruction lies.
pub const RIP: u64 = 0xffff_ffff_8100_0000;

#[derive(Clone, Copy, Debug)]
pub enum Instruction {
    Load(u64),
    Store(u64, u64),
    /// Exits with these general registers.
    Trap(Exit, [u64; 16]),
    /// Exits before the entry's event is delivered.
    CutDeliveryShort(Exit),
    /// Stays in the guest until the CPU is kicked, and counts at this address, if any.
    Busy(Option<u64>),
}

/// What a vCPU has yet to do, and what it has seen. With nothing to do it exits for an interrupt.
#[derive(Default)]
pub struct State {
    pub program: VecDeque<Instruction>,
    pub ring: u32,
    pub code_bits: u32,
    pub rflags: u64,
    /// Where the last instruction that exited has led.
    pub jumped_to: u64,
    pub interrupts_enabled: bool,
    /// The next entry forgets it, as QEMU's does.
    pub in_interrupt_shadow: bool,
    pub started_in: Option<StartMode>,
    pub general: [u64; 16],
    /// The machine address and the value of the last load.
    pub loaded: Option<(u64, u64)>,
    pub events: Vec<Event>,
    pub last_entry: Entry,
    pub exits: u64,
    pub flushes: u64,
    pub busy: bool,
    /// An instruction that waits would exit.
    pub exits_to_wait: bool,
    /// The CPU of its last run, and the table that it ran with.
    ran_with: Option<(usize, Role, MachineFrame)>,
    /// The first instruction has exited. An exception's handler skips it.
    unfinished: bool,
}

/// The test's end of a vCPU.
#[derive(Clone, Default)]
pub struct Script(Arc<Mutex<State>>);

impl Script {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn push(&self, instruction: Instruction) {
        self.state().program.push_back(instruction);
    }

    pub fn take_events(&self) -> Vec<Event> {
        core::mem::take(&mut self.state().events)
    }

    pub fn wait_until_busy(&self) {
        wait_for("the vCPU to enter the guest", || self.state().busy);
    }
}

/// The limit turns a hang into a failure, and is never reached otherwise.
pub fn wait_for(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain for {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// From a tag and a page to a machine address and the right to write.
type Tlb = HashMap<(u16, u64), (u64, bool)>;

pub struct FakeVendor {
    ram: Ram,
    host: &'static FakeHost,
    tlbs: [Mutex<Tlb>; CPUS],
    /// The scripts of the vCPUs made since a test last took them.
    pub new_scripts: Mutex<Vec<Script>>,
    pub small_pages_only: AtomicBool,
}

impl FakeVendor {
    pub fn new(ram: Ram, host: &'static FakeHost) -> Self {
        let (tlbs, new_scripts, small_pages_only) = Default::default();
        Self { ram, host, tlbs, new_scripts, small_pages_only }
    }

    /// Whether a vCPU's TLB has `address`, or could fetch it, even speculatively, with no exit.
    pub fn can_reach(&self, vcpu: &Script, address: u64) -> bool {
        let (cpu, role, root) = vcpu.state().ran_with.expect("the vCPU has run");
        self.tlbs[cpu].lock().unwrap().contains_key(&(role.tlb_tag(), address >> 12))
            || walk(self.ram, root, address).is_some()
    }
}

/// The aligned word at a machine address.
pub fn word(ram: Ram, address: u64) -> &'static AtomicU64 {
    assert!(address < super::fake_ram::RAM_BYTES && address.is_multiple_of(8));
    // SAFETY: it lies in the fake RAM, which is never freed.
    unsafe { AtomicU64::from_ptr(ram.pointer(address).cast()) }
}

/// Walks a nested table as a CPU would. Returns the page's machine address and its leaf entry.
pub fn walk(ram: Ram, root: MachineFrame, address: u64) -> Option<(u64, u64)> {
    let mut table = root.0 << 12;
    for shift in [39, 30, 21, 12] {
        let entry = word(ram, table + (address >> shift) % 512 * 8).load(SeqCst);
        if entry & 0b101 != 0b101 {
            return None;
        }
        table = entry & 0x000f_ffff_ffff_f000;
        if shift == 12 || entry & 0x80 != 0 {
            assert!(table.is_multiple_of(1 << shift), "a large page is misaligned");
            assert!(shift > 12 || entry & 0x80 == 0, "bit 7 of a small page is its PAT bit");
            return Some((table + ((address % (1 << shift)) & !0xfff), entry));
        }
        assert_ne!(entry & 0b10, 0, "a table takes the right to write from all below it");
    }
    unreachable!()
}

impl Vendor for FakeVendor {
    fn name(&self) -> &'static str {
        "fake"
    }

    fn abi_number(&self) -> u32 {
        guest_abi::control::VENDOR_AMD
    }

    fn cpuid_flags(&self) -> u32 {
        guest_abi::CPUID_FLAG_VMMCALL
    }

    fn hide_features(&self, _leaf: u32, _subleaf: u32, result: &mut CpuidResult) {
        result.ecx &= !HIDDEN_FEATURE;
    }

    fn guest_leaf_bits(&self) -> LeafBits {
        LeafBits(6 << 3)
    }

    fn guest_page_size(&self) -> PageSize {
        if self.small_pages_only.load(SeqCst) { PageSize::Small } else { PageSize::Large }
    }

    fn dom0_leaf_bits(&self, _addresses: Range<u64>) -> Option<LeafBits> {
        Some(LeafBits(6 << 3))
    }

    fn enable(&self, _cpu: CpuId, _pool: &'static Pool) -> Result<(), &'static str> {
        Ok(())
    }

    unsafe fn new_processor(
        &'static self,
        role: Role,
        root: MachineFrame,
        pool: &'static Pool,
    ) -> Result<Box<dyn Processor>, Error> {
        let (control_block, script) = ((pool, pool.allocate()?), Script::default());
        self.new_scripts.lock().unwrap().push(script.clone());
        let (cpu, general) = (None, [0; 16]);
        Ok(Box::new(FakeProcessor {
            vendor: self,
            role,
            root,
            control_block,
            script,
            cpu,
            general,
        }))
    }
}

struct FakeProcessor {
    vendor: &'static FakeVendor,
    role: Role,
    root: MachineFrame,
    /// Unused, but it can fail to be allocated or be leaked, like a real one.
    control_block: (&'static Pool, MachineFrame),
    script: Script,
    cpu: Option<CpuId>,
    general: [u64; 16],
}

impl Drop for FakeProcessor {
    fn drop(&mut self) {
        // SAFETY: it came from `allocate`, and nothing refers to it.
        unsafe { self.control_block.0.deallocate(self.control_block.1) }
    }
}

impl FakeProcessor {
    fn cpu(&self) -> usize {
        self.cpu.expect("the vCPU is loaded").0
    }

    /// A fault drops the TLB entry that caused it, as on real CPUs.
    fn translate(&self, address: u64, write: bool) -> Result<u64, Exit> {
        let (mut tlb, fault) =
            (self.vendor.tlbs[self.cpu()].lock().unwrap(), Exit::NestedFault { address });
        let key = (self.role.tlb_tag(), address >> 12);
        let walked = || walk(self.vendor.ram, self.root, address).map(|(to, e)| (to, e & 2 != 0));
        let (page, writable) = tlb.remove(&key).or_else(walked).ok_or(fault)?;
        if write && !writable {
            return Err(fault);
        }
        tlb.insert(key, (page, writable));
        Ok(page + address % 4096)
    }

    fn store(&self, address: u64, value: u64) -> Result<(), Exit> {
        self.translate(address, true).map(|at| word(self.vendor.ram, at).store(value, SeqCst))
    }

    fn stay_busy(&self, counter: Option<u64>) -> Result<(), Exit> {
        let (mut count, mut kicked_at, mut outcome) = (0, None, Ok(()));
        wait_for("a kick", || {
            count += 1;
            outcome = counter.map_or(Ok(()), |address| self.store(address, count));
            self.script.state().busy = true;
            let kicked = self.vendor.host.kicked[self.cpu()].load(SeqCst);
            let late =
                kicked && kicked_at.get_or_insert_with(Instant::now).elapsed() > KICK_LATENCY;
            late || outcome.is_err()
        });
        self.script.state().busy = false;
        outcome
    }

    fn execute(&mut self) -> Result<(), Exit> {
        let instruction = *self.script.state().program.front().ok_or(Exit::HostInterrupt)?;
        self.script.state().unfinished = true;
        match instruction {
            Instruction::Load(address) => {
                let at = self.translate(address, false)?;
                let in_ram = at < super::fake_ram::RAM_BYTES;
                let value = if in_ram { word(self.vendor.ram, at).load(SeqCst) } else { !0 };
                self.script.state().loaded = Some((at, value));
            }
            Instruction::Store(address, value) => self.store(address, value)?,
            Instruction::Busy(counter) => self.stay_busy(counter)?,
            Instruction::Trap(exit, general) => {
                self.general = general;
                return Err(exit);
            }
            Instruction::CutDeliveryShort(_) => panic!("no event was being delivered"),
        }
        self.end_instruction();
        Ok(())
    }

    fn end_instruction(&mut self) {
        let state = &mut *self.script.state();
        state.program.pop_front();
        (state.unfinished, state.general) = (false, self.general);
    }

    fn deliver(&mut self, event: Event) -> Result<(), Exit> {
        let state = &mut *self.script.state();
        if matches!(event, Event::Exception { .. }) && core::mem::take(&mut state.unfinished) {
            state.program.pop_front();
        }
        if let Some(&Instruction::CutDeliveryShort(exit)) = state.program.front() {
            state.program.pop_front();
            return Err(exit);
        }
        state.events.push(event);
        Ok(())
    }
}

impl Processor for FakeProcessor {
    fn load(&mut self, cpu: CpuId) {
        assert_eq!(self.cpu.replace(cpu), None, "the vCPU is loaded already");
    }

    fn unload(&mut self) {
        self.cpu.take().expect("the vCPU is loaded");
    }

    fn reset(&mut self, start: StartMode) {
        let state = &mut *self.script.state();
        (state.started_in, state.code_bits) = (Some(start), 64);
    }

    unsafe fn switch_table(&mut self, root: MachineFrame, exits_to_wait: bool) {
        (self.root, self.script.state().exits_to_wait) = (root, exits_to_wait);
    }

    fn run(&mut self, entry: Entry) -> (Exit, Option<Event>) {
        if entry.flush_tlb {
            self.vendor.tlbs[self.cpu()]
                .lock()
                .unwrap()
                .retain(|key, _| key.0 != self.role.tlb_tag());
        }
        if self.role == Role::Dom0 {
            self.vendor.host.kicked[self.cpu()].store(false, SeqCst);
        }
        let mut state = self.script.state();
        (state.last_entry, state.general) = (entry, self.general);
        state.in_interrupt_shadow = false;
        state.ran_with = Some((self.cpu(), self.role, self.root));
        state.flushes += u64::from(entry.flush_tlb);
        drop(state);

        let outcome = match entry.event.map(|event| self.deliver(event)) {
            Some(Err(exit)) => (exit, entry.event),
            _ => loop {
                if let Err(exit) = self.execute() {
                    break (exit, None);
                }
            },
        };
        self.script.state().exits += 1;
        outcome
    }

    fn general(&mut self) -> &mut [u64; 16] {
        &mut self.general
    }

    fn registers(&self) -> Registers {
        let State { ring, code_bits, rflags, .. } = *self.script.state();
        Registers {
            general: self.general,
            rip: RIP,
            rflags,
            ring,
            code_bits,
            ..Registers::default()
        }
    }

    fn jump(&mut self, rip: u64, _rflags: u64) {
        self.script.state().jumped_to = rip;
        self.end_instruction();
    }

    fn instruction_end(&self) -> u64 {
        RIP + 2
    }

    fn note_single_step(&mut self) {}

    fn interrupts_enabled(&self) -> bool {
        self.script.state().interrupts_enabled
    }

    fn in_interrupt_shadow(&self) -> bool {
        self.script.state().in_interrupt_shadow
    }

    fn nmis_blocked(&self) -> bool {
        false
    }

    fn task_priority(&self) -> u8 {
        self.script.state().last_entry.task_priority
    }
}
