//! The hypervisor's own interrupt table. It runs with interrupts off, so an exception is a bug,
//! except for the #GP of an instruction that it tries on a domain's behalf.

use core::arch::global_asm;
use spin::Once;
use x86_64::VirtAddr;
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::idt::{Entry, HandlerFunc};

const VECTORS: usize = 32;
const STUB_SIZE: usize = 16;
const NMI: usize = 2;

global_asm!(
    r#"
    .balign {stub_size}
    .global holdfast_exception_stubs
holdfast_exception_stubs:
    .set vector, 0
    .rept {vectors}
    .balign {stub_size}
    .if ((0x60227d00 >> vector) & 1) == 0
    pushq $0                            /* the CPU pushes no error code for this one */
    .endif
    pushq $vector
    jmp 1f
    .set vector, vector + 1
    .endr

1:  lea holdfast_try_read_msr(%rip), %rdi
    cmp %rdi, 16(%rsp)
    jb 2f
    lea 3f(%rip), %rdi
    cmp %rdi, 16(%rsp)
    jae 2f
    cmpq $13, (%rsp)
    jne 2f
    mov %rdi, 16(%rsp)
    add $16, %rsp
    iretq
2:  mov %rsp, %rdi
    and $-16, %rsp
    call {unexpected}

    .global holdfast_try_read_msr, holdfast_try_write_msr, holdfast_try_xsetbv
holdfast_try_read_msr:
    mov %edi, %ecx
    rdmsr
    mov %eax, (%rsi)
    mov %edx, 4(%rsi)
    mov $1, %eax
    ret
holdfast_try_write_msr:
    mov %edi, %ecx
    mov %esi, %eax
    wrmsr
    mov $1, %eax
    ret
holdfast_try_xsetbv:
    xor %ecx, %ecx
    mov %edi, %eax
    mov %esi, %edx
    xsetbv
    mov $1, %eax
    ret
3:  xor %eax, %eax
    ret
    "#,
    stub_size = const STUB_SIZE,
    vectors = const VECTORS,
    unexpected = sym unexpected,
    options(att_syntax),
);

unsafe extern "sysv64" {
    fn holdfast_exception_stubs();
    safe fn holdfast_try_read_msr(msr: u32, value: &mut u64) -> bool;
    fn holdfast_try_write_msr(msr: u32, low: u32, high: u32) -> bool;
    safe fn holdfast_try_xsetbv(low: u32, high: u32) -> bool;
}

extern "sysv64" fn unexpected(&[vector, error_code, rip]: &[u64; 3]) -> ! {
    let address = x86_64::registers::control::Cr2::read_raw();
    panic!("exception {vector} at {rip:#x}, with error code {error_code:#x} and CR2 {address:#x}");
}

pub(super) fn try_read_msr(msr: u32) -> Option<u64> {
    let mut value = 0;
    holdfast_try_read_msr(msr, &mut value).then_some(value)
}

/// # Safety
///
/// The value must not harm the hypervisor.
pub(super) unsafe fn try_write_msr(msr: u32, value: u64) -> Option<()> {
    // SAFETY: the caller's promise.
    unsafe { holdfast_try_write_msr(msr, value as u32, (value >> 32) as u32) }.then_some(())
}

/// The hypervisor uses no register that XCR0 governs.
pub(super) fn try_set_xcr0(value: u64) -> Option<()> {
    holdfast_try_xsetbv(value as u32, (value >> 32) as u32).then_some(())
}

type Table = [Entry<HandlerFunc>; VECTORS];

/// Loads the table on the calling CPU.
pub fn install() {
    static TABLE: Once<Table> = Once::new();
    load(TABLE.call_once(new_table));
}

/// The same, for a CPU that cannot hold NMIs off.
///
/// # Safety
///
/// `handler` must be an interrupt handler that can run at any point, and the same on each CPU.
pub(super) unsafe fn install_with_nmi_handler(handler: unsafe extern "sysv64" fn()) {
    static TABLE: Once<Table> = Once::new();
    load(TABLE.call_once(|| {
        let mut table = new_table();
        // SAFETY: the caller's promise.
        unsafe { table[NMI].set_handler_addr(VirtAddr::from_ptr(handler as *const ())) };
        table
    }));
}

fn new_table() -> Table {
    let stubs = VirtAddr::from_ptr(holdfast_exception_stubs as *const ());
    core::array::from_fn(|vector| {
        let mut entry = Entry::missing();
        // SAFETY: each stub is a handler for its vector.
        unsafe { entry.set_handler_addr(stubs + (vector * STUB_SIZE) as u64) };
        entry
    })
}

fn load(table: &'static Table) {
    let (limit, base) = (size_of_val(table) as u16 - 1, VirtAddr::from_ptr(table));
    // SAFETY: the table is complete, and lives for good.
    unsafe { x86_64::instructions::tables::lidt(&DescriptorTablePointer { limit, base }) }
}
