//! One vCPU on VT-x: its VMCS, and the way in.

use super::controls::{OnEntry, Primary, Secondary};
use super::vmcs::{self, SegmentRegister};
use super::{Vmx, host_nmi};
use crate::frames::Pool;
use crate::hardware::context::Context;
use crate::hardware::page::Page;
use crate::hardware::start_state::{self, Segment, StartState};
use crate::hardware::{CODE_SELECTOR, DATA_SELECTOR, event, msr};
use crate::memory_types::MemoryType;
use crate::vendor::register::RSP;
use crate::vendor::{Entry, Event, Exit, Processor, Role, StartMode};
use crate::{CpuId, MachineFrame};
use core::arch::{asm, naked_asm};
use core::sync::atomic::Ordering::SeqCst;
use guest_abi::vcpu::Registers;
use guest_abi::{Error, PAGE_SIZE};
use x86_64::instructions::tables::{sgdt, sidt};
use x86_64::registers::control::{Cr0, Cr0Flags, Cr2, Cr3, Cr4, Cr4Flags, EferFlags};
use x86_64::registers::debug::Dr6;
use x86_64::registers::rflags::RFlags;

/// VT-x insists on NE, and a vCPU's CD and NW would turn the real CPU's caches off. The vCPU
/// reads back what it wrote to these bits, and they do nothing.
pub const CR0_MASK: u64 = Cr0Flags::NUMERIC_ERROR
    .union(Cr0Flags::CACHE_DISABLE)
    .union(Cr0Flags::NOT_WRITE_THROUGH)
    .bits();
/// VT-x insists on this too. The vCPU sees it clear.
const CR4_VMXE: u64 = Cr4Flags::VIRTUAL_MACHINE_EXTENSIONS.bits();
/// Without this, a machine check in a guest would shut the machine down. The guest reads back what
/// it wrote.
pub const CR4_MCE: u64 = Cr4Flags::MACHINE_CHECK_EXCEPTION.bits();
/// A guest's own bits of CR4: VME to UMIP, FSGSBASE, PCIDE, OSXSAVE, SMEP, SMAP and PKE.
const GUEST_CR4: u64 = 0x77_0fff & !CR4_MCE;
/// The CPU adds a margin of its own to this many ticks, so that no real instruction reaches it.
const NOTIFY_TICKS: u64 = 128 << 10;
/// #DB, #AC and #MC. A guest can make the first two raise themselves without end, with no
/// interrupt let in between.
const GUEST_EXCEPTION_EXITS: u64 = (1 << 1) | (1 << 17) | (1 << 18);
/// A guest that is entered with interrupts off returns to dom0 after this many ticks of the TSC.
/// A CPU lets dom0's interrupts end its run in any case, but Bochs 2.7 then holds them back.
const TICKS_WITHOUT_INTERRUPTS: u32 = 1 << 22;
/// `pause` instructions this few ticks apart are a loop, which exits after the longer time.
const PAUSE_LOOP_GAP: u64 = 128;
const PAUSE_LOOP_TICKS: u64 = 16 << 10;
const EPT_FOUR_LEVELS: u64 = 3 << 3;

pub struct VmxProcessor {
    vmx: &'static Vmx,
    pub(super) role: Role,
    vmcs: Page<u32>,
    ept_pointer: u64,
    exits_to_wait: bool,
    context: Context,
    pub(super) general: [u64; 16],
    /// Neither is in the VMCS. While the vCPU is loaded, they are in the CPU.
    cr2: u64,
    dr6: u64,
    pub(super) task_priority: u8,
    /// Where it is loaded, or last was.
    pub(super) cpu: Option<CpuId>,
    launched: bool,
}

impl VmxProcessor {
    pub fn new(
        vmx: &'static Vmx,
        role: Role,
        root: MachineFrame,
        pool: &'static Pool,
    ) -> Result<Self, Error> {
        Ok(Self {
            vmx,
            role,
            vmcs: vmx.new_region(pool)?,
            ept_pointer: ept_pointer(root),
            exits_to_wait: false,
            context: Context::new(&vmx.switching, role, pool)?,
            general: [0; 16],
            cr2: 0,
            dr6: start_state::DR6_AT_RESET,
            task_priority: 0,
            cpu: None,
            launched: false,
        })
    }

    pub(super) fn write_controls(&self) {
        let (controls, msr_bitmap) = self.vmx.settings(self.role);
        vmcs::ZEROED.iter().for_each(|field| field.write(0));
        vmcs::PIN_CONTROLS.write(controls.pin.into());
        vmcs::SECONDARY_CONTROLS.write(controls.secondary.bits().into());
        vmcs::EXIT_CONTROLS.write(controls.on_exit.into());
        vmcs::ENTRY_CONTROLS.write(controls.on_entry.into());
        vmcs::MSR_BITMAP.write(msr_bitmap);
        vmcs::EPT_POINTER.write(self.ept_pointer);
        if controls.secondary.contains(Secondary::VPID) {
            vmcs::VPID.write(self.role.tlb_tag().into());
        }
        if controls.secondary.contains(Secondary::XSAVES) {
            vmcs::XSS_EXITING.write(0);
        }
        if controls.secondary.contains(Secondary::PAUSE_LOOP_EXITS) {
            vmcs::PAUSE_LOOP_GAP.write(PAUSE_LOOP_GAP);
            vmcs::PAUSE_LOOP_WINDOW.write(PAUSE_LOOP_TICKS);
        }
        if controls.secondary.contains(Secondary::NOTIFY_EXITS) {
            vmcs::NOTIFY_WINDOW.write(NOTIFY_TICKS);
        }
        let (exceptions, cr4_mask) = match self.role {
            Role::Dom0 => (0, CR4_VMXE),
            Role::Guest => (GUEST_EXCEPTION_EXITS, !GUEST_CR4),
        };
        vmcs::EXCEPTION_EXITS.write(exceptions);
        vmcs::CR0_MASK.write(CR0_MASK);
        vmcs::CR4_MASK.write(cr4_mask);
        vmcs::LINK_POINTER.write(u64::MAX);
        vmcs::PAT.write(msr::PAT_AT_RESET);
    }

    pub(super) fn nmi_is_owed(&self) -> &'static core::sync::atomic::AtomicBool {
        host_nmi::owed(self.cpu.expect("the vCPU is loaded"))
    }

    pub(super) fn prepare(&mut self, entry: Entry) {
        if entry.flush_tlb {
            vmcs::flush(self.vmx.flush_scope, self.ept_pointer);
        }
        let mut exits = Primary::empty();
        exits.set(Primary::WAITING_EXITS, self.exits_to_wait);
        exits.set(Primary::INTERRUPT_WINDOW, entry.interrupt_window);
        if entry.nmi_window {
            // Some CPUs open the NMI window right after `sti`, where the NMI must still wait, and
            // would do so again and again. The interrupt window opens one instruction later.
            let after_sti = vmcs::INTERRUPTIBILITY.read() & vmcs::BLOCKED_BY_STI != 0;
            exits |= if after_sti { Primary::INTERRUPT_WINDOW } else { Primary::NMI_WINDOW };
        }
        let controls = self.vmx.settings(self.role).0;
        vmcs::PRIMARY_CONTROLS.write((controls.primary | exits.bits()).into());
        // This comes second, since the write above may undo what the NMI handler did.
        if self.nmi_is_owed().load(SeqCst) {
            vmcs::PRIMARY_CONTROLS.set_bits(Primary::NMI_WINDOW.bits().into(), true);
        }

        if let Some(shift) = controls.timer_shift {
            let counts = (TICKS_WITHOUT_INTERRUPTS >> shift).max(2);
            let counts = if self.interrupts_enabled() { u32::MAX } else { counts };
            vmcs::PREEMPTION_TIMER.write(counts.into());
        }

        let protected_mode = || vmcs::CR0.read() & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
        let (information, error_code) =
            event::encode(entry.event, entry.event.is_some() && protected_mode());
        vmcs::ENTRY_EVENT.write(information.into());
        if let Some(event) = entry.event {
            vmcs::ENTRY_ERROR_CODE.write(error_code.into());
            // A delivery ends the shadow in any case. One of an NMI that was cut short has left
            // NMIs blocked. The CPU refuses to inject in some of those states.
            let nmi = if event == Event::Nmi { vmcs::BLOCKED_BY_NMI } else { 0 };
            vmcs::INTERRUPTIBILITY.set_bits(vmcs::BLOCKED_BY_SHADOW | nmi, false);
        }
        self.task_priority = entry.task_priority;
        vmcs::RSP.write(self.general[RSP]);
    }
}

fn ept_pointer(root: MachineFrame) -> u64 {
    (root.0 * PAGE_SIZE) | EPT_FOUR_LEVELS | u64::from(MemoryType::WRITE_BACK.0)
}

/// What every exit loads. It is the same on each CPU, but for the base of GS.
///
/// # Safety
///
/// The control registers and descriptor tables of the calling CPU must be the hypervisor's for good,
/// and do for every CPU that enters this vCPU.
unsafe fn write_host_state() {
    /// The hypervisor never changes its privilege or its stack, so it never reads this.
    static TASK_STATE: [u8; 104] = [0; _];
    const TASK_SELECTOR: u64 = 0x18;
    // SAFETY: the selectors and the PAT are those that the hypervisor runs with. It has no use for
    // FS or SYSENTER, and the caller vouches for the rest.
    unsafe {
        for register in SegmentRegister::DATA {
            register.host_selector().write(DATA_SELECTOR.into());
        }
        SegmentRegister::Cs.host_selector().write(CODE_SELECTOR.into());
        vmcs::HOST_TR.write(TASK_SELECTOR);
        vmcs::HOST_TR_BASE.write(TASK_STATE.as_ptr() as u64);
        vmcs::HOST_FS_BASE.write(0);
        vmcs::HOST_GDTR_BASE.write(sgdt().base.as_u64());
        vmcs::HOST_IDTR_BASE.write(sidt().base.as_u64());
        vmcs::HOST_CR0.write(Cr0::read_raw());
        vmcs::HOST_CR3.write(Cr3::read().0.start_address().as_u64());
        vmcs::HOST_CR4.write(Cr4::read_raw());
        vmcs::HOST_EFER.write(msr::read(msr::EFER));
        vmcs::HOST_PAT.write(msr::PAT_AT_RESET);
        vmcs::HOST_SYSENTER.iter().for_each(|field| field.write(0));
    }
}

fn write_segment(register: SegmentRegister, segment: Segment) {
    register.selector().write(segment.selector.into());
    register.base().write(segment.base);
    register.limit().write(segment.limit.into());
    register.rights().write(segment.rights.into());
}

pub(super) fn write_dr6(value: u64) {
    // SAFETY: DR6 only reports, and the hypervisor does not read it for itself.
    unsafe { asm!("mov dr6, {}", in(reg) value, options(nomem, nostack, preserves_flags)) }
}

impl Processor for VmxProcessor {
    fn load(&mut self, cpu: CpuId) {
        self.context.restore();
        write_dr6(self.dr6);
        let is_new = self.cpu.replace(cpu).is_none();
        // SAFETY: the hypervisor has no use for CR2. The VMCS is this vCPU's own, and either is
        // new, or was cleared by `unload`, or is dom0's, which stays on one CPU.
        unsafe {
            asm!("mov cr2, {}", in(reg) self.cr2, options(nomem, nostack, preserves_flags));
            if is_new {
                vmcs::clear(self.vmcs.address());
            }
            vmcs::load(self.vmcs.address());
        }
        if is_new {
            self.write_controls();
            // SAFETY: `Vmx::enable` was the last to change them, and all CPUs share the tables.
            unsafe { write_host_state() };
        }
        // SAFETY: only the NMI handler uses GS, and this is the flag that it must find there.
        unsafe { vmcs::HOST_GS_BASE.write(host_nmi::owed(cpu).as_ptr() as u64) };
    }

    fn unload(&mut self) {
        self.context.save();
        (self.cr2, self.dr6) = (Cr2::read_raw(), Dr6::read_raw());
        if self.role == Role::Guest {
            // SAFETY: it is a VMCS. Only this CPU can write it out, and the next may be another.
            unsafe { vmcs::clear(self.vmcs.address()) };
            self.launched = false;
        }
    }

    fn reset(&mut self, mode: StartMode) {
        let start = StartState::new(mode);
        SegmentRegister::DATA.into_iter().for_each(|register| write_segment(register, start.data));
        write_segment(SegmentRegister::Cs, start.code);
        write_segment(SegmentRegister::Tr, Segment::TASK);
        write_segment(SegmentRegister::Ldtr, Segment::LOCAL_TABLE);
        let tables = [vmcs::GDTR_BASE, vmcs::GDTR_LIMIT, vmcs::IDTR_BASE, vmcs::IDTR_LIMIT];
        let states = [vmcs::ACTIVITY, vmcs::INTERRUPTIBILITY, vmcs::PENDING_DEBUG, vmcs::DEBUGCTL];
        tables.into_iter().chain(states).for_each(|field| field.write(0));
        vmcs::CR0.write(start.cr0 | Cr0Flags::NUMERIC_ERROR.bits());
        vmcs::CR0_SHADOW.write(start.cr0);
        vmcs::CR3.write(start.cr3);
        vmcs::CR4.write(start.cr4 | (vmcs::CR4_MASK.read() & (CR4_VMXE | CR4_MCE)));
        vmcs::CR4_SHADOW.write(0);
        vmcs::EFER.write(start.efer);
        let long_mode = start.efer & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
        vmcs::ENTRY_CONTROLS.set_bits(OnEntry::LONG_MODE.bits().into(), long_mode);
        vmcs::DR7.write(start_state::DR7_AT_RESET);
        write_dr6(start_state::DR6_AT_RESET);
        self.general = start.general;
        self.jump(start.rip, start_state::RFLAGS_AT_RESET);
    }

    unsafe fn switch_table(&mut self, root: MachineFrame, exits_to_wait: bool) {
        // Translations are tagged with their table, so the entry's flush would miss the old one's.
        vmcs::flush(self.vmx.flush_scope, self.ept_pointer);
        (self.ept_pointer, self.exits_to_wait) = (ept_pointer(root), exits_to_wait);
        vmcs::EPT_POINTER.write(self.ept_pointer);
    }

    fn run(&mut self, entry: Entry) -> (Exit, Option<Event>) {
        self.prepare(entry);
        // SAFETY: the VMCS's controls and nested table confine the vCPU, and it is loaded.
        let entered = self.context.run(|| unsafe { enter(&mut self.general, self.launched) });
        if !entered {
            return (Exit::Broken { code: (1 << 32) | vmcs::INSTRUCTION_ERROR.read() }, None);
        }
        let code = vmcs::EXIT_REASON.read();
        if code >= vmcs::exit::ENTRY_FAILED {
            let hardware = code == vmcs::exit::MACHINE_CHECK_AT_ENTRY;
            return (
                if hardware { Exit::MachineCheck } else { Exit::Broken { code } },
                entry.event,
            );
        }
        self.launched = true;
        self.general[RSP] = vmcs::RSP.read();
        let interrupted = match vmcs::INTERRUPTED_EVENT.read() {
            0 => None,
            event => event::decode(event as u32, vmcs::INTERRUPTED_ERROR_CODE.read() as u32),
        };
        (self.decode_exit(code), interrupted)
    }

    fn general(&mut self) -> &mut [u64; 16] {
        &mut self.general
    }

    fn registers(&self) -> Registers {
        let efer = vmcs::EFER.read();
        Registers {
            general: self.general,
            rip: vmcs::RIP.read(),
            rflags: vmcs::RFLAGS.read(),
            cr0: (vmcs::CR0.read() & !CR0_MASK) | (vmcs::CR0_SHADOW.read() & CR0_MASK),
            cr3: vmcs::CR3.read(),
            cr4: (vmcs::CR4.read() & !vmcs::CR4_MASK.read()) | vmcs::CR4_SHADOW.read(),
            efer,
            cs_base: SegmentRegister::Cs.base().read(),
            code_bits: start_state::code_bits(SegmentRegister::Cs.rights().read() as u16, efer),
            // The privilege level is always that of the stack segment.
            ring: (SegmentRegister::Ss.rights().read() >> 5) as u32 & 3,
        }
    }

    fn jump(&mut self, rip: u64, rflags: u64) {
        vmcs::RIP.write(rip);
        vmcs::RFLAGS.write(rflags);
        vmcs::INTERRUPTIBILITY.set_bits(vmcs::BLOCKED_BY_SHADOW, false);
    }

    fn instruction_end(&self) -> u64 {
        vmcs::RIP.read().wrapping_add(vmcs::INSTRUCTION_LENGTH.read())
    }

    fn note_single_step(&mut self) {
        write_dr6(Dr6::read_raw() | start_state::DR6_SINGLE_STEP);
    }

    fn interrupts_enabled(&self) -> bool {
        vmcs::RFLAGS.read() & RFlags::INTERRUPT_FLAG.bits() != 0
    }

    fn in_interrupt_shadow(&self) -> bool {
        vmcs::INTERRUPTIBILITY.read() & vmcs::BLOCKED_BY_SHADOW != 0
    }

    fn nmis_blocked(&self) -> bool {
        vmcs::INTERRUPTIBILITY.read() & vmcs::BLOCKED_BY_NMI != 0
    }

    fn task_priority(&self) -> u8 {
        self.task_priority
    }
}

/// Runs the vCPU until it exits. Returns false if the CPU refuses the controls or the host's
/// state. RSP is in the VMCS.
///
/// # Safety
///
/// The current VMCS must confine the vCPU, and hold the hypervisor's state.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter(general: &mut [u64; 16], launched: bool) -> bool {
    naked_asm!(
        save_host_registers!(),
        "mov eax, {host_rsp}; vmwrite rax, rsp",
        "mov eax, {host_rip}; lea rcx, [rip + 4f]; vmwrite rax, rcx",
        "test sil, sil",
        "mov rax, [rdi]",
        load_vcpu_registers!(),
        "jz 2f",
        "vmresume",
        "jmp 3f",
        "2: vmlaunch",
        "3: pop rdi",
        "xor eax, eax",
        "jmp 5f",
        "4:",
        store_vcpu_registers!(),
        "mov [rdi], rax",
        "mov eax, 1",
        "5:",
        restore_host_registers!(),
        "ret",
        host_rsp = const vmcs::HOST_RSP.encoding(),
        host_rip = const vmcs::HOST_RIP.encoding(),
    )
}
