// SPDX-License-Identifier: GPL-2.0
/*
 * Kernel bugs on demand, for tests and the demo. Never load it in a guest that
 * matters. Its files are in /sys/kernel/holdfast_fault:
 *
 * crash:      write "hang" or "triple-fault".
 * late_store: write an address of your own to take a reference to its page, as
 *             ptrace does. Then write 0 to scribble on that page and dirty it.
 * trap:       write "FUNCTION COUNT MICROSECONDS" to triple-fault that long
 *             after the COUNTth call of FUNCTION. For submit_bio, COUNT is in
 *             bytes written. It can be set once.
 * wild_write: write "OFFSET PATH" to scribble on the page cache of that file,
 *             behind its file system's back. The write fails with EFAULT if
 *             the store faulted. Read it for the last store's physical address.
 */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/bio.h>
#include <linux/hrtimer.h>
#include <linux/io.h>
#include <linux/kobject.h>
#include <linux/kprobes.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/smp.h>
#include <linux/uaccess.h>
#include <asm/desc.h>

/* "WILDWILD" */
#define SCRIBBLE 0x444c4957444c4957ULL

static struct kobject *directory;
static phys_addr_t last_target;
static struct page *taken;

static struct {
	char function[64];
	struct kprobe probe;
	atomic64_t left;
	u64 delay_us;
	struct hrtimer timer;
} fuse;

static void spin(void *unused)
{
	local_irq_disable();
	for (;;)
		cpu_relax();
}

static void hang(void)
{
	preempt_disable();
	smp_call_function(spin, NULL, false);
	spin(NULL);
}

/* With an empty IDT, neither the trap nor the faults it causes can be delivered. */
static void triple_fault(void)
{
	static const struct desc_ptr empty;

	local_irq_disable();
	native_load_idt(&empty);
	asm volatile("int3");
}

static ssize_t crash_store(struct kobject *kobj, struct kobj_attribute *attr,
			   const char *text, size_t count)
{
	if (sysfs_streq(text, "hang"))
		hang();
	if (sysfs_streq(text, "triple-fault"))
		triple_fault();
	return -EINVAL;
}

static enum hrtimer_restart go_off(struct hrtimer *timer)
{
	triple_fault();
	return HRTIMER_NORESTART;
}

static void count_down(s64 amount)
{
	s64 left = atomic64_sub_return(amount, &fuse.left);

	if (left > 0 || left + amount <= 0)
		return;
	if (!fuse.delay_us)
		triple_fault();
	hrtimer_start(&fuse.timer, ns_to_ktime(fuse.delay_us * NSEC_PER_USEC), HRTIMER_MODE_REL);
}

static int count_call(struct kprobe *probe, struct pt_regs *regs)
{
	count_down(1);
	return 0;
}

static int count_bytes(struct kprobe *probe, struct pt_regs *regs)
{
	struct bio *bio = (struct bio *)regs_get_kernel_argument(regs, 0);

	if (bio_op(bio) == REQ_OP_WRITE)
		count_down(bio->bi_iter.bi_size);
	return 0;
}

static ssize_t trap_store(struct kobject *kobj, struct kobj_attribute *attr,
			  const char *text, size_t count)
{
	s64 left;
	int err;

	if (fuse.probe.addr)
		return -EBUSY;
	if (sscanf(text, "%63s %lld %llu", fuse.function, &left, &fuse.delay_us) != 3 || left < 1)
		return -EINVAL;
	atomic64_set(&fuse.left, left);
	hrtimer_init(&fuse.timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
	fuse.timer.function = go_off;
	fuse.probe.symbol_name = fuse.function;
	fuse.probe.pre_handler = strcmp(fuse.function, "submit_bio") ? count_call : count_bytes;
	err = register_kprobe(&fuse.probe);
	if (err)
		return err;
	/* The probe stays until the crash. */
	__module_get(THIS_MODULE);
	return count;
}

/* A real stray store would oops if it faulted. This one lives to tell. */
static int scribble(u64 *target)
{
	__put_kernel_nofault(target, &(u64){ SCRIBBLE }, u64, faulted);
	return 0;
faulted:
	return -EFAULT;
}

static int scribble_on_file(struct inode *inode, u64 offset)
{
	struct folio *folio = filemap_get_folio(inode->i_mapping, offset >> PAGE_SHIFT);
	u64 *target;
	int err;

	if (IS_ERR(folio))
		return -ENODATA;
	target = folio_address(folio) + offset_in_folio(folio, offset);
	last_target = virt_to_phys(target);
	err = scribble(target);
	pr_info("wild write to %pa %s\n", &last_target, err ? "faulted" : "went through");
	folio_put(folio);
	return err;
}

static ssize_t wild_write_store(struct kobject *kobj, struct kobj_attribute *attr,
				const char *text, size_t count)
{
	struct path path;
	char name[256];
	u64 offset;
	int err;

	if (sscanf(text, "%llu %255[^\n]", &offset, name) != 2 || offset % sizeof(u64))
		return -EINVAL;
	err = kern_path(name, LOOKUP_FOLLOW, &path);
	if (err)
		return err;
	err = scribble_on_file(d_inode(path.dentry), offset);
	path_put(&path);
	return err ?: count;
}

static ssize_t wild_write_show(struct kobject *kobj, struct kobj_attribute *attr, char *text)
{
	return sysfs_emit(text, "%#llx\n", last_target);
}

static ssize_t late_store_store(struct kobject *kobj, struct kobj_attribute *attr,
				const char *text, size_t count)
{
	unsigned long address;
	int err;

	if (kstrtoul(text, 0, &address) || !address == !taken)
		return -EINVAL;
	if (address)
		return get_user_pages_fast(address, 1, FOLL_WRITE, &taken) == 1 ? count : -EFAULT;
	err = scribble(page_address(taken));
	set_page_dirty_lock(taken);
	put_page(taken);
	taken = NULL;
	return err ?: count;
}

static struct kobj_attribute crash = __ATTR_WO(crash);
static struct kobj_attribute wild_write = __ATTR_RW_MODE(wild_write, 0600);
static struct kobj_attribute trap = __ATTR_WO(trap);
static struct kobj_attribute late_store = __ATTR_WO(late_store);
static struct attribute *fault_attrs[] = {
	&crash.attr, &late_store.attr, &trap.attr, &wild_write.attr, NULL
};
static const struct attribute_group fault_group = { .attrs = fault_attrs };

static int __init fault_init(void)
{
	int err;

	directory = kobject_create_and_add(KBUILD_MODNAME, kernel_kobj);
	if (!directory)
		return -ENOMEM;
	err = sysfs_create_group(directory, &fault_group);
	if (err)
		kobject_put(directory);
	return err;
}

static void __exit fault_exit(void)
{
	kobject_put(directory);
}

module_init(fault_init);
module_exit(fault_exit);
MODULE_DESCRIPTION("Crashes and wild writes on demand, to test Holdfast");
MODULE_LICENSE("GPL");
