/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Holdfast's hypercall interface: see docs/hypercalls.md. Generated from
 * guest-abi/src by `cargo run -p guest-abi --example c_header`.
 */
#ifndef _HOLDFAST_ABI_H
#define _HOLDFAST_ABI_H

#include <linux/types.h>

#define HF_SIGNATURE "HoldfastVMM"
#define HF_ABI_VERSION 0x5U
#define HF_GUEST_ABI_VERSION 0x1U
#define HF_LOG_ABI_VERSION 0x4U
#define HF_READOUT_ABI_VERSION 0x5U
#define HF_DRIVER_ABI_VERSION 0x2U
#define HF_PAGE_SIZE 0x1000ULL
#define HF_CPUID_FIRST_BASE 0x40000000U
#define HF_CPUID_BASE_STEP 0x100U
#define HF_CPUID_FLAG_DOM0 0x1U
#define HF_CPUID_FLAG_VMMCALL 0x2U
#define HF_CALL_VERSION 0x48460000ULL
#define HF_CALL_VM_JOURNAL 0x48460001ULL
#define HF_CALL_CONTROL 0x48460002ULL
#define HF_GUEST_LOW_RAM_END 0xc0000000ULL
#define HF_GUEST_HIGH_RAM_START 0x100000000ULL

#define HF_ERROR_UNKNOWN 1
#define HF_ERROR_DENIED 2
#define HF_ERROR_INVALID 3
#define HF_ERROR_BAD_ADDRESS 4
#define HF_ERROR_BAD_BLOCK 5
#define HF_ERROR_BAD_DISK 6
#define HF_ERROR_BAD_BLOCK_SIZE 7
#define HF_ERROR_BAD_VERSION 8
#define HF_ERROR_NO_MEMORY 9
#define HF_ERROR_TOO_MANY 10
#define HF_ERROR_NOT_FOUND 11
#define HF_ERROR_EXISTS 12
#define HF_ERROR_BUSY 13
#define HF_ERROR_BAD_STATE 14
#define HF_ERROR_PROTECTED 15
#define HF_ERROR_AGAIN 16
#define HF_ERROR_STALE_TLB 17

#define HF_LOG_OP_INIT 0x1ULL
#define HF_LOG_OP_MPROTECT 0x2ULL
#define HF_LOG_OP_CLEANUP 0x3ULL
#define HF_LOG_OP_QUERY 0x4ULL
#define HF_LOG_OP_RECOVER 0x5ULL
#define HF_MAX_JOURNALS 0x10U
#define HF_MAX_COMMIT_ENTRIES 0x20000U
#define HF_ROUND_BLOCKS 0x400U
#define HF_INIT_WAS_CLEAN 0x1U
#define HF_INIT_FLUSHES 0x100U
#define HF_PROTECT_COPY 0x1ULL
#define HF_PROTECT_NEW 0x100ULL
#define HF_PROTECT_IN_PLACE 0x200ULL
#define HF_CLEANUP_HAND_OVER 0x1U
#define HF_CLEANUP_DISCARD 0x2U
#define HF_QUERY_NEXT 0x1U
#define HF_STATUS_CHECKPOINT 0x1U
#define HF_STATUS_HELD 0x2U
#define HF_STATUS_WAS_CLEAN 0x4U
#define HF_STATUS_HAS_LOG 0x8U
#define HF_STATUS_SYNC_NEEDS_FLUSH 0x10U
#define HF_RECOVER_ACKNOWLEDGE 0x1U
#define HF_RECOVER_PAUSE 0x2U

struct hf_init {
	__u32 version;
	__u32 fs;
	__u32 disk;
	__u32 block_size;
	__u64 offset;
	__u64 blocks;
	__u64 guaranteed;
	__u64 intent_directory;
	__u32 intent_pages;
	__u32 flags;
};

struct hf_protect {
	__u64 block;
	__u64 page;
};

struct hf_mprotect {
	__u32 fs;
	__u32 reserved;
	__u32 protect_count;
	__u32 release_count;
	__u64 protect_directory;
	__u64 release_directory;
};

struct hf_cleanup {
	__u32 domain;
	__u32 fs;
	__u32 flags;
	__u32 reserved;
};

struct hf_counters {
	__u64 commits;
	__u64 pages_protected;
	__u64 pages_copied;
	__u64 pages_released;
	__u64 cow_faults;
	__u64 wild_writes;
	__u64 replayed_blocks;
};

struct hf_query {
	__u32 domain;
	__u32 fs;
	__u32 flags;
	__u32 status;
	__u32 disk;
	__u32 block_size;
	__u64 offset;
	__u64 blocks;
	__u64 tuples;
	__u64 copies;
	__u64 limit;
	struct hf_counters counters;
};

struct hf_recover {
	__u32 domain;
	__u32 fs;
	__u32 flags;
	__u32 count;
	__u64 round;
	__u64 address;
	__u64 blocks[1024];
};

#define HF_MAX_VCPUS 0x8U
#define HF_EXIT_YIELD 0x0U
#define HF_EXIT_HALT 0x1U
#define HF_EXIT_PORT_READ 0x2U
#define HF_EXIT_PORT_WRITE 0x3U
#define HF_EXIT_MMIO 0x4U
#define HF_EXIT_PORT_STRING 0x5U
#define HF_EXIT_STOPPED 0x6U
#define HF_EXIT_WILD_WRITE 0x7U
#define HF_EXIT_JOURNAL_HELD 0x8U
#define HF_EXIT_JOURNAL_CHANGED 0x9U
#define HF_EXIT_CHANGE_KEPT 0xaU
#define HF_RUN_SET_REGISTERS 0x1U
#define HF_RUN_FAULT 0x2U

struct hf_start {
	__u32 domain;
	__u32 vcpu;
	__u32 eip;
	__u32 eax;
	__u32 ebx;
	__u32 esi;
};

struct hf_registers {
	__u64 general[16];
	__u64 rip;
	__u64 rflags;
	__u64 cr0;
	__u64 cr3;
	__u64 cr4;
	__u64 efer;
	__u64 cs_base;
	__u32 code_bits;
	__u32 ring;
};

struct hf_run {
	__u32 domain;
	__u32 vcpu;
	__u32 flags;
	__u32 exit;
	__u64 armed;
	__u64 deadline;
	__u32 wake;
	__u32 size;
	__u64 address;
	__u64 data;
	struct hf_registers registers;
};

#define HF_CONTROL_ATTACH 0x1ULL
#define HF_CONTROL_HOST_INFO 0x2ULL
#define HF_CONTROL_READ_LOG 0x3ULL
#define HF_CONTROL_CREATE 0x4ULL
#define HF_CONTROL_POPULATE 0x5ULL
#define HF_CONTROL_ADD_DISK 0x6ULL
#define HF_CONTROL_START_VCPU 0x7ULL
#define HF_CONTROL_RUN_VCPU 0x8ULL
#define HF_CONTROL_INTERRUPT 0x9ULL
#define HF_CONTROL_COPY 0xaULL
#define HF_CONTROL_STOP 0xbULL
#define HF_CONTROL_DESTROY 0xcULL
#define HF_CONTROL_DOMAIN_INFO 0xdULL
#define HF_CONTROL_PAUSE 0xeULL
#define HF_CONTROL_COSTS 0xfULL
#define HF_CONTROL_WATCH_DISK 0x10ULL
#define HF_CONTROL_READ_JOURNAL 0x11ULL
#define HF_MAX_DOMAINS 0x80U
#define HF_MAX_DISKS 0x18U
#define HF_NAME_SIZE 0x40U
#define HF_MAX_COPY_SEGMENTS 0x400U
#define HF_MAX_COPY_BYTES 0x400000U
#define HF_WILD_WRITES_KEPT 0x10U
#define HF_VENDOR_AMD 0x1U
#define HF_VENDOR_INTEL 0x2U
#define HF_CREATE_LOG_WILD_WRITES 0x1U
#define HF_DOMAIN_ON_CPU 0x10000U
#define HF_DOMAIN_PAUSED 0x20000U
#define HF_DISK_READ_ONLY 0x1U
#define HF_WATCH_SYNC_NEEDS_FLUSH 0x1U
#define HF_WATCH_KEEP_CHANGES 0x100U
#define HF_SEGMENT_TO_GUEST 0x1U
#define HF_STATE_BUILDING 0x1U
#define HF_STATE_RUNNING 0x2U
#define HF_STATE_STOPPING 0x3U
#define HF_STATE_STOPPED 0x4U
#define HF_STOP_POWER_OFF 0x1U
#define HF_STOP_RESET 0x2U
#define HF_STOP_PANIC 0x3U
#define HF_STOP_TRIPLE_FAULT 0x4U
#define HF_STOP_WATCHDOG 0x5U
#define HF_STOP_DESTROYED 0x6U

struct hf_attach {
	__u32 tsc_khz;
	__u32 kick_vector;
};

struct hf_host_info {
	__u32 vendor;
	__u32 cpus;
	__u64 total_frames;
	__u64 free_frames;
	__u64 heap_bytes;
	__u64 window_address;
	__u64 window_frames;
};

struct hf_costs {
	__u64 calls[6];
	__u64 ns[6];
};

struct hf_log_text {
	__u64 position;
	__u64 len;
	__u8 text[2048];
};

struct hf_create {
	__u8 name[64];
	__u32 vcpus;
	__u32 flags;
	__u64 memory_frames;
	__u64 journal_limit;
	__u64 wall_clock_ns;
};

struct hf_target {
	__u32 domain;
	__u32 reserved;
};

struct hf_disk {
	__u32 domain;
	__u32 disk;
	__u32 flags;
	__u32 reserved;
	__u64 bytes;
};

struct hf_watch {
	__u32 domain;
	__u32 disk;
	__u32 flags;
	__u32 largest_commit;
};

struct hf_interrupt {
	__u32 domain;
	__u32 data;
	__u64 address;
};

struct hf_segment {
	__u64 guest_address;
	__u64 dom0_address;
	__u32 len;
	__u16 flags;
	__u16 error;
};

struct hf_copy_batch {
	__u32 domain;
	__u32 count;
	__u64 segments;
};

struct hf_stop {
	__u32 domain;
	__u32 reason;
};

struct hf_pause {
	__u32 domain;
	__u32 paused;
};

struct hf_wild_write {
	__u64 rip;
	__u64 address;
	__u64 block;
	__u32 fs;
	__u32 vcpu;
};

struct hf_domain_info {
	__u32 domain;
	__u32 state;
	__u32 stop_reason;
	__u32 vcpus;
	__u32 flags;
	__u32 journals;
	__u8 name[64];
	__u64 memory_frames;
	__u64 journal_frames;
	__u64 cpu_ns;
	struct hf_counters counters;
	struct hf_wild_write wild_writes[16];
};

#define HF_READ_CONTENT 0x0U
#define HF_READ_BLOCKS 0x100U
#define HF_READ_PROTECTS 0x200U
#define HF_READ_RELEASES 0x400U

struct hf_change {
	__u64 number;
	__u32 operation;
	__u32 fs;
	__u64 offset;
	__u64 blocks;
	__u32 flags;
	__u32 protect_count;
	__u32 release_count;
	__u32 reserved;
};

struct hf_readout {
	__u32 domain;
	__u32 count;
	__u64 segments;
	__u32 disk;
	__u32 fs;
	__u64 take;
	__u64 revision;
	__u64 tuples;
	struct hf_change change;
};

#endif
