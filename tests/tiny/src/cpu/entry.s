# From the PVH entry point, a startup IPI or a wakeup to Rust in long mode; and the trap stubs.

.set CODE_32, 0x08
.set CODE_64, 0x10
.set DATA, 0x18
.set TSS, 0x30
.set MAPPED_GIB, 16
.set PRESENT_WRITABLE_USER, 7
.set LARGE_PAGE, 0x80

.section .note.pvh, "a", @note
    .balign 4
    .long 4, 4, 18                      # XEN_ELFNOTE_PHYS32_ENTRY
    .asciz "Xen"
    .long entry

.text
.code32
.global entry
entry:
    mov $stack_top, %esp

    # Map memory one to one, for user mode too.
    movl $directory_pointers + PRESENT_WRITABLE_USER, top_table
    xor %ecx, %ecx
1:  mov %ecx, %eax
    shl $12, %eax
    add $directories + PRESENT_WRITABLE_USER, %eax
    mov %eax, directory_pointers(, %ecx, 8)
    inc %ecx
    cmp $MAPPED_GIB, %ecx
    jb 1b
    xor %ecx, %ecx
1:  mov $1 << 21, %eax
    mul %ecx
    or $LARGE_PAGE + PRESENT_WRITABLE_USER, %eax
    mov %eax, directories(, %ecx, 8)
    mov %edx, directories + 4(, %ecx, 8)
    inc %ecx
    cmp $MAPPED_GIB * 512, %ecx
    jb 1b

    # Fill in the TSS's base, and clear the busy bit, which a copy of dom0's image has set.
    mov $tss, %eax
    mov %ax, gdt + TSS + 2
    shr $16, %eax
    mov %al, gdt + TSS + 4
    movb $0x89, gdt + TSS + 5
    mov %ah, gdt + TSS + 7
    lgdt gdt_pointer
    mov $TSS, %ax
    ltr %ax
    mov ${main}, %ebp

# Calls the function at %ebp, with %ebx and %esi as its arguments.
enter_long_mode:
    mov $top_table, %eax
    mov %eax, %cr3
    mov $0x20, %eax                     # CR4.PAE
    mov %eax, %cr4
    mov $0xc0000080, %ecx               # EFER
    rdmsr
    or $0x100, %eax                     # LME
    wrmsr
    mov $0x80010033, %eax               # CR0: PG, WP, NE, ET, MP, PE
    mov %eax, %cr0
    ljmp $CODE_64, $in_long_mode
.code64
in_long_mode:
    mov $DATA, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov %esp, %esp                      # The upper halves are undefined after the switch.
    mov %ebp, %ebp
    mov %ebx, %edi
    call *%rbp

# Position-independent: it is copied below 1 MiB.
.code16
.balign 8
.global trampoline, trampoline_end
trampoline:
    lgdtl %cs:gdt_pointer - trampoline
    mov $0x11, %eax                     # CR0: ET, PE
    mov %eax, %cr0
    ljmpl $CODE_32, $second_entry
gdt_pointer:
    .word TSS + 15
    .long gdt
.balign 8
trampoline_end:

.code32
second_entry:
    mov $DATA, %eax
    mov %eax, %ds
    mov %eax, %ss
    mov $second_stack_top, %esp
    mov ${second_main}, %ebp
    jmp enter_long_mode

# From ACPI's wakeup mailbox, in long mode with the firmware's tables.
.code64
.global woken_entry
woken_entry:
    lgdt wide_gdt_pointer
    mov $top_table, %eax
    mov %rax, %cr3
    mov $second_stack_top, %esp
    mov ${woken_main}, %ebp
    push $CODE_64
    push $in_long_mode
    lretq
wide_gdt_pointer:
    .word TSS + 15
    .quad gdt

# One stub of 16 bytes for each vector. It pushes an error code, if the CPU has not, and the vector.
.code64
.balign 16
.global trap_stubs
trap_stubs:
.set vector, 0
.rept 256
    .balign 16
    .if vector != 8 && (vector < 10 || vector > 14) && vector != 17
    push $0
    .endif
    push $vector
    jmp trap
    .set vector, vector + 1
.endr

trap:
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
    push %\register
    .endr
    lea 9 * 8(%rsp), %rdi
    cld
    call {trap}
    .irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
    pop %\register
    .endr
    add $16, %rsp
    iretq

.section .descriptors, "aw"
.balign 16
gdt:
    .quad 0
    .quad 0x00cf9b000000ffff            # CODE_32
    .quad 0x00af9b000000ffff            # CODE_64
    .quad 0x00cf93000000ffff            # DATA
    .quad 0x00cff3000000ffff            # user data
    .quad 0x00affb000000ffff            # user code
    .quad 103, 0                        # TSS
tss:
    .long 0
    .quad trap_stack_top
    .fill 92

.bss
.balign 4096
top_table:
    .skip 4096
directory_pointers:
    .skip 4096
directories:
    .skip MAPPED_GIB * 4096
    .skip 256 * 1024
.global stack_top
stack_top:
    .skip 64 * 1024
second_stack_top:
    .skip 16 * 1024
trap_stack_top:

.text
