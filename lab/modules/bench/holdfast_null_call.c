// SPDX-License-Identifier: GPL-2.0
/*
 * Times a hypercall that does nothing, under any hypervisor on AMD-V. Holdfast
 * answers with its version, and KVM and Xen that they know no such call.
 *
 * Read /sys/module/holdfast_null_call/parameters/nanoseconds for the mean.
 */

#include <linux/module.h>
#include <linux/sysfs.h>
#include <linux/timekeeping.h>
#include <holdfast_abi.h>

#define CALLS 5000

static int measure(char *text, const struct kernel_param *param)
{
	u64 start = ktime_get_ns();

	for (int i = 0; i < CALLS; i++) {
		long number = HF_CALL_VERSION;

		asm volatile("vmmcall" : "+a" (number) : : "memory");
	}
	return sysfs_emit(text, "%llu\n", (ktime_get_ns() - start) / CALLS);
}

static const struct kernel_param_ops operations = { .get = measure };
module_param_cb(nanoseconds, &operations, NULL, 0400);

MODULE_DESCRIPTION("Times a null hypercall");
MODULE_LICENSE("GPL");
