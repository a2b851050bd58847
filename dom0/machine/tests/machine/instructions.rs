//! Fetching, decoding and carrying out the instructions that reach devices.

use std::io::{self, Write};

use guest_abi::vcpu::*;
use holdfast_machine::Spec;
use zerocopy::FromZeros;

use crate::channels;
use crate::rig::{self, MEMORY, Recorder, Rig, noise};

const CODE: u64 = 0x5000;
const PAGING: u64 = 1 << 31;
const PAE: u64 = 1 << 5;
const LONG_MODE: u64 = 1 << 10;
const FILLER: u64 = 0x1111_1111_1111_1111;

fn registers() -> Registers {
    Registers { general: [FILLER; 16], rip: CODE, code_bits: 64, ..Registers::new_zeroed() }
}

/// The registers after an exit, or `None` if the guest gets a fault.
fn resume(rig: &Rig, exit: u32, address: u64, registers: Registers) -> Option<Registers> {
    let run = rig.domain.exit(Run { registers, ..rig::exit(exit, address, 0, 0) });
    assert!([RUN_SET_REGISTERS, RUN_FAULT].contains(&run.flags));
    let Registers { general, rip, .. } = run.registers;
    (run.flags == RUN_SET_REGISTERS).then_some(Registers { general, rip, ..registers })
}

/// A machine, and eight bytes of device memory that keep what is written: an MSI-X address.
fn start() -> (Rig, u64) {
    let rig = channels::start(io::sink());
    let cell = rig.bar((2, 0), 1);
    (rig, cell)
}

#[test]
fn loads_fill_the_right_part_of_the_right_register() {
    let (rig, cell) = start();
    rig.store(cell, 0x8584_8382);
    rig.store(cell + 4, 0x0908_0706);
    let cases: [(&[u8], usize, u64); 10] = [
        (&[0x8a, 0x07], 0, 0x1111_1111_1111_1182), // mov al, [rdi]
        (&[0x8a, 0x3f], 3, 0x1111_1111_1111_8211), // mov bh, [rdi]
        (&[0x40, 0x8a, 0x3f], 7, 0x1111_1111_1111_1182), // mov dil, [rdi]
        (&[0x66, 0x8b, 0x0f], 1, 0x1111_1111_1111_8382), // mov cx, [rdi]
        (&[0x44, 0x8b, 0x7f, 0x10], 15, 0x8584_8382), // mov r15d, [rdi + 16]
        (&[0x48, 0x8b, 0x17], 2, 0x0908_0706_8584_8382), // mov rdx, [rdi]
        (&[0x0f, 0xb7, 0x07], 0, 0x8382),          // movzx eax, word [rdi]
        (&[0x0f, 0xbe, 0x07], 0, 0xffff_ff82),     // movsx eax, byte [rdi]
        (&[0x48, 0x63, 0x07], 0, 0xffff_ffff_8584_8382), // movsxd rax, [rdi]
        (&[0xa1, 0, 0, 0, 0xc0, 0, 0, 0, 0], 0, 0x8584_8382), // mov eax, [0xc0000000]
    ];
    for (code, index, value) in cases {
        rig.write(CODE, code);
        let after = resume(&rig, EXIT_MMIO, cell, registers()).unwrap();
        let mut expected = [FILLER; 16];
        expected[index] = value;
        assert_eq!((after.general, after.rip), (expected, CODE + code.len() as u64), "{code:x?}");
    }
}

#[test]
fn stores_write_as_many_bytes_as_their_operand() {
    let (rig, cell) = start();
    let cases: [(&[u8], u64); 5] = [
        (&[0x88, 0x27], 0x02),                                       // mov [rdi], ah
        (&[0x66, 0x89, 0x07], 0x0201),                               // mov [rdi], ax
        (&[0x48, 0x89, 0x07], 0x0807_0605_0403_0201),                // mov [rdi], rax
        (&[0xc7, 0x07, 0xfe, 0xff, 0xff, 0xff], 0xffff_fffe),        // mov dword [rdi], -2
        (&[0x48, 0xc7, 0x07, 0xfe, 0xff, 0xff, 0xff], -2i64 as u64), // mov qword [rdi], -2
    ];
    for (code, value) in cases {
        rig.store(cell, 0);
        rig.store(cell + 4, 0);
        rig.write(CODE, code);
        let mut before = registers();
        before.general[0] = 0x0807_0605_0403_0201;
        resume(&rig, EXIT_MMIO, cell, before).unwrap();
        assert_eq!(rig.load(cell) | rig.load(cell + 4) << 32, value, "{code:x?}");
    }
}

#[test]
fn anything_but_a_plain_move_faults() {
    let (rig, cell) = start();
    // add, movups, a move to a segment register, movsb, a move of registers, and no instruction.
    let cases: [&[u8]; 6] =
        [&[0x01, 0x07], &[0x0f, 0x11, 0x07], &[0x8e, 0x1f], &[0xa4], &[0x89, 0xc0], &[0x66; 16]];
    for code in cases {
        rig.write(CODE, code);
        assert!(resume(&rig, EXIT_MMIO, cell, registers()).is_none(), "{code:x?}");
    }
    assert!(resume(&rig, EXIT_MMIO, cell, Registers { rip: MEMORY, ..registers() }).is_none());
}

/// Builds tables from 0x10_0000 on that map `linear` to `page`. `shifts` has, from the root down,
/// the lowest address bit that each level indexes by.
fn map(rig: &Rig, shifts: &[u32], entry_size: u64, linear: u64, page: u64) {
    for (level, shift) in shifts.iter().enumerate() {
        let table = 0x10_0000 + 0x1000 * level as u64;
        let leaf = page | if *shift > 12 { 0x80 } else { 0 };
        let entry = if level + 1 == shifts.len() { leaf } else { table + 0x1000 } | 3;
        let index = (linear >> shift) % (4096 / entry_size);
        rig.write(table + index * entry_size, &entry.to_le_bytes()[..entry_size as usize]);
    }
}

fn paged(rip: u64) -> Registers {
    Registers { rip, cr0: PAGING, cr3: 0x10_0000, cr4: PAE, efer: LONG_MODE, ..registers() }
}

#[test]
fn instruction_is_found_in_every_paging_mode() {
    let (high, low) = (0xffff_ffff_8140_5678, 0xc140_5678);
    let cases: [(&[u32], u64, Registers); 7] = [
        (&[39, 30, 21, 12], 8, paged(high)),
        (&[39, 30, 21], 8, paged(high)),
        (&[39, 30], 8, paged(high)),
        (&[48, 39, 30, 21, 12], 8, Registers { cr4: PAE | 1 << 12, ..paged(high) }),
        (&[30, 21, 12], 8, Registers { efer: 0, code_bits: 32, ..paged(low) }),
        (&[22, 12], 4, Registers { efer: 0, cr4: 0, code_bits: 32, ..paged(low) }),
        (&[22], 4, Registers { efer: 0, cr4: 1 << 4, code_bits: 32, ..paged(low) }),
    ];
    for (shifts, entry_size, before) in cases {
        let (rig, cell) = start();
        assert!(resume(&rig, EXIT_MMIO, cell, before).is_none());
        let span = 1 << shifts.last().unwrap();
        let page = 0x80_0000 / span * span;
        map(&rig, shifts, entry_size, before.rip, page);
        rig.write(page + before.rip % span, &[0x8b, 0x07]);
        assert_eq!(resume(&rig, EXIT_MMIO, cell, before).unwrap().rip, before.rip + 2);
    }
}

#[test]
fn next_page_is_needed_only_by_an_instruction_that_reaches_into_it() {
    let (rig, cell) = start();
    let shifts = [39, 30, 21, 12];
    map(&rig, &shifts, 8, 0x4000, 0x80_0000);
    rig.write(0x80_0ffd, &[0x8b, 0x07, 0x8b]);
    assert!(resume(&rig, EXIT_MMIO, cell, paged(0x4ffd)).is_some());
    assert!(resume(&rig, EXIT_MMIO, cell, paged(0x4fff)).is_none());
    map(&rig, &shifts, 8, 0x5000, 0x90_0000);
    rig.write(0x90_0000, &[0x47, 0x10]);
    assert_eq!(resume(&rig, EXIT_MMIO, cell, paged(0x4fff)).unwrap().rip, 0x5002);
}

#[test]
fn second_instruction_in_a_page_takes_one_copy() {
    let (rig, cell) = start();
    map(&rig, &[39, 30, 21], 8, 0, 0x80_0000);
    rig.write(0x80_0000, &[0x8b, 0x07]);
    rig.write(0x8f_0000, &[0x8b, 0x47, 0x10]);
    resume(&rig, EXIT_MMIO, cell, paged(0)).unwrap();
    rig.domain.state().batches.clear();
    assert_eq!(resume(&rig, EXIT_MMIO, cell, paged(0xf_0000)).unwrap().rip, 0xf_0003);
    assert_eq!(rig.domain.state().batches.len(), 1);
    let elsewhere = Registers { cr3: 0x30_0000, ..paged(0) };
    assert!(resume(&rig, EXIT_MMIO, cell, elsewhere).is_none());
}

#[test]
fn remapped_code_is_fetched_from_its_new_page() {
    let (rig, cell) = start();
    for (page, code) in [(0x80_0000, &[0x8b, 0x07][..]), (0x90_0000, &[0x8b, 0x47, 0x10])] {
        map(&rig, &[39, 30, 21, 12], 8, 0x4000, page);
        rig.write(page, code);
        let after = resume(&rig, EXIT_MMIO, cell, paged(0x4000)).unwrap();
        assert_eq!(after.rip, 0x4000 + code.len() as u64);
    }
}

/// Runs a string instruction on the serial port until it is done, with `rcx` as given.
fn run_string(rig: &Rig, code: &[u8], mut registers: Registers, rcx: u64) -> Option<Registers> {
    rig.write(CODE, code);
    (registers.general[1], registers.general[6], registers.general[7]) = (rcx, 0x9000, 0xa000);
    for _ in 0..=rcx {
        registers = resume(rig, EXIT_PORT_STRING, 0x3f8, registers)?;
        if registers.rip != CODE {
            return Some(registers);
        }
    }
    panic!("the instruction never ends");
}

#[test]
fn outs_sends_a_string_in_either_direction() {
    let output = Recorder::default();
    let rig = Rig::start(Spec { serial: Box::new(output.clone()), ..rig::spec() });
    rig.write(0x8fff, b"zabc");
    let after = run_string(&rig, &[0xf3, 0x6e], registers(), 3).unwrap();
    assert_eq!((after.general[1], after.general[6], after.rip), (0, 0x9003, CODE + 2));
    run_string(&rig, &[0xf3, 0x6e], Registers { rflags: 1 << 10, ..registers() }, 2).unwrap();
    run_string(&rig, &[0xf3, 0x6e], registers(), 0).unwrap();
    assert_eq!(run_string(&rig, &[0x6e], registers(), 9).unwrap().general[1], 9);
    assert_eq!(output.bytes(), b"abcaza");
}

#[test]
fn ins_stores_only_where_the_guest_could() {
    let rig = Rig::start(rig::spec());
    rig.machine.serial_input().write_all(b"hi").unwrap();
    run_string(&rig, &[0xf3, 0x6c], registers(), 2).unwrap();
    assert_eq!(rig.read(0xa000, 2), b"hi");

    assert!(run_string(&rig, &[0x6c], Registers { ring: 3, ..registers() }, 1).is_none());
    map(&rig, &[39, 30, 21], 8, 0, 0);
    assert!(run_string(&rig, &[0x6c], paged(CODE), 1).is_some());
    rig.write(0x10_0000, &[1]);
    assert!(run_string(&rig, &[0x6c], paged(CODE), 1).is_none());
    rig.domain.state().protected.insert(0xa000);
    assert!(run_string(&rig, &[0x6c], registers(), 1).is_none());
}

#[test]
fn random_code_and_tables_get_an_answer() {
    let (rig, cell) = start();
    let mut random = fastrand::Rng::with_seed(1);
    rig.write(0, &noise(2, 0x1_0000));
    let outcomes = (0..3000).filter(|_| {
        let mut before = registers();
        before.general.fill_with(|| random.u64(..) >> random.u32(..64));
        before.rip =
            if random.u8(..8) == 0 { u64::MAX - random.u64(..16) } else { random.u64(..0xf000) };
        before.code_bits = 16 << random.u32(..3);
        if random.u8(..4) == 0 {
            (before.cr0, before.cr3) = (PAGING, random.u64(..0x1_0000));
            (before.cr4, before.efer) = (random.u64(..), random.u64(..));
        }
        let (exit, address) =
            if random.bool() { (EXIT_MMIO, cell) } else { (EXIT_PORT_STRING, 0x80) };
        resume(&rig, exit, address, before).is_some()
    });
    assert!((1..3000).contains(&outcomes.count()));
}
