//! How dom0 starts a guest's vCPU, lends it time, and learns why it came back.

constants! {
    /// The most vCPUs in a guest. vCPU `n` has x2APIC id `n`.
    MAX_VCPUS: u32 = 8;

    /// dom0 has an interrupt to take, a timer to set or a vCPU to wake. Then it runs this again.
    /// If the vCPU spins, [`Run::data`] has a bit for each other vCPU that waits for a CPU.
    EXIT_YIELD: u32 = 0;
    /// The vCPU is idle, or not started, until [`Run::deadline`] or until a wake mask names it.
    EXIT_HALT: u32 = 1;
    /// It reads [`Run::size`] bytes from port [`Run::address`]. The next run takes [`Run::data`].
    EXIT_PORT_READ: u32 = 2;
    /// It wrote [`Run::size`] bytes of [`Run::data`] to port [`Run::address`].
    EXIT_PORT_WRITE: u32 = 3;
    /// The instruction in [`Run::registers`] touches [`Run::address`], which is not RAM. dom0
    /// carries it out and resumes with [`RUN_SET_REGISTERS`], or with [`RUN_FAULT`].
    EXIT_MMIO: u32 = 4;
    /// As [`EXIT_MMIO`], for `ins` or `outs` on port [`Run::address`].
    EXIT_PORT_STRING: u32 = 5;
    /// The domain has stopped, for the `STOP_*` reason in [`Run::data`]. [`Run::registers`] is
    /// filled in if this vCPU caused it.
    EXIT_STOPPED: u32 = 6;
    /// A wild write was recorded in the domain's information. dom0 runs the vCPU again.
    EXIT_WILD_WRITE: u32 = 7;
    /// The guest has handed a journal over for replay. dom0 runs the vCPU again.
    EXIT_JOURNAL_HELD: u32 = 8;
    /// The `LOG_OP_*` in [`Run::data`], whose struct is at [`Run::address`], has opened, committed
    /// to or dropped a journal on a watched disk. The guest gets its result when it runs again.
    EXIT_JOURNAL_CHANGED: u32 = 9;
    /// The disk in [`Run::data`] has a kept change, which dom0 must take before it runs the vCPU
    /// again. The vCPU's call to the journal in [`Run::address`] has either made that change, or
    /// must wait for it and will be repeated. Since version 5.
    EXIT_CHANGE_KEPT: u32 = 10;

    /// [`Run::flags`]: first load the general registers, `rip` and the arithmetic flags.
    RUN_SET_REGISTERS: u32 = 1;
    /// [`Run::flags`]: first raise #GP in the guest.
    RUN_FAULT: u32 = 2;
}

structs! {
    /// Starts a vCPU in flat 32-bit protected mode with paging and interrupts off, as the PVH,
    /// Multiboot and 32-bit Linux boot protocols ask. Its APIC is in x2APIC mode. The guest
    /// starts its other vCPUs itself, with INIT and SIPI.
    Start as hf_start {
        domain: u32,
        vcpu: u32,
        eip: u32,
        eax: u32,
        ebx: u32,
        esi: u32,
    }

    /// What dom0 needs to fetch, decode and carry out one instruction.
    Registers as hf_registers {
        /// In encoding order: rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8 to r15.
        general: [u64; 16],
        rip: u64,
        rflags: u64,
        cr0: u64,
        cr3: u64,
        cr4: u64,
        efer: u64,
        cs_base: u64,
        /// 16, 32 or 64.
        code_bits: u32,
        /// The privilege level, 0 to 3.
        ring: u32,
    }

    /// Runs a vCPU on the calling CPU until it needs dom0.
    Run as hf_run {
        domain: u32,
        vcpu: u32,
        /// In: `RUN_*`. Out: zero.
        flags: u32,
        /// Out: `EXIT_*`.
        exit: u32,
        /// In: the TSC value at which dom0 will interrupt this CPU, or 0 if it has set no timer.
        /// The vCPU runs only while its own timer is due no sooner, and yields otherwise.
        armed: u64,
        /// Out, at every exit: the TSC value at which the vCPU's timer is due, or 0.
        deadline: u64,
        /// Out, at every exit: the halted vCPUs that dom0 must wake, one bit each.
        wake: u32,
        size: u32,
        address: u64,
        data: u64,
        registers: Registers,
    }
}
