/*
 * One segment, laid out in the file as it is in memory. Loaders can then take it as a flat image,
 * which is the only way in which QEMU's Multiboot loader accepts a 64-bit ELF file.
 */
ENTRY(multiboot_entry)

PHDRS { image PT_LOAD; }

SECTIONS {
    . = 2M;
    image_start = .;
    .text : { KEEP(*(.multiboot)) *(.text .text.*) } :image
    .rodata : { *(.rodata .rodata.*) } :image
    .data : { *(.data .data.*) *(.got .got.*) } :image
    image_file_end = .;
    .bss : ALIGN(4K) { *(.bss .bss.*) . = ALIGN(4K); } :image
    image_end = .;
    /DISCARD/ : { *(.eh_frame*) *(.note*) *(.comment) }
}
