//! A caller of `holdfast-kernel`.

use std::alloc::GlobalAlloc;
use std::arch::x86_64::CpuidResult;
use std::fmt;
use std::fmt::{Arguments, Debug};
use std::ops::Range;

use guest_abi::Error;
use guest_abi::vcpu::Registers;
use holdfast_kernel::dom0::{Dom0, Layout};
use holdfast_kernel::frames::{Owner, Pool};
use holdfast_kernel::hardware::exceptions::install;
use holdfast_kernel::hardware::heap::Heap;
use holdfast_kernel::hardware::serial::{fatal, start_log};
use holdfast_kernel::hardware::{ThisCpu, apic, detect_vendor, halt, heap, reset};
use holdfast_kernel::hypervisor::{Hypervisor, Machine};
use holdfast_kernel::log_ring::LogRing;
use holdfast_kernel::memory_types::{MemoryType, MemoryTypes};
use holdfast_kernel::nested_table::{LeafBits, Mapping, NestedTable, PageSize};
use holdfast_kernel::ram::{Ram, Span};
use holdfast_kernel::ranges::RangeSet;
use holdfast_kernel::vendor::{
    Entry, Event, Exit, Host, Processor, Role, StartMode, Vendor, register,
};
use holdfast_kernel::{CpuId, DomainId, MAX_CPUS, dom0, frames, hardware, log_ring, nested_table};
use log::LevelFilter;
use spin::Mutex;
use vm_journal::{GuestFrame, MachineFrame};

fn layout() {
    literal!(Layout { ram: RangeSet, hidden: RangeSet, window: Range<u64> });
    implements!(Layout: Send, Sync);
}

fn dom0() {
    implements!(Dom0: Send, Sync);
    let _: unsafe fn(Machine, Layout) -> Result<Dom0, Error> = Dom0::new;
}

fn owner() {
    variants!(Owner { Free, Hypervisor, Dom0, Guest(DomainId), Journal(DomainId) });
    implements!(Owner: Send, Sync, Copy, Debug, Eq);
}

fn pool() {
    implements!(Pool: Send, Sync);
    let _: unsafe fn(Ram, &RangeSet, &Range<u64>) -> Pool = Pool::new;
    let _: fn(&Pool) -> Ram = Pool::ram;
    let _: fn(&Pool) -> u64 = Pool::total_frames;
    let _: fn(&Pool) -> u64 = Pool::available_frames;
    let _: fn(&Pool, u64) -> Result<(), Error> = Pool::promise;
    let _: fn(&Pool, u64) = Pool::withdraw;
    let _: fn(&Pool, Owner) -> MachineFrame = Pool::take;
    let _: fn(&Pool, Owner) -> Option<MachineFrame> = Pool::take_large;
    let _: fn(&Pool, MachineFrame, Owner) = Pool::give_back;
    let _: fn(&Pool, MachineFrame, Owner, Owner) = Pool::transfer;
    let _: fn(&Pool, MachineFrame, Owner) -> Span<'_> = Pool::content;
    let _: fn(&Pool) -> Result<MachineFrame, Error> = Pool::allocate;
    let _: fn(&Pool, u64) -> Option<MachineFrame> = Pool::allocate_run;
    let _: unsafe fn(&Pool, MachineFrame) = Pool::deallocate;
}

fn heap() {
    implements!(Heap: Send, Sync);
    let _: unsafe fn(&Heap, Range<u64>) = Heap::start;
    let _: fn(&Heap, &'static Pool) = Heap::use_pool;
    let _: fn(&Heap) -> u64 = Heap::used_bytes;
    implements!(&Heap: GlobalAlloc);
}

fn this_cpu() {
    let _ = ThisCpu;
    implements!(ThisCpu: Send, Sync, Host);
}

fn machine() {
    literal!(Machine { host: &'static dyn Host, vendor: &'static dyn Vendor, pool: &'static Pool });
    implements!(Machine: Send, Sync, Copy);
}

fn hypervisor() {
    implements!(Hypervisor: Send, Sync);
    let _: fn(&Hypervisor, CpuId, StartMode) -> Result<(), &'static str> = Hypervisor::run_dom0;
    let _: fn(Machine, Dom0) -> Hypervisor = Hypervisor::new;
}

fn log_ring() {
    implements!(LogRing: Send, Sync, fmt::Write);
    let _: fn(&LogRing, u64, &mut [u8]) -> (u64, usize) = LogRing::read;
}

fn memory_type() {
    let _: fn(u8) -> MemoryType = MemoryType;
    implements!(MemoryType: Send, Sync, Copy, Debug, Eq);
}

fn memory_types() {
    implements!(MemoryTypes: Send, Sync);
    let _: fn(&dyn Host) -> MemoryTypes = MemoryTypes::read;
    let _: fn(&MemoryTypes, Range<u64>) -> Option<MemoryType> = MemoryTypes::of_page;
}

fn page_size() {
    variants!(PageSize { Small, Large, Huge });
    implements!(PageSize: Send, Sync, Copy, Debug, Eq);
    const fn frames(it: PageSize) -> u64 {
        PageSize::frames(it)
    }
}

fn leaf_bits() {
    let _: fn(u64) -> LeafBits = LeafBits;
    implements!(LeafBits: Send, Sync, Copy, Debug, Eq);
}

fn mapping() {
    literal!(Mapping { frame: MachineFrame, writable: bool });
    implements!(Mapping: Send, Sync, Copy, Debug, Eq);
}

fn nested_table() {
    implements!(NestedTable: Send, Sync);
    let _: fn(&'static Pool) -> Result<NestedTable, Error> = NestedTable::new;
    let _: fn(&NestedTable) -> MachineFrame = NestedTable::root;
    let _: fn(&NestedTable, GuestFrame) -> Option<Mapping> = NestedTable::translate;
    let _: fn(&mut NestedTable, GuestFrame, MachineFrame, PageSize, LeafBits) -> Result<(), Error> =
        NestedTable::map;
    let _: fn(&mut NestedTable, GuestFrame) -> Result<(), Error> = NestedTable::split;
    let _: fn(&mut NestedTable, GuestFrame, bool) -> MachineFrame = NestedTable::set_writable;
    let _: fn(&mut NestedTable, GuestFrame, MachineFrame) = NestedTable::remap;
    let _: fn(&mut NestedTable, GuestFrame) -> Option<(MachineFrame, u64)> = NestedTable::unmap;
}

fn ram() {
    implements!(Ram: Send, Sync, Copy);
    const unsafe fn new(base: usize) -> Ram {
        // SAFETY: Nothing calls this.
        unsafe { Ram::new(base) }
    }
    let _: fn(Ram, u64) -> *mut u8 = Ram::pointer;
    let _: fn(Ram, *const u8) -> u64 = Ram::address_of;
    unsafe fn span<'a>(it: Ram, range: Range<u64>) -> Span<'a> {
        // SAFETY: Nothing calls this.
        unsafe { Ram::span(it, range) }
    }
}

fn span<'a>() {
    implements!(Span<'a>: Copy);
    let _: fn(Span<'a>) -> usize = Span::size;
    let _: fn(Span<'a>, usize, usize) -> Span<'a> = Span::part;
    let _: fn(Span<'a>, &mut [u8]) = Span::read;
    let _: fn(Span<'a>, &[u8]) = Span::write;
    let _: fn(Span<'a>, Span<'_>, bool) = Span::exchange_with;
    let _: fn(Span<'a>, Span<'_>) = Span::copy_from;
    let _: fn(Span<'a>) = Span::zero;
}

fn range_set() {
    implements!(RangeSet: Send, Sync, Clone, Debug, Default, Eq, FromIterator<Range<u64>>);
    fn iter(it: &RangeSet) -> impl DoubleEndedIterator<Item = Range<u64>> + '_ {
        RangeSet::iter(it)
    }
    let _: fn(&RangeSet) -> u64 = RangeSet::bytes;
    let _: fn(&RangeSet) -> Range<u64> = RangeSet::hull;
    let _: fn(&RangeSet, &Range<u64>) -> bool = RangeSet::contains;
    let _: fn(&RangeSet, &Range<u64>) -> bool = RangeSet::overlaps;
    let _: fn(&mut RangeSet, Range<u64>) = RangeSet::insert;
    let _: fn(&mut RangeSet, Range<u64>) = RangeSet::remove;
    let _: fn(&mut RangeSet, u64, u64, u64) -> Option<Range<u64>> = RangeSet::take_highest;
    let _: fn(&mut RangeSet, u64) -> RangeSet = RangeSet::take_lowest;
}

struct OwnHost;

impl Host for OwnHost {
    fn cpuid(&self, _: u32, _: u32) -> CpuidResult {
        unreachable!()
    }
    fn tsc(&self) -> u64 {
        unreachable!()
    }
    fn read_msr(&self, _: u32) -> Option<u64> {
        unreachable!()
    }
    unsafe fn write_msr(&self, _: u32, _: u64) -> Option<()> {
        unreachable!()
    }
    fn set_xcr0(&self, _: u64) -> Option<()> {
        unreachable!()
    }
    fn kick(&self, _: CpuId, _: u8) {
        unreachable!()
    }
}

fn host() {
    let _: fn(&OwnHost) -> Option<u64> = <OwnHost as Host>::random;
    let _: &dyn Host = &OwnHost;
}

struct OwnVendor;

impl Vendor for OwnVendor {
    fn name(&self) -> &'static str {
        unreachable!()
    }
    fn abi_number(&self) -> u32 {
        unreachable!()
    }
    fn cpuid_flags(&self) -> u32 {
        unreachable!()
    }
    fn hide_features(&self, _: u32, _: u32, _: &mut CpuidResult) {
        unreachable!()
    }
    fn guest_leaf_bits(&self) -> LeafBits {
        unreachable!()
    }
    fn guest_page_size(&self) -> PageSize {
        unreachable!()
    }
    fn dom0_leaf_bits(&self, _: Range<u64>) -> Option<LeafBits> {
        unreachable!()
    }
    fn enable(&self, _: CpuId, _: &'static Pool) -> Result<(), &'static str> {
        unreachable!()
    }
    unsafe fn new_processor(
        &'static self,
        _: Role,
        _: MachineFrame,
        _: &'static Pool,
    ) -> Result<Box<dyn Processor>, Error> {
        unreachable!()
    }
}

fn vendor() {
    let _: &dyn Vendor = &OwnVendor;
}

fn role() {
    variants!(Role { Dom0, Guest });
    implements!(Role: Send, Sync, Copy, Debug, Eq);
    let _: fn(Role) -> u16 = Role::tlb_tag;
}

struct OwnProcessor;

impl Processor for OwnProcessor {
    fn load(&mut self, _: CpuId) {
        unreachable!()
    }
    fn unload(&mut self) {
        unreachable!()
    }
    fn reset(&mut self, _: StartMode) {
        unreachable!()
    }
    fn run(&mut self, _: Entry) -> (Exit, Option<Event>) {
        unreachable!()
    }
    fn general(&mut self) -> &mut [u64; 16] {
        unreachable!()
    }
    fn registers(&self) -> Registers {
        unreachable!()
    }
    fn jump(&mut self, _: u64, _: u64) {
        unreachable!()
    }
    fn instruction_end(&self) -> u64 {
        unreachable!()
    }
    fn note_single_step(&mut self) {
        unreachable!()
    }
    fn interrupts_enabled(&self) -> bool {
        unreachable!()
    }
    fn in_interrupt_shadow(&self) -> bool {
        unreachable!()
    }
    fn nmis_blocked(&self) -> bool {
        unreachable!()
    }
    fn task_priority(&self) -> u8 {
        unreachable!()
    }
}

fn processor() {
    let _: &dyn Processor = &OwnProcessor;
}

fn start_mode() {
    variants!(StartMode {
        Real { page: u8 }, Protected { eip: u32, eax: u32, ebx: u32, esi: u32 },
        Long { rip: u64, cr3: u64 },
    });
    implements!(StartMode: Send, Sync, Copy, Debug, Eq);
}

fn entry() {
    literal!(Entry {
        flush_tlb: bool, event: Option<Event>, interrupt_window: bool, nmi_window: bool,
        watch_spinning: bool, task_priority: u8,
    });
    implements!(Entry: Send, Sync, Copy, Debug, Default);
}

fn event() {
    variants!(Event { Interrupt(u8), Nmi, Exception { vector: u8, error_code: Option<u32> } });
    implements!(Event: Send, Sync, Copy, Debug, Eq);
}

fn exit() {
    variants!(Exit {
        Handled, Emulated, Int1, Spinning, HostInterrupt, MachineCheck, Exception(Event), Hypercall,
        Cpuid, ReadMsr, WriteMsr, SetXcr, Halt,
        Port { port: u16, size: u8, write: bool, string: bool }, NestedFault { address: u64 },
        TripleFault, Broken { code: u64 },
    });
    implements!(Exit: Send, Sync, Copy, Debug, Eq);
}

fn cpu_id() {
    let _: fn(usize) -> CpuId = CpuId;
    implements!(CpuId: Send, Sync, Copy, Debug, Eq);
}

fn domain_id() {
    let _: fn(u32) -> DomainId = DomainId;
    implements!(DomainId: Send, Sync, Copy, Debug, Ord);
}

fn free_items() {
    let _: fn() -> u32 = apic::own_id;
    let _: fn(CpuId) = apic::register;
    let _: fn(u32) -> bool = apic::can_reach;
    let _: unsafe fn(u32) = apic::send_init;
    let _: unsafe fn(u32, u8) = apic::send_startup;
    let _: fn() = install;
    let _: Ram = hardware::RAM;
    let _: &Heap = &heap::HEAP;
    let _: unsafe fn(Option<u16>, LevelFilter) = start_log;
    let _: fn(Arguments<'_>) -> ! = fatal;
    let _: fn() -> Result<&'static dyn Vendor, &'static str> = detect_vendor;
    let _: fn() -> ! = halt;
    let _: fn() -> ! = reset;
    let _: &Mutex<LogRing> = &log_ring::LOG;
    let _: fn(holdfast_kernel::GuestFrame) -> GuestFrame = |it| it;
    let _: fn(holdfast_kernel::MachineFrame) -> MachineFrame = |it| it;
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(dom0::WINDOW_BYTES, 0x100_0000_u64);
    assert_eq!(frames::LARGE_FRAMES, 512u64);
    assert_eq!(hardware::DIRECT_MAP, 0xffff_8000_0000_0000_usize);
    assert_eq!(hardware::CODE_SELECTOR, 8u16);
    assert_eq!(hardware::DATA_SELECTOR, 16u16);
    assert_eq!(MemoryType::UNCACHEABLE, MemoryType(0));
    assert_eq!(MemoryType::WRITE_THROUGH, MemoryType(4));
    assert_eq!(MemoryType::WRITE_BACK, MemoryType(6));
    assert_eq!(nested_table::MAPPABLE_FRAMES, 0x10_0000_0000_u64);
    assert_eq!(PageSize::Small as i64, 0);
    assert_eq!(PageSize::Large as i64, 1);
    assert_eq!(PageSize::Huge as i64, 2);
    assert_eq!(register::RAX, 0usize);
    assert_eq!(register::RCX, 1usize);
    assert_eq!(register::RDX, 2usize);
    assert_eq!(register::RBX, 3usize);
    assert_eq!(register::RSP, 4usize);
    assert_eq!(register::RSI, 6usize);
    assert_eq!(register::RDI, 7usize);
    assert_eq!(Event::DEBUG, Event::Exception { vector: 1, error_code: None });
    assert_eq!(Event::INVALID_OPCODE, Event::Exception { vector: 6, error_code: None });
    assert_eq!(Event::DOUBLE_FAULT, Event::Exception { vector: 8, error_code: Some(0) });
    assert_eq!(Event::GENERAL_PROTECTION, Event::Exception { vector: 13, error_code: Some(0) });
    assert_eq!(Event::ALIGNMENT_CHECK, Event::Exception { vector: 17, error_code: Some(0) });
    assert_eq!(Event::MACHINE_CHECK, Event::Exception { vector: 18, error_code: None });
    assert_eq!(MAX_CPUS, 256usize);
}
