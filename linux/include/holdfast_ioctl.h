/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * The interface of /dev/holdfast. dom0/driver is its Rust binding.
 *
 * An ioctl fails only if the driver could not ask the hypervisor. What the
 * hypervisor said is in `result`: zero or more, or a negated HF_ERROR_*.
 * The driver deals with HF_ERROR_AGAIN and HF_ERROR_STALE_TLB itself.
 *
 * mmap() gives the replay window, shared and read-only.
 */
#ifndef _HOLDFAST_IOCTL_H
#define _HOLDFAST_IOCTL_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* Any operation whose struct holds no pointer. */
struct hf_ioctl_call {
	__s64 result;
	__u64 call;
	__u64 operation;
	__u64 argument;		/* the struct, which is read and written back */
	__u64 size;
};

/*
 * Runs a vCPU until an exit other than HF_EXIT_YIELD and HF_EXIT_HALT. The
 * first call ties the open file to its vCPU. After EINTR, call again with the
 * struct as it was left.
 */
struct hf_ioctl_run {
	__s64 result;
	__u64 run;		/* a struct hf_run */
};

/*
 * HF_CONTROL_COPY with no limit on count or size. Each segment's dom0_address
 * is an address in the calling process, and its error must be zero.
 */
struct hf_ioctl_copy {
	__s64 result;		/* how many segments failed */
	__u32 domain;
	__u32 count;
	__u64 segments;		/* an array of struct hf_segment */
};

/*
 * HF_CONTROL_READ_JOURNAL with no limit on count or size. The struct's segments,
 * and each one's dom0_address, are addresses in the calling process. A large
 * read takes several hypercalls: the last of them takes the change, if no
 * segment has failed, and fills the struct in.
 */
struct hf_ioctl_read_journal {
	__s64 result;		/* how many segments failed */
	__u64 readout;		/* a struct hf_readout */
};

#define HF_IOCTL_CALL	_IOWR('h', 0xe0, struct hf_ioctl_call)
#define HF_IOCTL_RUN	_IOWR('h', 0xe1, struct hf_ioctl_run)
#define HF_IOCTL_COPY	_IOWR('h', 0xe2, struct hf_ioctl_copy)
#define HF_IOCTL_READ_JOURNAL _IOWR('h', 0xe4, struct hf_ioctl_read_journal)

/*
 * Binds the open file, for good, to the domain with this id. It can then run,
 * start, interrupt, pause and stop that domain's vCPUs, copy its memory, and
 * query, read and hand over its journals. Any other call, a call for another
 * domain, mmap() and a second binding fail with EPERM, and raise SIGSYS.
 */
#define HF_IOCTL_BIND	_IOW('h', 0xe3, __u32)

#endif
