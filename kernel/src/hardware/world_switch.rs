//! The pieces of assembly with which both vendors enter and leave a vCPU.
//!
//! `rdi` points at the vCPU's general registers, in encoding order. RAX and RSP are left to the
//! vendor's own code.

/// Leaves `rdi` on top of the stack.
macro_rules! save_host_registers {
    () => {
        "push rbp; push rbx; push r12; push r13; push r14; push r15; push rdi"
    };
}

/// Changes no flag.
macro_rules! load_vcpu_registers {
    () => {
        "mov rcx, [rdi + 1*8]; mov rdx, [rdi + 2*8]; mov rbx, [rdi + 3*8]
         mov rbp, [rdi + 5*8]; mov rsi, [rdi + 6*8]
         .irp n, 8, 9, 10, 11, 12, 13, 14, 15
         mov r\\n, [rdi + \\n*8]
         .endr
         mov rdi, [rdi + 7*8]"
    };
}

/// Takes the pointer off the stack, and leaves it in `rdi`. The vCPU's values are wiped, so that
/// no mispredicted branch of the hypervisor's finds them.
macro_rules! store_vcpu_registers {
    () => {
        "xchg rdi, [rsp]
         mov [rdi + 1*8], rcx; mov [rdi + 2*8], rdx; mov [rdi + 3*8], rbx
         mov [rdi + 5*8], rbp; mov [rdi + 6*8], rsi
         .irp n, 8, 9, 10, 11, 12, 13, 14, 15
         mov [rdi + \\n*8], r\\n
         .endr
         pop qword ptr [rdi + 7*8]
         .irp register, ebx, edx, ebp, esi, r8d, r9d, r10d, r11d, r12d, r13d, r14d, r15d
         xor \\register, \\register
         .endr"
    };
}

/// First overwrites the 32 entries of the return predictor, which the vCPU has filled, with
/// addresses at which speculation stops. Leaves `rax` alone.
macro_rules! restore_host_registers {
    () => {
        "mov ecx, 32
         8: call 9f
         int3
         9: dec ecx
         jnz 8b
         add rsp, 32*8
         lfence
         pop r15; pop r14; pop r13; pop r12; pop rbx; pop rbp"
    };
}
