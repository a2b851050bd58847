//! What the hypervisor needs from a CPU, in terms that fit AMD-V and VT-x alike.

use crate::frames::Pool;
use crate::nested_table::{LeafBits, PageSize};
use crate::{CpuId, MachineFrame};
use alloc::boxed::Box;
use core::arch::x86_64::CpuidResult;
use core::ops::Range;
use guest_abi::Error;
use guest_abi::vcpu::Registers;

/// The parts of a physical CPU that are the same on both vendors.
pub trait Host: Sync {
    /// Zeroes if the CPU does not have the leaf.
    fn cpuid(&self, leaf: u32, subleaf: u32) -> CpuidResult;

    fn tsc(&self) -> u64;

    /// `None` if the CPU has no generator of random numbers, or that has run dry.
    fn random(&self) -> Option<u64> {
        None
    }

    /// `None` if the CPU raises #GP.
    fn read_msr(&self, msr: u32) -> Option<u64>;

    /// `None` if the CPU raises #GP.
    ///
    /// # Safety
    ///
    /// The value must not harm the hypervisor. dom0 is trusted not to ask for one that does.
    unsafe fn write_msr(&self, msr: u32, value: u64) -> Option<()>;

    /// Sets XCR0 for the loaded vCPU. `None` if the CPU raises #GP.
    fn set_xcr0(&self, value: u64) -> Option<()>;

    /// Sends `vector` to another CPU, which then leaves the guest that it runs.
    fn kick(&self, cpu: CpuId, vector: u8);
}

/// One vendor's hardware virtualization.
pub trait Vendor: Sync {
    fn name(&self) -> &'static str;

    /// `guest_abi::control::VENDOR_*`.
    fn abi_number(&self) -> u32;

    /// `guest_abi::CPUID_FLAG_*`.
    fn cpuid_flags(&self) -> u32;

    /// Takes out of a CPUID leaf what no domain can use under this vendor's controls.
    fn hide_features(&self, leaf: u32, subleaf: u32, result: &mut CpuidResult);

    /// The leaf bits for a guest's RAM.
    fn guest_leaf_bits(&self) -> LeafBits;

    /// The largest page with which a guest's RAM may be mapped.
    fn guest_page_size(&self) -> PageSize;

    /// The leaf bits for dom0's view of these machine addresses, or `None` if they cannot
    /// be one page.
    fn dom0_leaf_bits(&self, addresses: Range<u64>) -> Option<LeafBits>;

    /// Turns virtualization on, on the calling CPU, or says why it cannot be done.
    fn enable(&self, cpu: CpuId, pool: &'static Pool) -> Result<(), &'static str>;

    /// Makes a vCPU whose memory is the nested table at `root`.
    ///
    /// # Safety
    ///
    /// The table must outlive the vCPU's last run, and map none of the hypervisor's own memory.
    unsafe fn new_processor(
        &'static self,
        role: Role,
        root: MachineFrame,
        pool: &'static Pool,
    ) -> Result<Box<dyn Processor>, Error>;
}

/// How much of the machine a vCPU may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Interrupts, ports and MSRs reach the hardware without an exit.
    Dom0,
    Guest,
}

impl Role {
    /// The ASID or VPID. Tag 0 is the hypervisor's. Guests share one, and flush it whenever a
    /// CPU goes from one guest vCPU to another.
    pub fn tlb_tag(self) -> u16 {
        match self {
            Role::Dom0 => 1,
            Role::Guest => 2,
        }
    }
}

/// The hardware's state of one vCPU. Every method but `load` needs it loaded on the calling CPU.
pub trait Processor: Send {
    /// Puts this vCPU's FPU, debug and syscall state into the CPU, in place of an unloaded one's.
    fn load(&mut self, cpu: CpuId);

    /// Saves that state. The vCPU may next be loaded on any CPU.
    fn unload(&mut self);

    fn reset(&mut self, start: StartMode);

    /// Gives one of dom0's vCPUs the nested table at `root`. Its next entry must flush the TLB.
    ///
    /// With `exits_to_wait`, it exits at each instruction by which a CPU can be parked: `hlt`,
    /// `pause`, `mwait` (as [`Exit::Handled`]) and port I/O, which enters ACPI's sleep states.
    /// A processor that runs only guests need not implement this.
    ///
    /// # Safety
    ///
    /// As for [`Vendor::new_processor`].
    unsafe fn switch_table(&mut self, _root: MachineFrame, _exits_to_wait: bool) {
        panic!("this processor cannot switch tables, and so cannot run dom0");
    }

    /// Runs the vCPU until it exits. Also returns the event whose delivery the exit cut short.
    fn run(&mut self, entry: Entry) -> (Exit, Option<Event>);

    /// The general registers, in encoding order.
    fn general(&mut self) -> &mut [u64; 16];

    fn registers(&self) -> Registers;

    /// Goes on at `rip`, as after an instruction that left these flags.
    fn jump(&mut self, rip: u64, rflags: u64);

    /// RIP plus the length of the instruction that caused the last exit.
    fn instruction_end(&self) -> u64;

    /// Has DR6 say that a single step is the cause of the next #DB.
    fn note_single_step(&mut self);

    fn interrupts_enabled(&self) -> bool;

    /// The last instruction was `sti` or a load of SS, and holds off events for one more.
    fn in_interrupt_shadow(&self) -> bool;

    fn nmis_blocked(&self) -> bool;

    /// CR8, as the last run left it.
    fn task_priority(&self) -> u8;
}

/// The state in which a vCPU begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartMode {
    /// Real mode at the start of this page, as after SIPI.
    Real { page: u8 },
    /// Flat 32-bit protected mode, without paging.
    Protected { eip: u32, eax: u32, ebx: u32, esi: u32 },
    /// 64-bit mode.
    Long { rip: u64, cr3: u64 },
}

/// What to do on the way into a vCPU.
#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    /// Drop what this CPU's TLB holds for vCPUs of this role.
    pub flush_tlb: bool,
    pub event: Option<Event>,
    /// Exit as soon as the vCPU can take an interrupt.
    pub interrupt_window: bool,
    /// Exit as soon as the vCPU can take an NMI.
    pub nmi_window: bool,
    /// The vCPU has siblings to wait for, so an exit when it spins is worth its cost.
    pub watch_spinning: bool,
    /// A guest's CR8.
    pub task_priority: u8,
}

/// Something delivered through a vCPU's interrupt table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Interrupt(u8),
    Nmi,
    Exception { vector: u8, error_code: Option<u32> },
}

impl Event {
    pub const DEBUG: Self = Self::Exception { vector: 1, error_code: None };
    pub const INVALID_OPCODE: Self = Self::Exception { vector: 6, error_code: None };
    pub const DOUBLE_FAULT: Self = Self::Exception { vector: 8, error_code: Some(0) };
    pub const GENERAL_PROTECTION: Self = Self::Exception { vector: 13, error_code: Some(0) };
    pub const ALIGNMENT_CHECK: Self = Self::Exception { vector: 17, error_code: Some(0) };
    pub const MACHINE_CHECK: Self = Self::Exception { vector: 18, error_code: None };
}

/// Why a vCPU stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// Nothing is left to do: a window opened, or the vendor's module dealt with it.
    Handled,
    /// The vendor's module has carried the instruction out, but for moving on to the next.
    Emulated,
    /// The vCPU executes `int1`, whose #DB comes after it.
    Int1,
    /// It executes `pause`, as in a loop that waits for another vCPU.
    Spinning,
    /// The machine has an interrupt or NMI for dom0.
    HostInterrupt,
    /// The CPU found a hardware error while it ran a guest.
    MachineCheck,
    /// The vCPU must take this exception, or this NMI of the machine's.
    Exception(Event),
    Hypercall,
    Cpuid,
    ReadMsr,
    WriteMsr,
    SetXcr,
    Halt,
    Port {
        port: u16,
        size: u8,
        write: bool,
        string: bool,
    },
    /// The nested table has no mapping, or no right to write, for this address.
    NestedFault {
        address: u64,
    },
    TripleFault,
    /// The CPU refused the vCPU's state, or exited in a way that cannot be resumed.
    Broken {
        code: u64,
    },
}

/// Indices into [`Processor::general`].
pub mod register {
    pub const RAX: usize = 0;
    pub const RCX: usize = 1;
    pub const RDX: usize = 2;
    pub const RBX: usize = 3;
    pub const RSP: usize = 4;
    pub const RSI: usize = 6;
    pub const RDI: usize = 7;
}
