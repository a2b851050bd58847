//! The virtual machine control block: AMD APM, volume 2, appendices B and C.

use crate::hardware::start_state;
use core::mem::offset_of;
use zerocopy::FromBytes;

#[derive(FromBytes)]
#[repr(C)]
pub struct Vmcb {
    intercept_registers: [u32; 2],
    pub intercept_exceptions: u32,
    /// Bit `n` intercepts exit code `0x60 + n`.
    pub intercepts: [u32; 3],
    reserved_018: [u8; 0x26],
    /// How many `pause` instructions pass before one is intercepted, if the CPU can count them.
    pub pause_filter: u16,
    pub io_bitmap: u64,
    pub msr_bitmap: u64,
    tsc_offset: u64,
    pub asid: u32,
    pub tlb_control: u32,
    pub interrupt_control: u64,
    pub interrupt_state: u64,
    pub exit_code: u64,
    pub exit_info_1: u64,
    pub exit_info_2: u64,
    pub exit_event: u64,
    pub nested_control: u64,
    reserved_098: [u8; 0x10],
    pub inject_event: u64,
    pub nested_cr3: u64,
    reserved_0b8: [u8; 0x10],
    pub next_rip: u64,
    reserved_0d0: [u8; 0x330],

    pub es: Segment,
    pub cs: Segment,
    pub ss: Segment,
    pub ds: Segment,
    pub fs: Segment,
    pub gs: Segment,
    pub gdtr: Segment,
    pub ldtr: Segment,
    pub idtr: Segment,
    pub tr: Segment,
    reserved_4a0: [u8; 0x2b],
    pub cpl: u8,
    reserved_4cc: u32,
    pub efer: u64,
    reserved_4d8: [u8; 0x70],
    pub cr4: u64,
    pub cr3: u64,
    pub cr0: u64,
    pub dr7: u64,
    pub dr6: u64,
    pub rflags: u64,
    pub rip: u64,
    reserved_580: [u8; 0x58],
    pub rsp: u64,
    reserved_5e0: [u8; 0x18],
    pub rax: u64,
    /// The syscall and sysenter MSRs, for VMLOAD and VMSAVE.
    system_call: [u64; 8],
    cr2: u64,
    reserved_648: [u8; 0x20],
    pub pat: u64,
}

const _: () = {
    assert!(offset_of!(Vmcb, io_bitmap) == 0x40 && offset_of!(Vmcb, exit_code) == 0x70);
    assert!(offset_of!(Vmcb, inject_event) == 0xa8 && offset_of!(Vmcb, next_rip) == 0xc8);
    assert!(offset_of!(Vmcb, es) == 0x400 && offset_of!(Vmcb, cpl) == 0x4cb);
    assert!(offset_of!(Vmcb, cr4) == 0x548 && offset_of!(Vmcb, rsp) == 0x5d8);
    assert!(offset_of!(Vmcb, rax) == 0x5f8 && offset_of!(Vmcb, pat) == 0x668);
};

impl Vmcb {
    pub fn set_intercept(&mut self, code: u64, on: bool) {
        let index = code - exit::INTR;
        let (word, bit) = (&mut self.intercepts[index as usize / 32], 1 << (index % 32));
        *word = if on { *word | bit } else { *word & !bit };
    }
}

#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct Segment {
    selector: u16,
    /// A descriptor's twelve attribute bits, without the gap for the limit.
    attributes: u16,
    limit: u32,
    pub base: u64,
}

impl Segment {
    pub fn rights(&self) -> u16 {
        (self.attributes & 0xff) | ((self.attributes & 0xf00) << 4)
    }
}

impl From<start_state::Segment> for Segment {
    fn from(start_state::Segment { selector, base, limit, rights }: start_state::Segment) -> Self {
        Self { selector, attributes: (rights & 0xff) | ((rights >> 4) & 0xf00), limit, base }
    }
}

pub const TLB_FLUSH_ALL: u32 = 1;
pub const TLB_FLUSH_THIS_ASID: u32 = 3;

/// In `interrupt_control`.
pub const VIRTUAL_TASK_PRIORITY: u64 = 0xf;
/// The CPU clears this when it delivers the virtual interrupt, whose vector is in the upper half.
pub const VIRTUAL_PENDING: u64 = 1 << 8;
/// A virtual interrupt of the highest priority that ignores the task priority.
pub const VIRTUAL_INTERRUPT: u64 = VIRTUAL_PENDING | (0xf << 16) | (1 << 20);
/// The guest's RFLAGS.IF and CR8 do not hold the machine's interrupts off.
pub const VIRTUAL_MASKING: u64 = 1 << 24;

pub const INTERRUPT_SHADOW: u64 = 1;
pub const NESTED_PAGING: u64 = 1;

pub mod exit {
    pub const DEBUG_EXCEPTION: u64 = 0x41;
    pub const ALIGNMENT_CHECK: u64 = 0x51;
    pub const MACHINE_CHECK: u64 = 0x52;
    pub const FIRST_EXCEPTION: u64 = 0x40;
    pub const INTR: u64 = 0x60;
    pub const NMI: u64 = 0x61;
    pub const INIT: u64 = 0x63;
    pub const VINTR: u64 = 0x64;
    pub const RDPMC: u64 = 0x6f;
    pub const CPUID: u64 = 0x72;
    pub const IRET: u64 = 0x74;
    pub const INVD: u64 = 0x76;
    pub const PAUSE: u64 = 0x77;
    pub const HLT: u64 = 0x78;
    pub const INVLPGA: u64 = 0x7a;
    pub const IOIO: u64 = 0x7b;
    pub const MSR: u64 = 0x7c;
    pub const SHUTDOWN: u64 = 0x7f;
    pub const VMRUN: u64 = 0x80;
    pub const VMMCALL: u64 = 0x81;
    pub const VMLOAD: u64 = 0x82;
    pub const VMSAVE: u64 = 0x83;
    pub const STGI: u64 = 0x84;
    pub const CLGI: u64 = 0x85;
    pub const SKINIT: u64 = 0x86;
    pub const WBINVD: u64 = 0x89;
    pub const MONITOR: u64 = 0x8a;
    pub const MWAIT: u64 = 0x8b;
    pub const XSETBV: u64 = 0x8d;
    pub const RDPRU: u64 = 0x8e;
    pub const NESTED_FAULT: u64 = 0x400;
}
