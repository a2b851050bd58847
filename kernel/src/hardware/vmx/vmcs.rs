//! The VMX instructions, and the VMCS fields that are used: Intel SDM, volume 3, appendices B and C.

use core::arch::asm;

/// A field of the current VMCS, other than the host's state.
#[derive(Clone, Copy, Debug)]
pub struct Field(u64);

/// A field that every exit loads into the hypervisor's own registers.
#[derive(Clone, Copy)]
pub struct HostField(u64);

/// Bits 10 and 11 of an encoding say which part of the VMCS the field is in.
const fn is_host_state(encoding: u64) -> bool {
    (encoding >> 10) & 3 == 3
}

const fn field(encoding: u64) -> Field {
    assert!(!is_host_state(encoding));
    Field(encoding)
}

const fn host_field(encoding: u64) -> HostField {
    assert!(is_host_state(encoding));
    HostField(encoding)
}

pub const VPID: Field = field(0x0000);
pub const MSR_BITMAP: Field = field(0x2004);
pub const EPT_POINTER: Field = field(0x201a);
pub const XSS_EXITING: Field = field(0x202c);
pub const PIN_CONTROLS: Field = field(0x4000);
pub const PRIMARY_CONTROLS: Field = field(0x4002);
pub const EXCEPTION_EXITS: Field = field(0x4004);
pub const EXIT_CONTROLS: Field = field(0x400c);
pub const ENTRY_CONTROLS: Field = field(0x4012);
pub const ENTRY_EVENT: Field = field(0x4016);
pub const ENTRY_ERROR_CODE: Field = field(0x4018);
pub const SECONDARY_CONTROLS: Field = field(0x401e);
pub const PAUSE_LOOP_GAP: Field = field(0x4020);
pub const PAUSE_LOOP_WINDOW: Field = field(0x4022);
pub const NOTIFY_WINDOW: Field = field(0x4024);
pub const CR0_MASK: Field = field(0x6000);
pub const CR4_MASK: Field = field(0x6002);
pub const CR0_SHADOW: Field = field(0x6004);
pub const CR4_SHADOW: Field = field(0x6006);

/// The manual promises nothing of a field that was never written, so these are set to zero: the
/// page-fault mask and match, the CR3 target count, the three MSR list counts, and the vCPU's
/// SYSENTER registers.
pub const ZEROED: [Field; 9] = [
    field(0x4006),
    field(0x4008),
    field(0x400a),
    field(0x400e),
    field(0x4010),
    field(0x4014),
    field(0x482a),
    field(0x6824),
    field(0x6826),
];

pub const FAULT_ADDRESS: Field = field(0x2400);
pub const INSTRUCTION_ERROR: Field = field(0x4400);
pub const EXIT_REASON: Field = field(0x4402);
pub const EXIT_EVENT: Field = field(0x4404);
pub const INTERRUPTED_EVENT: Field = field(0x4408);
pub const INTERRUPTED_ERROR_CODE: Field = field(0x440a);
pub const INSTRUCTION_LENGTH: Field = field(0x440c);
pub const EXIT_QUALIFICATION: Field = field(0x6400);

pub const LINK_POINTER: Field = field(0x2800);
pub const DEBUGCTL: Field = field(0x2802);
pub const PAT: Field = field(0x2804);
pub const EFER: Field = field(0x2806);
pub const GDTR_LIMIT: Field = field(0x4810);
pub const IDTR_LIMIT: Field = field(0x4812);
pub const INTERRUPTIBILITY: Field = field(0x4824);
pub const ACTIVITY: Field = field(0x4826);
pub const PREEMPTION_TIMER: Field = field(0x482e);
pub const CR0: Field = field(0x6800);
pub const CR3: Field = field(0x6802);
pub const CR4: Field = field(0x6804);
pub const GDTR_BASE: Field = field(0x6816);
pub const IDTR_BASE: Field = field(0x6818);
pub const DR7: Field = field(0x681a);
pub const RSP: Field = field(0x681c);
pub const RIP: Field = field(0x681e);
pub const RFLAGS: Field = field(0x6820);
pub const PENDING_DEBUG: Field = field(0x6822);

pub const HOST_PAT: HostField = host_field(0x2c00);
pub const HOST_EFER: HostField = host_field(0x2c02);
pub const HOST_CR0: HostField = host_field(0x6c00);
pub const HOST_CR3: HostField = host_field(0x6c02);
pub const HOST_CR4: HostField = host_field(0x6c04);
pub const HOST_FS_BASE: HostField = host_field(0x6c06);
pub const HOST_GS_BASE: HostField = host_field(0x6c08);
pub const HOST_TR_BASE: HostField = host_field(0x6c0a);
pub const HOST_GDTR_BASE: HostField = host_field(0x6c0c);
pub const HOST_IDTR_BASE: HostField = host_field(0x6c0e);
pub const HOST_TR: HostField = host_field(0x0c0c);
pub const HOST_RSP: HostField = host_field(0x6c14);
pub const HOST_RIP: HostField = host_field(0x6c16);
pub const HOST_SYSENTER: [HostField; 3] =
    [host_field(0x4c00), host_field(0x6c10), host_field(0x6c12)];

/// A segment register. Each of its parts has one run of fields, in this order.
#[derive(Clone, Copy)]
pub enum SegmentRegister {
    Es,
    Cs,
    Ss,
    Ds,
    Fs,
    Gs,
    Ldtr,
    Tr,
}

impl SegmentRegister {
    pub const DATA: [Self; 5] = [Self::Es, Self::Ss, Self::Ds, Self::Fs, Self::Gs];

    const fn encoding(self, first: u64) -> u64 {
        first + 2 * self as u64
    }

    pub const fn selector(self) -> Field {
        field(self.encoding(0x0800))
    }

    pub const fn limit(self) -> Field {
        field(self.encoding(0x4800))
    }

    pub const fn rights(self) -> Field {
        field(self.encoding(0x4814))
    }

    pub const fn base(self) -> Field {
        field(self.encoding(0x6806))
    }

    /// For ES to GS only.
    pub const fn host_selector(self) -> HostField {
        host_field(self.encoding(0x0c00))
    }
}

/// In [`INTERRUPTIBILITY`].
pub const BLOCKED_BY_STI: u64 = 1 << 0;
/// After `sti`, or after a load of SS.
pub const BLOCKED_BY_SHADOW: u64 = 0b11;
pub const BLOCKED_BY_NMI: u64 = 1 << 3;

pub mod exit {
    pub const EXCEPTION_OR_NMI: u64 = 0;
    pub const INTERRUPT: u64 = 1;
    pub const TRIPLE_FAULT: u64 = 2;
    pub const INIT: u64 = 3;
    pub const INTERRUPT_WINDOW: u64 = 7;
    pub const NMI_WINDOW: u64 = 8;
    pub const CPUID: u64 = 10;
    pub const GETSEC: u64 = 11;
    pub const HLT: u64 = 12;
    pub const INVD: u64 = 13;
    pub const RDPMC: u64 = 15;
    pub const VMCALL: u64 = 18;
    pub const VMCLEAR: u64 = 19;
    pub const VMXON: u64 = 27;
    pub const CONTROL_REGISTER: u64 = 28;
    pub const IO: u64 = 30;
    pub const RDMSR: u64 = 31;
    pub const WRMSR: u64 = 32;
    pub const MWAIT: u64 = 36;
    pub const MONITOR: u64 = 39;
    pub const PAUSE: u64 = 40;
    pub const MACHINE_CHECK_AT_ENTRY: u64 = ENTRY_FAILED | 41;
    pub const EPT_VIOLATION: u64 = 48;
    pub const INVEPT: u64 = 50;
    pub const PREEMPTION_TIMER: u64 = 52;
    pub const INVVPID: u64 = 53;
    pub const WBINVD: u64 = 54;
    pub const XSETBV: u64 = 55;
    pub const NOTIFY: u64 = 75;
    pub const SEAMCALL: u64 = 76;
    pub const TDCALL: u64 = 77;

    pub const ENTRY_FAILED: u64 = 1 << 31;
    /// The other bits add detail, such as that the vCPU was in an enclave.
    pub const REASON: u64 = 0xffff;
}

/// Executes a VMX instruction, and says whether it succeeded.
macro_rules! succeeds {
    ($instruction:literal, $($operands:tt)*) => {{
        let succeeded: u8;
        asm!($instruction, "seta {succeeded}", $($operands)*, succeeded = lateout(reg_byte) succeeded,
            options(nostack));
        succeeded != 0
    }};
}

#[cfg(not(test))]
impl Field {
    pub fn read(self) -> u64 {
        let value;
        // SAFETY: reading a field changes nothing.
        let read = unsafe { succeeds!("vmread {}, {}", lateout(reg) value, in(reg) self.0) };
        assert!(read, "cannot read {self:x?}");
        value
    }

    /// The CPU acts on the value at the next entry, and it is that which is `unsafe`.
    pub fn write(self, value: u64) {
        // SAFETY: see above.
        let written = unsafe { succeeds!("vmwrite {}, {}", in(reg) self.0, in(reg) value) };
        assert!(written, "cannot write {self:x?}");
    }
}

impl Field {
    pub const fn encoding(self) -> u64 {
        self.0
    }

    pub fn set_bits(self, bits: u64, on: bool) {
        self.write(if on { self.read() | bits } else { self.read() & !bits });
    }
}

impl HostField {
    pub const fn encoding(self) -> u64 {
        self.0
    }

    /// # Safety
    ///
    /// The hypervisor must be able to run on with this value, on the CPU that enters the vCPU.
    pub unsafe fn write(self, value: u64) {
        Field(self.0).write(value);
    }
}

/// # Safety
///
/// The frame at `address` must start with the VMCS revision, and is the CPU's for good.
pub unsafe fn turn_on(address: u64) -> bool {
    // SAFETY: the caller's promise.
    unsafe { succeeds!("vmxon [{}]", in(reg) &address) }
}

/// Makes a VMCS the current one.
///
/// # Safety
///
/// The frame at `address` must be a VMCS that no other CPU has. It is the CPU's until [`clear`].
pub unsafe fn load(address: u64) {
    // SAFETY: the caller's promise.
    assert!(unsafe { succeeds!("vmptrld [{}]", in(reg) &address) });
}

/// Makes the CPU write a VMCS out and forget it. Its next entry is a launch.
///
/// # Safety
///
/// The frame at `address` must be a VMCS.
pub unsafe fn clear(address: u64) {
    // SAFETY: the caller's promise.
    assert!(unsafe { succeeds!("vmclear [{}]", in(reg) &address) });
}

/// How much INVEPT drops. The number is its operand.
#[derive(Clone, Copy)]
pub enum FlushScope {
    OneTable = 1,
    AllTables = 2,
}

/// Drops this CPU's translations that went through a nested table, under any VPID.
pub fn flush(scope: FlushScope, ept_pointer: u64) {
    let descriptor = [ept_pointer, 0];
    // SAFETY: dropping translations harms nothing.
    assert!(unsafe { succeeds!("invept {}, [{}]", in(reg) scope as u64, in(reg) &descriptor) });
}
