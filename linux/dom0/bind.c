// SPDX-License-Identifier: GPL-2.0
/*
 * Binds an open file to one guest, so that it can be given to that guest's
 * sandboxed device model.
 */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/sched/signal.h>
#include <linux/uaccess.h>

#include "dom0.h"

long hf_ioctl_bind(struct hf_file *file, const u32 __user *user)
{
	u32 domain;

	if (get_user(domain, user))
		return -EFAULT;
	if (!domain)
		return -EINVAL;
	return cmpxchg(&file->domain, 0, domain) ? hf_trespass(file) : 0;
}

/* Like seccomp, this ends the caller: only one that was taken over gets here. */
int hf_trespass(const struct hf_file *file)
{
	pr_warn_ratelimited("process %d is bound to domain %u, and asked for more\n",
			    task_tgid_nr(current), file->domain);
	force_sig(SIGSYS);
	return -EPERM;
}

bool hf_is_bound(const struct hf_file *file)
{
	return READ_ONCE(file->domain);
}

bool hf_reaches(const struct hf_file *file, u32 domain)
{
	return !hf_is_bound(file) || file->domain == domain;
}

/* The domain in the struct that @argument points to, or 0 if that has another size. */
#define DOMAIN_IN(type) \
	(call->size == sizeof(type) ? ((const type *)argument)->domain : 0)

/* The domain that @call is about if a device model has any need of it, or else 0. */
static u32 subject_of(const struct hf_ioctl_call *call, const void *argument)
{
	const struct hf_cleanup *cleanup = argument;

	if (call->call == HF_CALL_CONTROL) {
		switch (call->operation) {
		case HF_CONTROL_START_VCPU:
			return DOMAIN_IN(struct hf_start);
		case HF_CONTROL_INTERRUPT:
			return DOMAIN_IN(struct hf_interrupt);
		case HF_CONTROL_PAUSE:
			return DOMAIN_IN(struct hf_pause);
		case HF_CONTROL_STOP:
			return DOMAIN_IN(struct hf_stop);
		}
	} else if (call->call == HF_CALL_VM_JOURNAL) {
		switch (call->operation) {
		case HF_LOG_OP_QUERY:
			return DOMAIN_IN(struct hf_query);
		case HF_LOG_OP_CLEANUP:
			/* With any other flags it would end the journal. */
			if (DOMAIN_IN(struct hf_cleanup) && cleanup->flags == HF_CLEANUP_HAND_OVER)
				return cleanup->domain;
		}
	}
	return 0;
}

/* @argument is the driver's own copy, which the caller can no longer change. */
bool hf_may_call(const struct hf_file *file, const struct hf_ioctl_call *call,
		 const void *argument)
{
	return call->call == HF_CALL_VERSION || hf_reaches(file, subject_of(call, argument));
}
