//! The exits by which dom0 plays a guest's devices.

use core::arch::asm;
use core::sync::atomic::Ordering::SeqCst;

use guest_abi::GUEST_LOW_RAM_END;
use guest_abi::vcpu::*;

use crate::cpu::traps::{self, GENERAL_PROTECTION, try_write};
use crate::dom0::Guest;
use crate::guest::{report, write_port};
use crate::ram::page;

/// The real serial port, which a guest must not reach.
const PORT: u16 = 0x3f8;
const DEVICE: u64 = GUEST_LOW_RAM_END + 0x1238;
// Indices of `Registers::general`.
const RAX: usize = 0;
const RCX: usize = 1;
const RSI: usize = 6;
const R15: usize = 15;

pub fn port_writes_reach_dom0() {
    let mut guest = Guest::start(|| {
        // SAFETY: a guest's ports lead only to dom0's side of the test.
        unsafe {
            asm!("out dx, al", "out dx, ax", "out dx, eax", in("dx") PORT, in("rax") !0x1234_5678u64);
            asm!("out 0x80, al", in("al") 7u8);
        }
        write_port(0xffff, 9u8);
    });
    let serial = PORT.into();
    for expected in [
        (serial, 1, 0x87),
        (serial, 2, 0xa987),
        (serial, 4, 0xedcb_a987),
        (0x80, 1, 7),
        (0xffff, 1, 9),
    ] {
        let run = guest.expect(EXIT_PORT_WRITE);
        assert_eq!((run.address, run.size, run.data), expected);
    }
    guest.finish();
}

pub fn port_reads_fill_only_their_part_of_rax() {
    let mut guest = Guest::start(|| {
        let mut rax = [u64::MAX; 3];
        // SAFETY: a guest's ports lead only to dom0's side of the test.
        unsafe {
            asm!("in al, dx", in("dx") PORT, inout("rax") rax[0]);
            asm!("in ax, dx", in("dx") PORT, inout("rax") rax[1]);
            asm!("in eax, dx", in("dx") PORT, inout("rax") rax[2]);
        }
        assert_eq!(rax, [0xffff_ffff_ffff_ff88, 0xffff_ffff_ffff_7788, 0x5566_7788]);
    });
    for size in [1, 2, 4] {
        let run = guest.expect(EXIT_PORT_READ);
        assert_eq!((run.address, run.size), (PORT.into(), size));
        run.data = 0x1122_3344_5566_7788;
    }
    guest.finish();
}

pub fn string_port_instruction_is_left_to_dom0() {
    let mut guest = Guest::start(|| {
        let left: u64;
        // SAFETY: it only reads a data page.
        unsafe {
            asm!("rep outsb", in("dx") PORT, inout("rsi") page(0) => _, inout("rcx") 5u64 => left);
        }
        assert_eq!(left, 0);
    });
    let run = guest.expect(EXIT_PORT_STRING);
    let general = &mut run.registers.general;
    assert_eq!((run.address, general[RSI], general[RCX]), (PORT.into(), page(0), 5));
    general[RCX] = 0;
    run.registers.rip += 2;
    run.flags = RUN_SET_REGISTERS;
    guest.finish();
}

pub fn dom0_completes_an_mmio_instruction() {
    const CARRY: u64 = 1;
    let mut guest = Guest::start(|| {
        let (loaded, r15, carry): (u64, u64, u8);
        // SAFETY: no RAM is there. The load is three bytes long.
        unsafe {
            asm!("clc", "mov rax, [rcx]", "setc dl", in("rcx") DEVICE, out("rax") loaded,
                 inout("r15") 15u64 => r15, out("dl") carry);
        }
        assert_eq!((loaded, r15, carry), (0xfeed, 16, 1));
    });
    let run = guest.expect(EXIT_MMIO);
    let registers = &mut run.registers;
    assert_eq!((run.address, registers.general[RCX], registers.general[R15]), (DEVICE, DEVICE, 15));
    assert_eq!((registers.code_bits, registers.ring), (64, 0));
    assert_eq!(registers.cr3, x86_64::registers::control::Cr3::read().0.start_address().as_u64());
    (registers.general[RAX], registers.general[R15]) = (0xfeed, 16);
    registers.rflags |= CARRY;
    registers.rip += 3;
    run.flags = RUN_SET_REGISTERS;
    guest.finish();
}

pub fn dom0_can_fault_a_write_past_the_end_of_ram() {
    let mut guest = Guest::start(|| {
        assert_eq!(try_write(page(Guest::PAGES), 0), Err(GENERAL_PROTECTION));
        report(traps::PROBED.load(SeqCst) as u32);
    });
    let run = guest.expect(EXIT_MMIO);
    assert_eq!(run.address, page(Guest::PAGES));
    run.flags = RUN_FAULT;
    let rip = run.registers.rip;
    assert_eq!(guest.run_to_pause(), rip);
}
