//! One vCPU on AMD-V: its VMCB, the way in, and what each exit means.

use super::vmcb::{self, Vmcb, exit};
use super::{MSR_HOST_SAVE_AREA, MSR_VM_CR, Svm};
use crate::frames::Pool;
use crate::hardware::context::Context;
use crate::hardware::page::Page;
use crate::hardware::start_state::{self, Segment, StartState};
use crate::hardware::{event, has_bit, msr};
use crate::vendor::register::{RAX, RCX, RDX, RSP};
use crate::vendor::{Entry, Event, Exit, Processor, Role, StartMode};
use crate::{CpuId, MachineFrame};
use core::arch::{asm, naked_asm};
use guest_abi::vcpu::Registers;
use guest_abi::{Error, PAGE_SIZE};
use x86_64::registers::control::{Cr0Flags, EferFlags};
use x86_64::registers::rflags::RFlags;

/// The CPU insists on this bit in every vCPU's EFER. The vCPU never sees it.
const EFER_SVME: u64 = EferFlags::SECURE_VIRTUAL_MACHINE_ENABLE.bits();
/// Fast FXSAVE, translation cache extension and automatic IBRS.
const DOM0_EFER_BITS: u64 = (1 << 14) | (1 << 15) | super::EFER_AUTOMATIC_IBRS;

/// No domain may use SVM itself.
const SVM_INSTRUCTIONS: &[u64] =
    &[exit::VMRUN, exit::VMLOAD, exit::VMSAVE, exit::STGI, exit::CLGI, exit::SKINIT, exit::INVLPGA];
const EVERY_DOMAINS_EXITS: &[u64] =
    &[exit::CPUID, exit::VMMCALL, exit::MSR, exit::SHUTDOWN, exit::INVD];
const GUEST_EXITS: &[u64] = &[
    exit::INTR,
    exit::NMI,
    exit::INIT,
    exit::RDPMC,
    exit::HLT,
    exit::IOIO,
    exit::WBINVD,
    exit::MONITOR,
    exit::MWAIT,
    exit::XSETBV,
    exit::RDPRU,
];
const WAITING_EXITS: &[u64] = &[exit::HLT, exit::PAUSE, exit::MWAIT, exit::IOIO];
/// A guest can make #DB or #AC raise itself without end, with no interrupt let in between.
const GUEST_EXCEPTION_EXITS: &[u64] =
    &[exit::DEBUG_EXCEPTION, exit::ALIGNMENT_CHECK, exit::MACHINE_CHECK];

const PAUSES_BEFORE_EXIT: u16 = 3000;

pub struct SvmProcessor {
    svm: &'static Svm,
    role: Role,
    vmcb: Page<Vmcb>,
    context: Context,
    general: [u64; 16],
    /// Where the instruction that last exited ends.
    next_rip: u64,
    nmi: NmiState,
}

/// SVM does not hold a vCPU's NMIs off while it handles one, so its `iret` is intercepted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NmiState {
    Open,
    InHandler,
    /// The `iret` at this address is about to be executed.
    Returning(u64),
}

impl SvmProcessor {
    pub fn new(
        svm: &'static Svm,
        role: Role,
        root: MachineFrame,
        pool: &'static Pool,
    ) -> Result<Self, Error> {
        let mut vmcb = Page::<Vmcb>::new(pool)?;
        for &code in SVM_INSTRUCTIONS.iter().chain(EVERY_DOMAINS_EXITS) {
            vmcb.set_intercept(code, true);
        }
        if role == Role::Guest {
            GUEST_EXITS.iter().for_each(|&code| vmcb.set_intercept(code, true));
            let vectors = GUEST_EXCEPTION_EXITS.iter().map(|code| code - exit::FIRST_EXCEPTION);
            vmcb.intercept_exceptions = vectors.map(|vector| 1 << vector).sum();
        }
        (vmcb.io_bitmap, vmcb.msr_bitmap) = svm.bitmaps(role);
        vmcb.asid = role.tlb_tag().into();
        (vmcb.nested_control, vmcb.nested_cr3) = (vmcb::NESTED_PAGING, root.0 * PAGE_SIZE);
        vmcb.pause_filter = PAUSES_BEFORE_EXIT;
        vmcb.pat = msr::PAT_AT_RESET;
        let context = Context::new(&svm.switching, role, pool)?;
        Ok(Self { svm, role, vmcb, context, general: [0; 16], next_rip: 0, nmi: NmiState::Open })
    }

    fn decode_exit(&mut self) -> Exit {
        let Vmcb { exit_code, exit_info_1: info_1, exit_info_2: info_2, .. } = *self.vmcb;
        match exit_code {
            exit::INTR | exit::NMI | exit::INIT => Exit::HostInterrupt,
            exit::VINTR => Exit::Handled,
            exit::NESTED_FAULT => Exit::NestedFault { address: info_2 },
            exit::VMMCALL => self.instruction(3, Exit::Hypercall),
            exit::CPUID => self.instruction(2, Exit::Cpuid),
            exit::XSETBV => self.instruction(3, Exit::SetXcr),
            exit::HLT => self.instruction(1, Exit::Halt),
            exit::PAUSE => self.instruction(2, Exit::Spinning),
            exit::MSR => {
                let exit =
                    self.instruction(2, if info_1 == 0 { Exit::ReadMsr } else { Exit::WriteMsr });
                self.own_msr(exit).unwrap_or(exit)
            }
            exit::IOIO => {
                self.next_rip = info_2;
                let (port, size) = ((info_1 >> 16) as u16, (info_1 >> 4) as u8 & 7);
                Exit::Port { port, size, write: !has_bit(info_1, 0), string: has_bit(info_1, 2) }
            }
            // INVD would lose other domains' writes, and a guest has no device that needs WBINVD.
            exit::INVD | exit::WBINVD => self.instruction(2, Exit::Emulated),
            exit::IRET => {
                self.nmi = NmiState::Returning(self.vmcb.rip);
                Exit::Handled
            }
            exit::DEBUG_EXCEPTION => Exit::Exception(Event::DEBUG),
            exit::ALIGNMENT_CHECK => Exit::Exception(Event::ALIGNMENT_CHECK),
            exit::MACHINE_CHECK => Exit::MachineCheck,
            exit::RDPMC => Exit::Exception(Event::GENERAL_PROTECTION),
            exit::MWAIT if self.role == Role::Dom0 => Exit::Handled,
            exit::MONITOR | exit::MWAIT | exit::RDPRU => Exit::Exception(Event::INVALID_OPCODE),
            code if SVM_INSTRUCTIONS.contains(&code) => Exit::Exception(Event::INVALID_OPCODE),
            exit::SHUTDOWN => Exit::TripleFault,
            code => Exit::Broken { code },
        }
    }

    /// Notes where the instruction ends. A CPU that does not say is taken to have met it without
    /// prefixes, and a vCPU that uses some harms only itself.
    fn instruction(&mut self, length: u64, exit: Exit) -> Exit {
        self.next_rip = match self.svm.saves_next_rip {
            true => self.vmcb.next_rip,
            false => self.vmcb.rip.wrapping_add(length),
        };
        exit
    }

    /// Carries out an access to an MSR that lives in the VMCB, or that belongs to SVM.
    fn own_msr(&mut self, exit: Exit) -> Option<Exit> {
        let (vmcb, number) = (&mut *self.vmcb, self.general[RCX] as u32);
        let value = (self.general[RDX] << 32) | (self.general[RAX] & 0xffff_ffff);
        let mut read = |value: u64| {
            (self.general[RDX], self.general[RAX]) = (value >> 32, value & 0xffff_ffff);
            Some(())
        };
        let outcome = match (number, exit) {
            (msr::EFER, Exit::ReadMsr) => read(vmcb.efer & !EFER_SVME),
            (msr::PAT, Exit::ReadMsr) => read(vmcb.pat),
            (msr::EFER, _) => {
                let extra = if self.role == Role::Dom0 { DOM0_EFER_BITS } else { 0 };
                let paging = vmcb.cr0 & Cr0Flags::PAGING.bits() != 0;
                msr::written_efer(vmcb.efer, value, paging, extra)
                    .map(|efer| vmcb.efer = efer | EFER_SVME)
            }
            (msr::PAT, _) => msr::is_valid_pat(value).then(|| vmcb.pat = value),
            (MSR_VM_CR | MSR_HOST_SAVE_AREA, _) => None,
            _ => return None,
        };
        Some(outcome.map_or(Exit::Exception(Event::GENERAL_PROTECTION), |()| Exit::Emulated))
    }
}

impl Processor for SvmProcessor {
    fn load(&mut self, _cpu: CpuId) {
        self.context.restore();
        // SAFETY: this loads FS, GS, TR, LDTR and the syscall MSRs. The hypervisor uses none.
        unsafe { asm!("vmload rax", in("rax") self.vmcb.address(), options(nostack)) }
    }

    fn unload(&mut self) {
        // SAFETY: this writes only to the VMCB.
        unsafe { asm!("vmsave rax", in("rax") self.vmcb.address(), options(nostack)) }
        self.context.save();
    }

    fn reset(&mut self, mode: StartMode) {
        // SAFETY: as in `unload`. The context stays loaded: saving it would change XCR0.
        unsafe { asm!("vmsave rax", in("rax") self.vmcb.address(), options(nostack)) }
        let (start, vmcb) = (StartState::new(mode), &mut *self.vmcb);
        (vmcb.cr0, vmcb.cr3, vmcb.cr4) = (start.cr0, start.cr3, start.cr4);
        (vmcb.efer, vmcb.cpl, vmcb.cs) = (start.efer | EFER_SVME, 0, start.code.into());
        [vmcb.ds, vmcb.es, vmcb.fs, vmcb.gs, vmcb.ss] = [start.data.into(); _];
        (vmcb.tr, vmcb.ldtr) = (Segment::TASK.into(), Segment::LOCAL_TABLE.into());
        (vmcb.gdtr, vmcb.idtr) = Default::default();
        (vmcb.dr6, vmcb.dr7) = (start_state::DR6_AT_RESET, start_state::DR7_AT_RESET);
        (self.general, self.nmi) = (start.general, NmiState::Open);
        self.jump(start.rip, start_state::RFLAGS_AT_RESET);
        // SAFETY: as in `load`.
        unsafe { asm!("vmload rax", in("rax") self.vmcb.address(), options(nostack)) }
    }

    unsafe fn switch_table(&mut self, root: MachineFrame, exits_to_wait: bool) {
        self.vmcb.nested_cr3 = root.0 * PAGE_SIZE;
        WAITING_EXITS.iter().for_each(|&code| self.vmcb.set_intercept(code, exits_to_wait));
    }

    fn run(&mut self, entry: Entry) -> (Exit, Option<Event>) {
        if entry.event == Some(Event::Nmi) {
            self.nmi = NmiState::InHandler;
        }
        let (address, vmcb) = (self.vmcb.address(), &mut *self.vmcb);
        vmcb.tlb_control = match (entry.flush_tlb, self.svm.flushes_by_asid) {
            (false, _) => 0,
            (true, true) => vmcb::TLB_FLUSH_THIS_ASID,
            (true, false) => vmcb::TLB_FLUSH_ALL,
        };
        // A guest's interrupt goes in as a virtual one: QEMU can deliver an injected one twice.
        let (vector, injected) = match (self.role, entry.event) {
            (Role::Guest, Some(Event::Interrupt(vector))) => (Some(vector), None),
            (_, event) => (None, event),
        };
        if self.role == Role::Guest {
            // The interrupt window is a virtual interrupt too, which is intercepted. There is no
            // NMI window: a waiting NMI goes in at the first exit after the `iret`.
            let request = vector.or(entry.interrupt_window.then_some(0));
            let request = request.map_or(0, |it| vmcb::VIRTUAL_INTERRUPT | (u64::from(it) << 32));
            vmcb.interrupt_control =
                vmcb::VIRTUAL_MASKING | request | u64::from(entry.task_priority);
            vmcb.set_intercept(exit::VINTR, vector.is_none());
            vmcb.set_intercept(exit::PAUSE, entry.watch_spinning);
            vmcb.set_intercept(exit::IRET, self.nmi == NmiState::InHandler);
        }
        let protected_mode = vmcb.cr0 & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
        let (information, error_code) = event::encode(injected, protected_mode);
        vmcb.inject_event = u64::from(information) | (u64::from(error_code) << 32);

        (vmcb.rax, vmcb.rsp) = (self.general[RAX], self.general[RSP]);
        // SAFETY: the VMCB's intercepts and nested table confine the vCPU, and it is loaded.
        self.context.run(|| unsafe { enter(&mut self.general, address, vmcb) });
        (self.general[RAX], self.general[RSP]) = (vmcb.rax, vmcb.rsp);

        if matches!(self.nmi, NmiState::Returning(iret) if iret != vmcb.rip) {
            self.nmi = NmiState::Open;
        }
        let interrupted = event::decode(vmcb.exit_event as u32, (vmcb.exit_event >> 32) as u32);
        let not_begun = vector.filter(|_| vmcb.interrupt_control & vmcb::VIRTUAL_PENDING != 0);
        (self.decode_exit(), interrupted.or(not_begun.map(Event::Interrupt)))
    }

    fn general(&mut self) -> &mut [u64; 16] {
        &mut self.general
    }

    fn registers(&self) -> Registers {
        let Vmcb { rip, rflags, cr0, cr3, cr4, efer, cs, cpl, .. } = *self.vmcb;
        Registers {
            general: self.general,
            rip,
            rflags,
            cr0,
            cr3,
            cr4,
            efer: efer & !EFER_SVME,
            cs_base: cs.base,
            code_bits: start_state::code_bits(cs.rights(), efer),
            ring: cpl.into(),
        }
    }

    fn jump(&mut self, rip: u64, rflags: u64) {
        (self.vmcb.rip, self.vmcb.rflags) = (rip, rflags);
        self.vmcb.interrupt_state &= !vmcb::INTERRUPT_SHADOW;
    }

    fn instruction_end(&self) -> u64 {
        self.next_rip
    }

    fn note_single_step(&mut self) {
        self.vmcb.dr6 |= start_state::DR6_SINGLE_STEP;
    }

    fn interrupts_enabled(&self) -> bool {
        self.vmcb.rflags & RFlags::INTERRUPT_FLAG.bits() != 0
    }

    fn in_interrupt_shadow(&self) -> bool {
        self.vmcb.interrupt_state & vmcb::INTERRUPT_SHADOW != 0
    }

    fn nmis_blocked(&self) -> bool {
        self.nmi != NmiState::Open
    }

    fn task_priority(&self) -> u8 {
        (self.vmcb.interrupt_control & vmcb::VIRTUAL_TASK_PRIORITY) as u8
    }
}

/// Runs the vCPU until it exits. VMRUN itself switches RAX and RSP.
///
/// # Safety
///
/// `address` must be `vmcb`'s machine address, and the VMCB must confine the vCPU.
#[unsafe(naked)]
unsafe extern "sysv64" fn enter(general: &mut [u64; 16], address: u64, vmcb: &mut Vmcb) {
    naked_asm!(
        save_host_registers!(),
        "mov rax, rsi",
        load_vcpu_registers!(),
        "vmrun rax",
        store_vcpu_registers!(),
        restore_host_registers!(),
        "ret",
    )
}
