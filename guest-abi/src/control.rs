//! The operations by which dom0 manages guests.

use crate::journal::Counters;

constants! {
    /// Takes [`Attach`]. Comes before the first guest is created.
    CONTROL_ATTACH: u64 = 1;
    /// Fills in [`HostInfo`].
    CONTROL_HOST_INFO: u64 = 2;
    /// Takes and fills in [`LogText`].
    CONTROL_READ_LOG: u64 = 3;
    /// Takes [`Create`], sets the guest's memory aside, and returns the new domain's id.
    /// Ids start at 1 and are not used twice.
    CONTROL_CREATE: u64 = 4;
    /// Takes [`Target`]. Gives the guest zeroed RAM, a bounded amount a call: `Again` until done.
    CONTROL_POPULATE: u64 = 5;
    /// Takes [`Disk`].
    CONTROL_ADD_DISK: u64 = 6;
    /// Takes [`crate::vcpu::Start`].
    CONTROL_START_VCPU: u64 = 7;
    /// Takes and fills in [`crate::vcpu::Run`].
    CONTROL_RUN_VCPU: u64 = 8;
    /// Takes [`Interrupt`]. Returns the halted vCPUs that dom0 must wake, one bit each.
    CONTROL_INTERRUPT: u64 = 9;
    /// Takes [`CopyBatch`]. Returns how many segments failed.
    CONTROL_COPY: u64 = 10;
    /// Takes [`Stop`]. Stops every vCPU, holds every journal and frees all other frames, a
    /// bounded amount a call: `Again` until done. dom0 then wakes the halted vCPUs' threads.
    /// It calls this after `EXIT_STOPPED` too; the first reason given stands.
    CONTROL_STOP: u64 = 11;
    /// Takes [`Target`]. Forgets a stopped domain: `Busy` while it has a journal.
    CONTROL_DESTROY: u64 = 12;
    /// Fills in [`DomainInfo`] for the guest with the lowest id at or above its `domain`.
    CONTROL_DOMAIN_INFO: u64 = 13;
    /// Takes [`Pause`]. After an unpause, dom0 wakes the vCPUs' threads. Since version 2.
    CONTROL_PAUSE: u64 = 14;
    /// Fills in [`Costs`]. Since version 3.
    CONTROL_COSTS: u64 = 15;
    /// Has dom0 told of every change to a disk's journals. Takes [`Watch`]. Since version 4.
    CONTROL_WATCH_DISK: u64 = 16;
    /// Takes and fills in [`crate::readout::Readout`]. Returns how many segments failed. Since
    /// version 5.
    CONTROL_READ_JOURNAL: u64 = 17;

    /// The most guests at once, counting stopped ones that are not yet destroyed.
    MAX_DOMAINS: u32 = 128;
    /// The most disks in a guest.
    MAX_DISKS: u32 = 24;
    /// The size of a domain's name, padded with zero bytes.
    NAME_SIZE: u32 = 64;
    /// The most segments in a [`CopyBatch`].
    MAX_COPY_SEGMENTS: u32 = 1024;
    /// The most bytes in a [`CopyBatch`].
    MAX_COPY_BYTES: u32 = 4 << 20;
    /// How many of a domain's latest wild writes are kept.
    WILD_WRITES_KEPT: u32 = 16;

    /// [`HostInfo::vendor`]: AMD-V with NPT.
    VENDOR_AMD: u32 = 1;
    /// [`HostInfo::vendor`]: VT-x with EPT.
    VENDOR_INTEL: u32 = 2;

    /// [`Create::flags`]: let a wild write go on, as copy-on-write, where it would get #GP.
    CREATE_LOG_WILD_WRITES: u32 = 1;
    /// [`DomainInfo::flags`]: some vCPU runs, or would if dom0 gave it a turn.
    DOMAIN_ON_CPU: u32 = 1 << 16;
    /// [`DomainInfo::flags`]: its vCPUs are held by `CONTROL_PAUSE`.
    DOMAIN_PAUSED: u32 = 1 << 17;
    /// [`Disk::flags`]: the guest cannot write it, so no journal may name it.
    DISK_READ_ONLY: u32 = 1;
    /// [`Watch::flags`]: the disk's journals have `STATUS_SYNC_NEEDS_FLUSH`.
    WATCH_SYNC_NEEDS_FLUSH: u32 = 1;
    /// [`Watch::flags`]: keep each change for `CONTROL_READ_JOURNAL`, and make the next one wait
    /// until dom0 has taken it. Since version 5.
    WATCH_KEEP_CHANGES: u32 = 0x100;
    /// [`Segment::flags`]: copy from dom0 to the guest, not the other way.
    SEGMENT_TO_GUEST: u16 = 1;

    /// [`DomainInfo::state`]: created, and not yet populated.
    STATE_BUILDING: u32 = 1;
    /// [`DomainInfo::state`]: its vCPUs may run.
    STATE_RUNNING: u32 = 2;
    /// [`DomainInfo::state`]: its vCPUs no longer run, and `CONTROL_STOP` has work left.
    STATE_STOPPING: u32 = 3;
    /// [`DomainInfo::state`]: only its journals remain.
    STATE_STOPPED: u32 = 4;

    /// The guest powered off.
    STOP_POWER_OFF: u32 = 1;
    /// The guest asked for a reset.
    STOP_RESET: u32 = 2;
    /// The guest reported a panic.
    STOP_PANIC: u32 = 3;
    /// A vCPU triple-faulted, or reached a state that the CPU refuses to run.
    STOP_TRIPLE_FAULT: u32 = 4;
    /// The guest's watchdog ran out.
    STOP_WATCHDOG: u32 = 5;
    /// The operator destroyed the guest, or its device model ended.
    STOP_DESTROYED: u32 = 6;
}

structs! {
    /// What the hypervisor, which has no clock or interrupts of its own, borrows from dom0.
    Attach as hf_attach {
        /// The TSC's rate.
        tsc_khz: u32,
        /// A vector that dom0 acknowledges and otherwise ignores. The hypervisor sends it to
        /// make another CPU leave its guest.
        kick_vector: u32,
    }

    /// The hypervisor's resources.
    HostInfo as hf_host_info {
        /// `VENDOR_*`.
        vendor: u32,
        cpus: u32,
        /// Frames in the pool that guests and journals draw on.
        total_frames: u64,
        /// Those that are neither in use nor promised.
        free_frames: u64,
        /// Bytes in use on the hypervisor's heap.
        heap_bytes: u64,
        /// The window in dom0's physical address space where rounds of replay appear. It is
        /// read-only, reserved in dom0's memory map, and must never be used for DMA.
        window_address: u64,
        window_frames: u64,
    }

    /// The time that the hypervisor has spent on journals since it booted, for all domains. Index
    /// 0 is for write faults, and the others are the numbers of the `LOG_OP_*`.
    Costs as hf_costs {
        calls: [u64; 6],
        /// Without the CPU's way into the hypervisor and out of it.
        ns: [u64; 6],
    }

    /// A piece of the hypervisor's log.
    LogText as hf_log_text {
        /// In: the first byte wanted, counted from boot. Out: where the next call goes on.
        position: u64,
        /// Out: how much of `text` is filled. Zero at the log's end.
        len: u64,
        text: [u8; 2048],
    }

    /// Describes a new guest.
    Create as hf_create {
        /// Unique among domains. The hypervisor keeps it for dom0's sake.
        name: [u8; NAME_SIZE as usize],
        vcpus: u32,
        /// `CREATE_*`.
        flags: u32,
        /// The size of its RAM.
        memory_frames: u64,
        /// The most tuples that its journals may have together. Each costs up to one frame.
        journal_limit: u64,
        /// The time now, in nanoseconds since 1970, for the guest's clock.
        wall_clock_ns: u64,
    }

    /// Names a domain.
    Target as hf_target {
        domain: u32,
        reserved: u32,
    }

    /// Tells the hypervisor of a disk, so that journals can be kept inside it.
    Disk as hf_disk {
        domain: u32,
        /// The number by which the guest knows it: for virtio-blk, its PCI device (slot) number.
        disk: u32,
        /// `DISK_*`.
        flags: u32,
        reserved: u32,
        bytes: u64,
    }

    /// A disk whose commits dom0 logs. Its journals, from the next to be opened, cause
    /// `EXIT_CHANGE_KEPT` if the flags have [`WATCH_KEEP_CHANGES`], or else `EXIT_JOURNAL_CHANGED`.
    Watch as hf_watch {
        domain: u32,
        disk: u32,
        /// `WATCH_*`.
        flags: u32,
        /// The most entries in a protect set, and so the most that a journal can be guaranteed.
        largest_commit: u32,
    }

    /// An edge-triggered interrupt, in the form of an MSI write.
    Interrupt as hf_interrupt {
        domain: u32,
        data: u32,
        address: u64,
    }

    /// One contiguous copy between a guest's RAM and dom0's.
    Segment as hf_segment {
        guest_address: u64,
        dom0_address: u64,
        len: u32,
        /// `SEGMENT_*`.
        flags: u16,
        /// Out: zero, or the code of `BadAddress` or `Protected`. A segment that fails may be
        /// partly copied, and does not stop the others.
        error: u16,
    }

    /// Copies that are carried out in order. An aligned segment of 2, 4 or 8 bytes is atomic,
    /// and is ordered against all segments before and after it.
    CopyBatch as hf_copy_batch {
        domain: u32,
        count: u32,
        /// The physical address of `count` [`Segment`]s.
        segments: u64,
    }

    /// Ends a guest.
    Stop as hf_stop {
        domain: u32,
        /// `STOP_*`.
        reason: u32,
    }

    /// Holds a guest's vCPUs, which then count as halted, or lets them go on.
    Pause as hf_pause {
        domain: u32,
        /// 1 or 0.
        paused: u32,
    }

    /// A write to a protected page without intent.
    WildWrite as hf_wild_write {
        /// The guest's instruction pointer.
        rip: u64,
        /// The guest-physical address written.
        address: u64,
        /// The block whose committed content the page holds.
        block: u64,
        fs: u32,
        vcpu: u32,
    }

    /// A guest's state.
    DomainInfo as hf_domain_info {
        domain: u32,
        /// `STATE_*`.
        state: u32,
        /// `STOP_*`, or 0 while it runs.
        stop_reason: u32,
        vcpus: u32,
        /// `CREATE_*` and `DOMAIN_*`.
        flags: u32,
        /// How many journals it has, open or held.
        journals: u32,
        name: [u8; NAME_SIZE as usize],
        memory_frames: u64,
        /// Frames that its journals use or have been promised.
        journal_frames: u64,
        /// The time that its vCPUs have run, in nanoseconds.
        cpu_ns: u64,
        /// Totals over all the journals that it ever had.
        counters: Counters,
        /// Wild write number `n`, counted from 0, is at index `n % WILD_WRITES_KEPT`.
        wild_writes: [WildWrite; WILD_WRITES_KEPT as usize],
    }
}
