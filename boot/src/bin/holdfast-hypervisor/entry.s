/* The Multiboot headers, and each CPU's way from its first instruction into Rust. */

.set MULTIBOOT1_MAGIC, 0x1badb002
.set MULTIBOOT1_FLAGS, 0x00010003   /* aligned modules, a memory map, and the addresses below */
.set MULTIBOOT2_MAGIC, 0xe85250d6
.set CR0_PE_ET_NE_WP_PG, 0x80010031
.set CR4_PAE_MCE, 0x60
.set MSR_EFER, 0xc0000080
.set EFER_LME_NXE, 0x900
.set TABLE, 0x3                     /* present and writable */
.set LARGE_PAGE, 0x83

/* From real or protected mode. A far jump to the 64-bit code segment must follow. */
.macro enter_long_mode
    mov $CR4_PAE_MCE, %eax
    mov %eax, %cr4
    mov $root_table, %eax
    mov %eax, %cr3
    mov $MSR_EFER, %ecx
    mov $EFER_LME_NXE, %eax
    xor %edx, %edx
    wrmsr
    mov $CR0_PE_ET_NE_WP_PG, %eax
    mov %eax, %cr0
.endm

.macro load_data_segments
    mov ${data_selector}, %eax
    mov %eax, %ss
    mov %eax, %ds
    mov %eax, %es
.endm

.section .multiboot, "a"
.balign 8
multiboot1_header:
    .long MULTIBOOT1_MAGIC, MULTIBOOT1_FLAGS, -(MULTIBOOT1_MAGIC + MULTIBOOT1_FLAGS)
    .long multiboot1_header, image_start, image_file_end, image_end, multiboot_entry

.balign 8
multiboot2_header:
    .long MULTIBOOT2_MAGIC, 0, 1f - multiboot2_header
    .long 0x100000000 - (MULTIBOOT2_MAGIC + (1f - multiboot2_header))
    .long 2, 24, multiboot2_header, image_start, image_file_end, image_end
    .long 3, 12, multiboot_entry, 0
    .long 6, 8                      /* aligned modules */
    .long 0, 8
1:

.text
.code32
.global multiboot_entry
multiboot_entry:
    cli
    cld
    mov $boot_stack_end, %esp
    mov %eax, %edi                  /* main's arguments */
    mov %ebx, %esi

    mov $0x80000001, %eax
    cpuid
    bt $29, %edx
    jnc no_long_mode

    /* Map the first 4 GiB with large pages: one to one, and again at the direct map. */
    movl $page_directory_pointers + TABLE, root_table
    movl $page_directory_pointers + TABLE, root_table + 8 * {direct_map_index}
    xor %ecx, %ecx
1:  imul $0x1000, %ecx, %eax
    add $page_directories + TABLE, %eax
    mov %eax, page_directory_pointers(, %ecx, 8)
    inc %ecx
    cmp $4, %ecx
    jb 1b
    xor %ecx, %ecx
2:  imul $0x200000, %ecx, %eax
    add $LARGE_PAGE, %eax
    mov %eax, page_directories(, %ecx, 8)
    inc %ecx
    cmp $4 * 512, %ecx
    jb 2b

    enter_long_mode
    lgdt descriptor_table_pointer
    ljmp ${code_selector}, $3f

.code64
3:  load_data_segments
    mov $boot_stack_end, %esp
    call {main}

other_cpu_entry:
    load_data_segments
    mov {next_stack}(%rip), %rsp
    call {other_main}

/* The other CPUs start at a copy of this, at the start of a page below 1 MiB. */
.code16
.global trampoline
trampoline:
    cli
    cld
    lgdtl %cs:(6f - trampoline)
    enter_long_mode
    ljmpl ${code_selector}, $other_cpu_entry
6:  .word descriptor_table_pointer - descriptor_table - 1
    .long descriptor_table
    .org trampoline + 128

.code32
no_long_mode:
    mov $no_long_mode_message, %esi
4:  mov $0x3fd, %dx                 /* wait until COM1 can take a byte */
    in %dx, %al
    test $0x20, %al
    jz 4b
    lodsb
    mov $0x3f8, %dx
    out %al, %dx
    cmp $'\n', %al
    jne 4b
5:  hlt
    jmp 5b
.code64

.section .rodata
no_long_mode_message:
    .ascii "holdfast: fatal: this CPU has no 64-bit mode\r\n"
.balign 8
descriptor_table:
    .quad 0
    .quad 0x00af9b000000ffff        /* 64-bit code */
    .quad 0x00cf93000000ffff        /* data */
descriptor_table_pointer:
    .word . - descriptor_table - 1
    .long descriptor_table

.section .bss
.balign 4096
root_table:
    .skip 4096
page_directory_pointers:
    .skip 4096
page_directories:
    .skip 4 * 4096
    .skip 256 * 1024
boot_stack_end:
.text
