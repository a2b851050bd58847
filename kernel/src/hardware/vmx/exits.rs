//! What each of VT-x's exits means.

use super::host_nmi;
use super::processor::{CR4_MCE, VmxProcessor, write_dr6};
use super::vmcs::{self, exit};
use crate::hardware::has_bit;
use crate::vendor::{Event, Exit, Role};
use core::sync::atomic::Ordering::SeqCst;
use x86_64::registers::debug::Dr6;

/// In a qualification: the exit cut an `iret` short, which has let NMIs in.
const UNBLOCKED_NMIS: u32 = 12;
/// In a notify exit's qualification: the vCPU's state is lost.
const CONTEXT_INVALID: u32 = 0;
const DR6_BREAKPOINTS: u64 = 0xf;
/// The breakpoints, a debug register access, and a single step.
const DR6_CAUSES: u64 = DR6_BREAKPOINTS | (0b11 << 13);
const DR7_GENERAL_DETECT: u64 = 1 << 13;

impl VmxProcessor {
    pub(super) fn decode_exit(&mut self, reason: u64) -> Exit {
        let qualification = || vmcs::EXIT_QUALIFICATION.read();
        match reason & exit::REASON {
            exit::INTERRUPT | exit::PREEMPTION_TIMER => Exit::HostInterrupt,
            exit::INTERRUPT_WINDOW => Exit::Handled,
            exit::NMI_WINDOW => match self.role {
                Role::Dom0 if self.nmi_is_owed().swap(false, SeqCst) => Exit::Exception(Event::Nmi),
                Role::Guest if self.nmi_is_owed().load(SeqCst) => Exit::HostInterrupt,
                _ => Exit::Handled,
            },
            exit::EXCEPTION_OR_NMI => self.exception(qualification()),
            exit::EPT_VIOLATION => {
                keep_nmis_blocked(qualification());
                Exit::NestedFault { address: vmcs::FAULT_ADDRESS.read() }
            }
            exit::NOTIFY if !has_bit(qualification(), CONTEXT_INVALID) => {
                keep_nmis_blocked(qualification());
                Exit::HostInterrupt
            }
            exit::VMCALL => Exit::Hypercall,
            exit::CPUID => Exit::Cpuid,
            exit::RDMSR => Exit::ReadMsr,
            exit::WRMSR => Exit::WriteMsr,
            exit::XSETBV => Exit::SetXcr,
            exit::PAUSE => Exit::Spinning,
            exit::HLT => Exit::Halt,
            exit::IO => {
                let access = qualification();
                let (port, size) = ((access >> 16) as u16, (access as u8 & 7) + 1);
                Exit::Port { port, size, write: !has_bit(access, 3), string: has_bit(access, 4) }
            }
            exit::CONTROL_REGISTER => self.control_register(qualification()),
            // INVD would lose other domains' writes, and a guest has no device that needs WBINVD.
            exit::INVD | exit::WBINVD => Exit::Emulated,
            exit::RDPMC => Exit::Exception(Event::GENERAL_PROTECTION),
            exit::MWAIT if self.role == Role::Dom0 => Exit::Handled,
            // Most of these exit in any ring, so any process can cause them.
            exit::VMCLEAR..=exit::VMXON
            | exit::SEAMCALL
            | exit::TDCALL
            | exit::INVEPT
            | exit::INVVPID
            | exit::GETSEC
            | exit::MONITOR
            | exit::MWAIT => Exit::Exception(Event::INVALID_OPCODE),
            exit::TRIPLE_FAULT => Exit::TripleFault,
            // A soft reset reaches the CPU as INIT, which VT-x holds back.
            exit::INIT if self.role == Role::Dom0 => Exit::TripleFault,
            code => Exit::Broken { code },
        }
    }

    fn exception(&mut self, qualification: u64) -> Exit {
        const NMI: u64 = 2;
        const INT1: u64 = 5;
        let information = vmcs::EXIT_EVENT.read();
        match ((information >> 8) & 7, information as u8) {
            (NMI, _) => {
                host_nmi::take();
                Exit::HostInterrupt
            }
            (INT1, _) => Exit::Int1,
            // The exit came before the CPU updated the debug registers.
            (_, 1) => {
                write_dr6((Dr6::read_raw() & !DR6_BREAKPOINTS) | (qualification & DR6_CAUSES));
                vmcs::DR7.set_bits(DR7_GENERAL_DETECT, false);
                Exit::Exception(Event::DEBUG)
            }
            (_, 17) => Exit::Exception(Event::ALIGNMENT_CHECK),
            (_, 18) => Exit::MachineCheck,
            _ => Exit::Broken { code: information },
        }
    }

    fn control_register(&mut self, access: u64) -> Exit {
        const WRITE: u64 = 0;
        const READ: u64 = 1;
        let operand = &mut self.general[(access >> 8) as usize & 0xf];
        match (access & 0xf, (access >> 4) & 3) {
            // Only a write that differs from the shadow in a masked bit exits. So the instruction
            // is simply run again, and the CPU makes its checks and its changes of mode.
            (0, WRITE) => {
                vmcs::CR0_SHADOW.write(*operand);
                Exit::Handled
            }
            (4, WRITE)
                if self.role == Role::Guest && *operand & CR4_MCE != vmcs::CR4_SHADOW.read() =>
            {
                vmcs::CR4_SHADOW.write(*operand & CR4_MCE);
                Exit::Handled
            }
            (8, WRITE) if *operand < 16 => {
                self.task_priority = *operand as u8;
                Exit::Emulated
            }
            (8, READ) => {
                *operand = self.task_priority.into();
                Exit::Emulated
            }
            // A bit of CR4 or CR8 that the vCPU may not set.
            _ => Exit::Exception(Event::GENERAL_PROTECTION),
        }
    }
}

/// An `iret` that was cut short will be executed again, and NMIs must wait until then. The bit
/// that tells of it means nothing if an event was being delivered.
fn keep_nmis_blocked(qualification: u64) {
    let delivering = has_bit(vmcs::INTERRUPTED_EVENT.read(), 31);
    if !delivering && has_bit(qualification, UNBLOCKED_NMIS) {
        vmcs::INTERRUPTIBILITY.set_bits(vmcs::BLOCKED_BY_NMI, true);
    }
}
