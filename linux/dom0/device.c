// SPDX-License-Identifier: GPL-2.0
/* /dev/holdfast, through which root in dom0 manages guests. */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/capability.h>
#include <linux/miscdevice.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/slab.h>
#include <asm/irq_vectors.h>
#include <asm/tsc.h>

#include "dom0.h"

static struct hf_host_info host __ro_after_init;

static int hf_open(struct inode *inode, struct file *file)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	file->private_data = kzalloc(sizeof(struct hf_file), GFP_KERNEL);
	return file->private_data ? 0 : -ENOMEM;
}

static int hf_release(struct inode *inode, struct file *file)
{
	struct hf_file *own = file->private_data;

	if (own->vcpu)
		hf_free_vcpu(own->vcpu);
	kfree(own);
	return 0;
}

static long hf_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
	void __user *user = (void __user *)argument;
	struct hf_file *own = file->private_data;

	switch (command) {
	case HF_IOCTL_CALL:
		return hf_ioctl_call(own, user);
	case HF_IOCTL_RUN:
		return hf_ioctl_run(own, user);
	case HF_IOCTL_COPY:
		return hf_ioctl_copy(own, user);
	case HF_IOCTL_READ_JOURNAL:
		return hf_ioctl_read_journal(own, user);
	case HF_IOCTL_BIND:
		return hf_ioctl_bind(own, user);
	default:
		return -ENOTTY;
	}
}

/*
 * A device would not see the frames that the hypervisor swaps into the window.
 * The mapping is VM_PFNMAP, so its pages cannot be pinned for DMA.
 */
static int hf_mmap(struct file *file, struct vm_area_struct *vma)
{
	if (hf_is_bound(file->private_data))
		return hf_trespass(file->private_data);
	if (vma->vm_flags & VM_WRITE || !(vma->vm_flags & VM_MAYSHARE))
		return -EACCES;
	vm_flags_clear(vma, VM_MAYWRITE);
	return vm_iomap_memory(vma, host.window_address, host.window_frames << PAGE_SHIFT);
}

static const struct file_operations hf_operations = {
	.owner = THIS_MODULE,
	.open = hf_open,
	.release = hf_release,
	.unlocked_ioctl = hf_ioctl,
	.mmap = hf_mmap,
};

static struct miscdevice hf_device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "holdfast",
	.fops = &hf_operations,
	.mode = 0600,
};

static int __init control(u64 operation, void *argument, size_t size)
{
	void *bounce = kmemdup(argument, size, GFP_KERNEL);
	long result;

	if (!bounce)
		return -ENOMEM;
	result = hf_hypercall_to_end(HF_CALL_CONTROL, operation, bounce, size);
	memcpy(argument, bounce, size);
	kfree(bounce);
	if (result < 0) {
		pr_err("the hypervisor refused operation %llu with error %ld\n",
		       operation, -result);
		return -EIO;
	}
	return 0;
}

static int __init hf_init(void)
{
	/* A spurious reschedule interrupt does nothing; KVM kicks with it too. */
	struct hf_attach attach = { .tsc_khz = tsc_khz, .kick_vector = RESCHEDULE_VECTOR };
	int error = hf_find_hypervisor();

	if (error)
		return error;
	if (!tsc_khz) {
		pr_err("Linux could not measure the TSC's rate; give it with tsc_early_khz=\n");
		return -ENODEV;
	}
	hf_init_vcpus();
	return control(HF_CONTROL_ATTACH, &attach, sizeof(attach)) ?:
	       control(HF_CONTROL_HOST_INFO, &host, sizeof(host)) ?:
	       misc_register(&hf_device);
}
module_init(hf_init);

static void __exit hf_exit(void)
{
	misc_deregister(&hf_device);
	hf_free_batches();
}
module_exit(hf_exit);

MODULE_DESCRIPTION("Management of Holdfast's guests from dom0");
MODULE_LICENSE("GPL");
