//! `CONTROL_READ_JOURNAL`: how dom0 reads what the hypervisor has validated and holds.

constants! {
    /// A segment's `flags`: it reads committed content. Its `guest_address` counts bytes from the
    /// file system's start, and its error is `NotFound` if it meets a block that has no tuple.
    READ_CONTENT: u16 = 0;
    /// It reads the list of the journal's blocks, each a `u64`, in no special order. In this and
    /// the next two lists `guest_address` counts bytes, and zeros follow the last entry.
    READ_BLOCKS: u16 = 0x100;
    /// It reads the protect set of the kept change, as [`crate::journal::Protect`] entries.
    READ_PROTECTS: u16 = 0x200;
    /// It reads the release set of the kept change, each block a `u64`.
    READ_RELEASES: u16 = 0x400;
}

structs! {
    /// A guest's call that has changed a journal, as the hypervisor validated it.
    Change as hf_change {
        /// Never used twice in a domain. If it is 0, no change is kept, and all fields are 0.
        number: u64,
        /// `LOG_OP_INIT`, `LOG_OP_MPROTECT` or `LOG_OP_CLEANUP`.
        operation: u32,
        fs: u32,
        /// These three are as in [`crate::journal::Init`], and only for `LOG_OP_INIT`.
        offset: u64,
        blocks: u64,
        flags: u32,
        /// The sizes of a commit's sets.
        protect_count: u32,
        release_count: u32,
        reserved: u32,
    }

    /// Reads one journal's tuples and one disk's kept change, all at one instant.
    Readout as hf_readout {
        domain: u32,
        count: u32,
        /// The physical address of `count` [`crate::control::Segment`]s, whose flags are `READ_*`.
        segments: u64,
        /// The disk whose kept change is meant.
        disk: u32,
        /// The journal whose tuples are meant. If there is no such journal, there are none.
        fs: u32,
        /// The kept change's number, to drop it once every segment has been read. Otherwise 0.
        take: u64,
        /// Out: rises whenever the journal's tuples or their order change. 0 if there is no journal.
        revision: u64,
        /// Out: how many blocks the journal has.
        tuples: u64,
        /// Out: the change that was kept when the call began.
        change: Change,
    }
}
