// SPDX-License-Identifier: GPL-2.0
/* Makes hypercalls, for the driver and for user space. */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/processor.h>
#include <linux/sched/signal.h>
#include <linux/sizes.h>
#include <linux/slab.h>
#include <linux/smp.h>
#include <linux/uaccess.h>

#include "dom0.h"

#define MAX_ARGUMENT_SIZE SZ_16K

static bool use_vmmcall __read_mostly;

int hf_find_hypervisor(void)
{
	u32 base = hypervisor_cpuid_base(HF_SIGNATURE, 1);
	u32 version, flags, domain, unused;

	if (!base) {
		pr_err("this Linux was not booted by the Holdfast hypervisor\n");
		return -ENODEV;
	}
	cpuid(base + 1, &version, &flags, &domain, &unused);
	if (!(flags & HF_CPUID_FLAG_DOM0)) {
		pr_err("this is guest %u, not dom0\n", domain);
		return -ENODEV;
	}
	if (version < HF_DRIVER_ABI_VERSION) {
		pr_err("the hypervisor has interface version %u; this driver needs %u\n",
		       version, HF_DRIVER_ABI_VERSION);
		return -ENODEV;
	}
	use_vmmcall = flags & HF_CPUID_FLAG_VMMCALL;
	return 0;
}

/* @argument comes from kmalloc(): a stack is not physically contiguous. */
long hf_hypercall(u64 call, u64 operation, void *argument, size_t size)
{
	u64 address = argument ? __pa(argument) : 0;
	long rax = call;

	if (use_vmmcall)
		asm volatile("vmmcall" : "+a"(rax)
			     : "D"(operation), "S"(address), "d"(size) : "memory");
	else
		asm volatile("vmcall" : "+a"(rax)
			     : "D"(operation), "S"(address), "d"(size) : "memory");
	return rax;
}

static void enter_hypervisor(void *unused)
{
	hf_hypercall(HF_CALL_VERSION, 0, NULL, 0);
}

/* A CPU drops its stale nested mappings on its way out of the hypervisor. */
static void drop_stale_mappings(void)
{
	on_each_cpu(enter_hypervisor, NULL, true);
}

/* If @result asks for the call to be repeated, does what must come first. */
bool hf_prepare_repeat(long result)
{
	if (result == -HF_ERROR_STALE_TLB)
		drop_stale_mappings();
	else if (result != -HF_ERROR_AGAIN)
		return false;
	cond_resched();
	return true;
}

/* Leaves the work partly done only if the calling process is being killed. */
long hf_hypercall_to_end(u64 call, u64 operation, void *argument, size_t size)
{
	long result;

	do {
		result = hf_hypercall(call, operation, argument, size);
	} while (hf_prepare_repeat(result) && !fatal_signal_pending(current));
	return result;
}

/* These take physical addresses, or facts that only the driver knows. */
static bool is_drivers_own(const struct hf_ioctl_call *call)
{
	return call->call == HF_CALL_CONTROL &&
	       (call->operation == HF_CONTROL_ATTACH ||
		call->operation == HF_CONTROL_RUN_VCPU ||
		call->operation == HF_CONTROL_COPY ||
		call->operation == HF_CONTROL_READ_JOURNAL);
}

/* Does dom0's part of a call that succeeded, so @argument is well formed. */
static void follow_up(const struct hf_ioctl_call *call, const void *argument)
{
	const struct hf_interrupt *interrupt = argument;
	const struct hf_recover *recover = argument;
	const struct hf_pause *pause = argument;
	const struct hf_stop *stop = argument;

	if (call->call == HF_CALL_CONTROL) {
		if (call->operation == HF_CONTROL_INTERRUPT)
			hf_wake_vcpus(interrupt->domain, call->result);
		else if (call->operation == HF_CONTROL_STOP)
			hf_wake_vcpus(stop->domain, HF_ALL_VCPUS);
		else if (call->operation == HF_CONTROL_PAUSE && !pause->paused)
			hf_wake_vcpus(pause->domain, HF_ALL_VCPUS);
	} else if (call->call == HF_CALL_VM_JOURNAL) {
		if (call->operation == HF_LOG_OP_RECOVER && recover->count)
			drop_stale_mappings();
	}
}

long hf_ioctl_call(struct hf_file *file, struct hf_ioctl_call __user *user)
{
	struct hf_ioctl_call call;
	void *argument;
	long error = 0;

	if (copy_from_user(&call, user, sizeof(call)))
		return -EFAULT;
	if (call.size > MAX_ARGUMENT_SIZE || is_drivers_own(&call))
		return -EINVAL;
	argument = memdup_user(u64_to_user_ptr(call.argument), call.size);
	if (IS_ERR(argument))
		return PTR_ERR(argument);
	if (!hf_may_call(file, &call, argument)) {
		kfree(argument);
		return hf_trespass(file);
	}

	call.result = hf_hypercall_to_end(call.call, call.operation,
					  call.size ? argument : NULL, call.size);
	if (call.result >= 0) {
		follow_up(&call, argument);
		if (copy_to_user(u64_to_user_ptr(call.argument), argument, call.size))
			error = -EFAULT;
	}
	kfree(argument);
	return error ?: put_user(call.result, &user->result);
}
