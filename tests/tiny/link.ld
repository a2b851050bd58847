/* One image, at the same address in dom0 and in every guest. src/ram.rs has the rest of the map. */

ENTRY(entry)

PHDRS {
    image PT_LOAD;
    note PT_NOTE;
}

SECTIONS {
    . = 16M;
    image_start = .;
    .text : { *(.text .text.*) } :image
    .note : { KEEP(*(.note.pvh)) } :image :note
    .rodata : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got .got.* .descriptors) } :image
    image_end = .;
    .data : { *(.data .data.*) }
    .bss : ALIGN(4K) { *(.bss .bss.*) }
    bss_end = .;
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note.*) }
}

ASSERT(SIZEOF(.data) == 0, "statics must start as zero: guests get a copy of dom0's running image")
ASSERT(bss_end <= 18M, "the image runs into the data pages")
