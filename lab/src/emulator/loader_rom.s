/*
 * An option ROM that boots a memory image by Multiboot 1. loader_rom.rs says why, makes the image,
 * and defines the names in capitals that are not defined here.
 */

.set ATA_DATA, ATA_PORTS
.set ATA_COUNT, ATA_PORTS + 2       /* then three bytes of sector number, the drive, the command */
.set ATA_STATUS, ATA_PORTS + 7
.set ATA_MASTER_BY_LBA, 0xe0
.set ATA_READ, 0x20
.set ATA_BUSY, 0x80
.set ATA_DATA_READY, 0x08
.set E820_SIGNATURE, 0x534d4150
.set E820_ENTRY_SIZE, 20
.set MULTIBOOT_MAGIC, 0x2badb002
.set MULTIBOOT_MAP_LENGTH, 44

.code16
rom:
    .byte 0x55, 0xaa, 1             /* the signature, and the size in sectors */

    /* The BIOS calls this as the last step before it boots. Ask it for the memory map. */
    xor %ebx, %ebx
    mov %bx, %es
    mov $MEMORY_MAP, %edi
1:  mov $E820_ENTRY_SIZE, %eax
    mov %eax, %ecx
    stosl
    mov $0xe820, %eax
    mov $E820_SIGNATURE, %edx
    int $0x15
    add $E820_ENTRY_SIZE, %di
    test %ebx, %ebx
    jnz 1b
    lea -MEMORY_MAP(%edi), %ebp

    cli
    in $0x92, %al                   /* open the A20 gate */
    or $2, %al
    out %al, $0x92
    lgdtl %cs:(descriptor_table_pointer - rom)
    mov %cr0, %eax
    or $1, %eax
    mov %eax, %cr0
    ljmpl $8, $(ROM + 2f - rom)

.code32
2:  mov $16, %eax
.irp segment, ds, es, fs, gs, ss
    mov %eax, %\segment
.endr
    mov $IMAGE, %edi
    xor %ebx, %ebx                  /* the sector */
next_sector:
    test %bl, %bl
    jnz 3f
    mov $ATA_COUNT, %dx             /* a count of 0 asks for 256 */
    xor %al, %al
    out %al, %dx
    lea (ATA_MASTER_BY_LBA << 24)(%ebx), %eax
.rept 4
    inc %dx
    out %al, %dx
    shr $8, %eax
.endr
    inc %dx
    mov $ATA_READ, %al
    out %al, %dx
3:  mov $ATA_STATUS, %dx
4:  in %dx, %al
    and $ATA_BUSY | ATA_DATA_READY, %al
    cmp $ATA_DATA_READY, %al
    jne 4b
    mov $ATA_DATA, %dx
    mov $512 / 4, %ecx
    rep insl
    inc %ebx
    cmp $SECTORS, %ebx
    jb next_sector

    mov $MULTIBOOT_MAGIC, %eax
    mov $IMAGE, %ebx                /* it starts with the Multiboot information */
    mov %ebp, MULTIBOOT_MAP_LENGTH(%ebx)
    mov $ENTRY, %ecx
    jmp *%ecx

.balign 8
descriptor_table:
    .quad 0
    .quad 0x00cf9b000000ffff        /* 32-bit code */
    .quad 0x00cf93000000ffff        /* data */
descriptor_table_pointer:
    .word . - descriptor_table - 1
    .long ROM + descriptor_table - rom

.org 512                            /* the last byte becomes the checksum */
