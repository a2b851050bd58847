//! A caller of `guest-abi`.

use std::fmt::{self, Debug};
use std::hash::Hash;
use std::mem::offset_of;

use guest_abi::control::{
    Attach, CopyBatch, Costs, Create, Disk, DomainInfo, HostInfo, Interrupt, LogText, Pause,
    Segment, Stop, Target, Watch, WildWrite,
};
use guest_abi::journal::{Cleanup, Counters, Init, Mprotect, Protect, Query, Recover};
use guest_abi::vcpu::{Registers, Run, Start};
use guest_abi::{
    ABI_VERSION, CALL_CONTROL, CALL_VERSION, CALL_VM_JOURNAL, CPUID_BASE_STEP, CPUID_FIRST_BASE,
    CPUID_FLAG_DOM0, CPUID_FLAG_VMMCALL, DRIVER_ABI_VERSION, Error, GUEST_ABI_VERSION,
    GUEST_HIGH_RAM_START, GUEST_LOW_RAM_END, LOG_ABI_VERSION, PAGE_SIZE, SIGNATURE, control,
    journal, vcpu, write_c_header,
};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Asserts a hypercall struct's size, and its fields' types and offsets.
macro_rules! layout {
    ($name:ident, $size:literal bytes, { $($field:ident: $type:ty = $offset:literal),* $(,)? }) => {
        literal!($name { $($field: $type),* });
        implements!($name: Send, Sync, Copy, Debug, Default, Eq);
        implements!($name: FromBytes, IntoBytes, Immutable, KnownLayout);
        assert_eq!(size_of::<$name>(), $size, stringify!($name));
        $(assert_eq!(offset_of!($name, $field), $offset, stringify!($name.$field));)*
    };
}

fn error() {
    variants!(
        Error {
            Unknown,
            Denied,
            Invalid,
            BadAddress,
            BadBlock,
            BadDisk,
            BadBlockSize,
            BadVersion,
            NoMemory,
            TooMany,
            NotFound,
            Exists,
            Busy,
            BadState,
            Protected,
            Again,
            StaleTlb
        },
        _
    );
    implements!(Error: Send, Sync, Copy, Eq, Hash, std::error::Error);
    const fn to_result(it: Error) -> i64 {
        Error::to_result(it)
    }
    let _: fn(i64) -> Result<u64, Error> = Error::check;
}

fn free_items() {
    let _: fn(&mut dyn fmt::Write) -> fmt::Result = write_c_header;
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(control::CONTROL_ATTACH, 1u64);
    assert_eq!(control::CONTROL_HOST_INFO, 2u64);
    assert_eq!(control::CONTROL_READ_LOG, 3u64);
    assert_eq!(control::CONTROL_CREATE, 4u64);
    assert_eq!(control::CONTROL_POPULATE, 5u64);
    assert_eq!(control::CONTROL_ADD_DISK, 6u64);
    assert_eq!(control::CONTROL_START_VCPU, 7u64);
    assert_eq!(control::CONTROL_RUN_VCPU, 8u64);
    assert_eq!(control::CONTROL_INTERRUPT, 9u64);
    assert_eq!(control::CONTROL_COPY, 10u64);
    assert_eq!(control::CONTROL_STOP, 11u64);
    assert_eq!(control::CONTROL_DESTROY, 12u64);
    assert_eq!(control::CONTROL_DOMAIN_INFO, 13u64);
    assert_eq!(control::CONTROL_PAUSE, 14u64);
    assert_eq!(control::CONTROL_COSTS, 15u64);
    assert_eq!(control::CONTROL_WATCH_DISK, 16u64);
    assert_eq!(control::MAX_DOMAINS, 128u32);
    assert_eq!(control::MAX_DISKS, 24u32);
    assert_eq!(control::NAME_SIZE, 64u32);
    assert_eq!(control::MAX_COPY_SEGMENTS, 1024u32);
    assert_eq!(control::MAX_COPY_BYTES, 0x40_0000_u32);
    assert_eq!(control::WILD_WRITES_KEPT, 16u32);
    assert_eq!(control::VENDOR_AMD, 1u32);
    assert_eq!(control::VENDOR_INTEL, 2u32);
    assert_eq!(control::CREATE_LOG_WILD_WRITES, 1u32);
    assert_eq!(control::DOMAIN_ON_CPU, 0x1_0000_u32);
    assert_eq!(control::DOMAIN_PAUSED, 0x2_0000_u32);
    assert_eq!(control::DISK_READ_ONLY, 1u32);
    assert_eq!(control::WATCH_SYNC_NEEDS_FLUSH, 1u32);
    assert_eq!(control::SEGMENT_TO_GUEST, 1u16);
    assert_eq!(control::STATE_BUILDING, 1u32);
    assert_eq!(control::STATE_RUNNING, 2u32);
    assert_eq!(control::STATE_STOPPING, 3u32);
    assert_eq!(control::STATE_STOPPED, 4u32);
    assert_eq!(control::STOP_POWER_OFF, 1u32);
    assert_eq!(control::STOP_RESET, 2u32);
    assert_eq!(control::STOP_PANIC, 3u32);
    assert_eq!(control::STOP_TRIPLE_FAULT, 4u32);
    assert_eq!(control::STOP_WATCHDOG, 5u32);
    assert_eq!(control::STOP_DESTROYED, 6u32);
    assert_eq!(journal::LOG_OP_INIT, 1u64);
    assert_eq!(journal::LOG_OP_MPROTECT, 2u64);
    assert_eq!(journal::LOG_OP_CLEANUP, 3u64);
    assert_eq!(journal::LOG_OP_QUERY, 4u64);
    assert_eq!(journal::LOG_OP_RECOVER, 5u64);
    assert_eq!(journal::MAX_JOURNALS, 16u32);
    assert_eq!(journal::MAX_COMMIT_ENTRIES, 0x2_0000_u32);
    assert_eq!(journal::ROUND_BLOCKS, 1024u32);
    assert_eq!(journal::INIT_WAS_CLEAN, 1u32);
    assert_eq!(journal::INIT_FLUSHES, 256u32);
    assert_eq!(journal::PROTECT_COPY, 1u64);
    assert_eq!(journal::PROTECT_NEW, 256u64);
    assert_eq!(journal::PROTECT_IN_PLACE, 512u64);
    assert_eq!(journal::CLEANUP_HAND_OVER, 1u32);
    assert_eq!(journal::CLEANUP_DISCARD, 2u32);
    assert_eq!(journal::QUERY_NEXT, 1u32);
    assert_eq!(journal::STATUS_CHECKPOINT, 1u32);
    assert_eq!(journal::STATUS_HELD, 2u32);
    assert_eq!(journal::STATUS_WAS_CLEAN, 4u32);
    assert_eq!(journal::STATUS_HAS_LOG, 8u32);
    assert_eq!(journal::STATUS_SYNC_NEEDS_FLUSH, 16u32);
    assert_eq!(journal::RECOVER_ACKNOWLEDGE, 1u32);
    assert_eq!(journal::RECOVER_PAUSE, 2u32);
    assert_eq!(vcpu::MAX_VCPUS, 8u32);
    assert_eq!(vcpu::EXIT_YIELD, 0u32);
    assert_eq!(vcpu::EXIT_HALT, 1u32);
    assert_eq!(vcpu::EXIT_PORT_READ, 2u32);
    assert_eq!(vcpu::EXIT_PORT_WRITE, 3u32);
    assert_eq!(vcpu::EXIT_MMIO, 4u32);
    assert_eq!(vcpu::EXIT_PORT_STRING, 5u32);
    assert_eq!(vcpu::EXIT_STOPPED, 6u32);
    assert_eq!(vcpu::EXIT_WILD_WRITE, 7u32);
    assert_eq!(vcpu::EXIT_JOURNAL_HELD, 8u32);
    assert_eq!(vcpu::EXIT_JOURNAL_CHANGED, 9u32);
    assert_eq!(vcpu::RUN_SET_REGISTERS, 1u32);
    assert_eq!(vcpu::RUN_FAULT, 2u32);
    assert_eq!(Error::Unknown as i64, 1);
    assert_eq!(Error::Denied as i64, 2);
    assert_eq!(Error::Invalid as i64, 3);
    assert_eq!(Error::BadAddress as i64, 4);
    assert_eq!(Error::BadBlock as i64, 5);
    assert_eq!(Error::BadDisk as i64, 6);
    assert_eq!(Error::BadBlockSize as i64, 7);
    assert_eq!(Error::BadVersion as i64, 8);
    assert_eq!(Error::NoMemory as i64, 9);
    assert_eq!(Error::TooMany as i64, 10);
    assert_eq!(Error::NotFound as i64, 11);
    assert_eq!(Error::Exists as i64, 12);
    assert_eq!(Error::Busy as i64, 13);
    assert_eq!(Error::BadState as i64, 14);
    assert_eq!(Error::Protected as i64, 15);
    assert_eq!(Error::Again as i64, 16);
    assert_eq!(Error::StaleTlb as i64, 17);
    const { assert!(ABI_VERSION >= 4u32) };
    assert_eq!(GUEST_ABI_VERSION, 1u32);
    assert_eq!(LOG_ABI_VERSION, 4u32);
    assert_eq!(DRIVER_ABI_VERSION, 2u32);
    assert_eq!(PAGE_SIZE, 4096u64);
    assert_eq!(CPUID_FIRST_BASE, 0x4000_0000_u32);
    assert_eq!(CPUID_BASE_STEP, 256u32);
    assert_eq!(CPUID_FLAG_DOM0, 1u32);
    assert_eq!(CPUID_FLAG_VMMCALL, 2u32);
    assert_eq!(CALL_VERSION, 0x4846_0000_u64);
    assert_eq!(CALL_VM_JOURNAL, 0x4846_0001_u64);
    assert_eq!(CALL_CONTROL, 0x4846_0002_u64);
    assert_eq!(GUEST_LOW_RAM_END, 0xc000_0000_u64);
    assert_eq!(GUEST_HIGH_RAM_START, 0x1_0000_0000_u64);
    assert_eq!(SIGNATURE, b"HoldfastVMM\0");
}

#[test]
fn structs_keep_their_layout() {
    layout!(Attach, 8 bytes, { tsc_khz: u32 = 0, kick_vector: u32 = 4 });
    layout!(HostInfo, 48 bytes, {
        vendor: u32 = 0, cpus: u32 = 4, total_frames: u64 = 8, free_frames: u64 = 16,
        heap_bytes: u64 = 24, window_address: u64 = 32, window_frames: u64 = 40,
    });
    layout!(Costs, 96 bytes, { calls: [u64; 6] = 0, ns: [u64; 6] = 48 });
    layout!(LogText, 2064 bytes, { position: u64 = 0, len: u64 = 8, text: [u8; 2048] = 16 });
    layout!(Create, 96 bytes, {
        name: [u8; 64] = 0, vcpus: u32 = 64, flags: u32 = 68, memory_frames: u64 = 72,
        journal_limit: u64 = 80, wall_clock_ns: u64 = 88,
    });
    layout!(Target, 8 bytes, { domain: u32 = 0, reserved: u32 = 4 });
    layout!(Disk, 24 bytes, {
        domain: u32 = 0, disk: u32 = 4, flags: u32 = 8, reserved: u32 = 12, bytes: u64 = 16,
    });
    layout!(Watch, 16 bytes, {
        domain: u32 = 0, disk: u32 = 4, flags: u32 = 8, largest_commit: u32 = 12,
    });
    layout!(Interrupt, 16 bytes, { domain: u32 = 0, data: u32 = 4, address: u64 = 8 });
    layout!(Segment, 24 bytes, {
        guest_address: u64 = 0, dom0_address: u64 = 8, len: u32 = 16, flags: u16 = 20,
        error: u16 = 22,
    });
    layout!(CopyBatch, 16 bytes, { domain: u32 = 0, count: u32 = 4, segments: u64 = 8 });
    layout!(Stop, 8 bytes, { domain: u32 = 0, reason: u32 = 4 });
    layout!(Pause, 8 bytes, { domain: u32 = 0, paused: u32 = 4 });
    layout!(WildWrite, 32 bytes, {
        rip: u64 = 0, address: u64 = 8, block: u64 = 16, fs: u32 = 24, vcpu: u32 = 28,
    });
    layout!(DomainInfo, 680 bytes, {
        domain: u32 = 0, state: u32 = 4, stop_reason: u32 = 8, vcpus: u32 = 12, flags: u32 = 16,
        journals: u32 = 20, name: [u8; 64] = 24, memory_frames: u64 = 88, journal_frames: u64 = 96,
        cpu_ns: u64 = 104, counters: Counters = 112, wild_writes: [WildWrite; 16] = 168,
    });
    layout!(Init, 56 bytes, {
        version: u32 = 0, fs: u32 = 4, disk: u32 = 8, block_size: u32 = 12, offset: u64 = 16,
        blocks: u64 = 24, guaranteed: u64 = 32, intent_directory: u64 = 40, intent_pages: u32 = 48,
        flags: u32 = 52,
    });
    layout!(Protect, 16 bytes, { block: u64 = 0, page: u64 = 8 });
    layout!(Mprotect, 32 bytes, {
        fs: u32 = 0, reserved: u32 = 4, protect_count: u32 = 8, release_count: u32 = 12,
        protect_directory: u64 = 16, release_directory: u64 = 24,
    });
    layout!(Cleanup, 16 bytes, {
        domain: u32 = 0, fs: u32 = 4, flags: u32 = 8, reserved: u32 = 12,
    });
    layout!(Counters, 56 bytes, {
        commits: u64 = 0, pages_protected: u64 = 8, pages_copied: u64 = 16,
        pages_released: u64 = 24, cow_faults: u64 = 32, wild_writes: u64 = 40,
        replayed_blocks: u64 = 48,
    });
    layout!(Query, 120 bytes, {
        domain: u32 = 0, fs: u32 = 4, flags: u32 = 8, status: u32 = 12, disk: u32 = 16,
        block_size: u32 = 20, offset: u64 = 24, blocks: u64 = 32, tuples: u64 = 40,
        copies: u64 = 48, limit: u64 = 56, counters: Counters = 64,
    });
    layout!(Recover, 8224 bytes, {
        domain: u32 = 0, fs: u32 = 4, flags: u32 = 8, count: u32 = 12, round: u64 = 16,
        address: u64 = 24, blocks: [u64; 1024] = 32,
    });
    layout!(Start, 24 bytes, {
        domain: u32 = 0, vcpu: u32 = 4, eip: u32 = 8, eax: u32 = 12, ebx: u32 = 16, esi: u32 = 20,
    });
    layout!(Registers, 192 bytes, {
        general: [u64; 16] = 0, rip: u64 = 128, rflags: u64 = 136, cr0: u64 = 144, cr3: u64 = 152,
        cr4: u64 = 160, efer: u64 = 168, cs_base: u64 = 176, code_bits: u32 = 184, ring: u32 = 188,
    });
    layout!(Run, 248 bytes, {
        domain: u32 = 0, vcpu: u32 = 4, flags: u32 = 8, exit: u32 = 12, armed: u64 = 16,
        deadline: u64 = 24, wake: u32 = 32, size: u32 = 36, address: u64 = 40, data: u64 = 48,
        registers: Registers = 56,
    });
}
