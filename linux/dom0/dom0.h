/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of dom0's driver offer each other. */
#ifndef _HOLDFAST_DOM0_H
#define _HOLDFAST_DOM0_H

#include <linux/fs.h>

#include "holdfast_abi.h"
#include "holdfast_ioctl.h"

#define HF_ALL_VCPUS (~0U)

/* An open /dev/holdfast. Each field is set at most once. */
struct hf_file {
	u32 domain;		/* the only one that it reaches, or 0 for all */
	struct hf_vcpu *vcpu;	/* the one that its first run named */
};

/* bind.c */
long hf_ioctl_bind(struct hf_file *file, const u32 __user *user);
int hf_trespass(const struct hf_file *file);
bool hf_is_bound(const struct hf_file *file);
bool hf_reaches(const struct hf_file *file, u32 domain);
bool hf_may_call(const struct hf_file *file, const struct hf_ioctl_call *call,
		 const void *argument);

/* call.c */
int hf_find_hypervisor(void);
long hf_hypercall(u64 call, u64 operation, void *argument, size_t size);
bool hf_prepare_repeat(long result);
long hf_hypercall_to_end(u64 call, u64 operation, void *argument, size_t size);
long hf_ioctl_call(struct hf_file *file, struct hf_ioctl_call __user *user);

/* copy.c */
long hf_ioctl_copy(struct hf_file *file, struct hf_ioctl_copy __user *user);
long hf_ioctl_read_journal(struct hf_file *file, struct hf_ioctl_read_journal __user *user);
void hf_free_batches(void);

/* vcpu.c */
void hf_init_vcpus(void);
void hf_wake_vcpus(u32 domain, u32 mask);
long hf_ioctl_run(struct hf_file *file, struct hf_ioctl_run __user *user);
void hf_free_vcpu(struct hf_vcpu *vcpu);

#endif
