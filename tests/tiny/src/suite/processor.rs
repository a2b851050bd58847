//! An instruction or an event that passes through the hypervisor behaves as on a bare CPU.

use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use x86_64::registers::control::{Cr0, Cr0Flags, Cr3, Cr4, Cr4Flags};
use x86_64::registers::debug::{Dr6, Dr6Flags};

use crate::cpu::traps::{self, GENERAL_PROTECTION, INVALID_OPCODE, NMI, taken};
use crate::cpu::{apic, cpuid, let_interrupts_in};
use crate::dom0::Guest;
use crate::guest::PORT_PAUSE;
use crate::ram::{self, page};

/// Executes one instruction with the trap flag set, and checks that #DB comes right after it.
macro_rules! step_over {
    ($instruction:literal, $($operands:tt)*) => {{
        let next: u64;
        // SAFETY: the handler clears the flag, and each instruction's outputs are declared.
        unsafe {
            asm!("mov dr6, {0}", "push rbx", "pushfq", "bts qword ptr [rsp], 8", "popfq",
                 $instruction, "2: pop rbx", "lea {0}, [rip + 2b]", inout(reg) 0u64 => next,
                 $($operands)*);
        }
        assert_eq!(traps::STEPPED_TO.load(SeqCst), next, $instruction);
        assert!(Dr6::read().contains(Dr6Flags::STEP), $instruction);
    }};
}

pub fn single_step_stops_after_an_instruction_that_exits() {
    fn check() {
        const EFER: u32 = 0xc000_0080;
        step_over!("nop",);
        step_over!("cpuid", inout("eax") 0 => _, out("ecx") _, out("edx") _);
        step_over!("rdmsr", in("ecx") EFER, out("eax") _, out("edx") _);
    }
    check();
    let mut guest = Guest::start(|| {
        check();
        step_over!("wbinvd",);
        step_over!("out dx, al", in("dx") PORT_PAUSE);
    });
    guest.run_to_pause();
    guest.finish();
}

pub fn instruction_at_the_end_of_32_bit_code_is_followed_by_address_0() {
    Guest::start(|| {
        const CPUID: u64 = 0xa20f << 48;
        const FAR_JUMP: u8 = 0xea;
        ram::write(page(Guest::PAGES) - 8, CPUID);
        let entry = |table: u64, index| ((table & !0xfff) as *mut u64).wrapping_add(index);
        // SAFETY: this maps the data pages once more, just below 4 GiB, where nothing else is.
        // The code there leads to address 0, which leads back to 64-bit code.
        unsafe {
            let pointers = entry(Cr3::read().0.start_address().as_u64(), 0).read();
            entry(entry(pointers, 3).read(), 511).write_volatile(page(0) | 0x83);
            asm!(
                "lea eax, [rip + 2f]", "mov byte ptr [0], {jump}", "mov [1], eax",
                "mov word ptr [5], 0x10", "push rbx", "push 0x08", "push rcx", "xor eax, eax",
                "retfq", "2: mov esp, esp", "pop rbx",
                jump = const FAR_JUMP, inout("rcx") 0xffff_fffeu64 => _, clobber_abi("C"),
            );
        }
    })
    .finish();
}

pub fn cr8_is_the_task_priority() {
    const VECTOR: u8 = 0x51;
    Guest::start(|| {
        for (priority, expected) in [(15u64, 0), (5, 0), (4, 1)] {
            // SAFETY: it only changes the guest's own task priority.
            unsafe { asm!("mov cr8, {}", in(reg) priority) };
            if priority == 15 {
                apic::write(apic::SELF_IPI, VECTOR.into());
            }
            assert_eq!(apic::read(apic::TASK_PRIORITY), priority << 4);
            let_interrupts_in();
            assert_eq!(taken(VECTOR), expected, "at priority {priority}");
        }
    })
    .finish();
}

pub fn nmi_in_an_nmi_handler_waits_for_its_end() {
    fn check() {
        let before = taken(NMI);
        traps::NMIS_TO_RAISE.store(2, SeqCst);
        apic::send(apic::own_id(), apic::IPI_NMI);
        // On AMD-V, a guest's waiting NMI goes in at the next exit.
        (0..100).for_each(|_| _ = cpuid(0));
        assert_eq!(taken(NMI), before + 3);
    }
    check();
    Guest::start(check).finish();
}

pub fn bits_that_the_hypervisor_fixes_read_as_they_were_written() {
    Guest::start(|| {
        let (cr0, cr4) = (Cr0::read(), Cr4::read());
        assert!(!cr4.contains(Cr4Flags::MACHINE_CHECK_EXCEPTION));
        for (cr0, cr4) in [
            (
                cr0 ^ Cr0Flags::NUMERIC_ERROR ^ Cr0Flags::CACHE_DISABLE,
                cr4 | Cr4Flags::MACHINE_CHECK_EXCEPTION | Cr4Flags::OSFXSR,
            ),
            (cr0, cr4),
        ] {
            // SAFETY: none of these bits changes what the program does.
            unsafe { (Cr0::write(cr0), Cr4::write(cr4)) };
            cpuid(0);
            assert_eq!((Cr0::read(), Cr4::read()), (cr0, cr4));
        }
    })
    .finish();
}

pub fn instructions_that_would_hold_or_watch_the_cpu_are_refused() {
    Guest::start(|| {
        // SAFETY: each instruction must fault, or do nothing.
        let results = unsafe {
            [
                probe!("monitor", in("rax") page(0), in("ecx") 0, in("edx") 0),
                probe!("mwait", in("eax") 0, in("ecx") 0),
                probe!("rdpmc", in("ecx") 0, out("eax") _, out("edx") _),
                probe!("invd"),
            ]
        };
        let refused = Err(INVALID_OPCODE);
        assert_eq!(results, [refused, refused, Err(GENERAL_PROTECTION), Ok(())]);
    })
    .finish();
}
