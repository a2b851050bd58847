//! What each of VT-x's exits means.

use super::processor::{VmxProcessor, write_dr6};
use super::vmcs::{self, exit};
use crate::hardware::has_bit;
use crate::vendor::{Event, Exit, Processor, Role};
use core::sync::atomic::Ordering::SeqCst;
use x86_64::registers::debug::Dr6;

/// In an EPT violation's qualification: the access was an `iret`'s, which has let NMIs in.
const UNBLOCKED_NMIS: u32 = 12;
const DR6_BREAKPOINTS: u64 = 0xf;
/// The breakpoints, a debug register access, and a single step.
const DR6_CAUSES: u64 = DR6_BREAKPOINTS | (0b11 << 13);
const DR7_GENERAL_DETECT: u64 = 1 << 13;

impl VmxProcessor {
    /// `delivering` says that the exit cut the delivery of an event short.
    pub(super) fn decode_exit(&mut self, delivering: bool) -> Exit {
        let qualification = || vmcs::EXIT_QUALIFICATION.read();
        match vmcs::EXIT_REASON.read() {
            exit::INTERRUPT | exit::PREEMPTION_TIMER => Exit::HostInterrupt,
            exit::INTERRUPT_WINDOW => Exit::Handled,
            exit::NMI_WINDOW => match self.role {
                Role::Dom0 if self.nmi_is_owed().swap(false, SeqCst) => Exit::Exception(Event::Nmi),
                Role::Guest if self.nmi_is_owed().load(SeqCst) => Exit::HostInterrupt,
                _ => Exit::Handled,
            },
            exit::EXCEPTION_OR_NMI => self.exception(qualification()),
            exit::EPT_VIOLATION => {
                // The `iret` will be executed again, and NMIs must wait until then.
                if !delivering && has_bit(qualification(), UNBLOCKED_NMIS) {
                    vmcs::INTERRUPTIBILITY.set_bits(vmcs::BLOCKED_BY_NMI, true);
                }
                Exit::NestedFault { address: vmcs::FAULT_ADDRESS.read() }
            }
            exit::VMCALL => Exit::Hypercall,
            exit::CPUID => Exit::Cpuid,
            exit::RDMSR => Exit::ReadMsr,
            exit::WRMSR => Exit::WriteMsr,
            exit::XSETBV => Exit::SetXcr,
            exit::HLT => Exit::Halt,
            exit::IO => {
                let access = qualification();
                let (port, size) = ((access >> 16) as u16, (access as u8 & 7) + 1);
                Exit::Port { port, size, write: !has_bit(access, 3), string: has_bit(access, 4) }
            }
            exit::CONTROL_REGISTER => self.control_register(qualification()),
            // INVD would lose other domains' writes, and a guest has no device that needs WBINVD.
            exit::INVD | exit::WBINVD => self.skipped(),
            exit::RDPMC => Exit::Exception(Event::GENERAL_PROTECTION),
            exit::VMCLEAR..=exit::VMXON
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

    fn skipped(&mut self) -> Exit {
        self.skip_instruction();
        Exit::Handled
    }

    fn exception(&mut self, qualification: u64) -> Exit {
        const NMI: u64 = 2;
        const INT1: u64 = 5;
        let information = vmcs::EXIT_EVENT.read();
        match ((information >> 8) & 7, information as u8) {
            (NMI, _) => {
                self.nmi_is_owed().store(true, SeqCst);
                Exit::HostInterrupt
            }
            (INT1, _) => {
                self.skip_instruction();
                Exit::Exception(Event::DEBUG)
            }
            // The exit came before the CPU updated the debug registers.
            (_, 1) => {
                write_dr6((Dr6::read_raw() & !DR6_BREAKPOINTS) | (qualification & DR6_CAUSES));
                vmcs::DR7.set_bits(DR7_GENERAL_DETECT, false);
                Exit::Exception(Event::DEBUG)
            }
            (_, 17) => Exit::Exception(Event::ALIGNMENT_CHECK),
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
            (8, WRITE) if *operand < 16 => {
                self.task_priority = *operand as u8;
                self.skipped()
            }
            (8, READ) => {
                *operand = self.task_priority.into();
                self.skipped()
            }
            // A bit of CR4 or CR8 that the vCPU may not set.
            _ => Exit::Exception(Event::GENERAL_PROTECTION),
        }
    }
}
