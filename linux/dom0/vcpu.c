// SPDX-License-Identifier: GPL-2.0
/* Lends a thread's time to a vCPU, keeps its timer, and sleeps while it halts. */

#include <linux/hrtimer.h>
#include <linux/math64.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/wait.h>
#include <asm/tsc.h>

#include "dom0.h"

/* A later deadline is reached in steps, so that no conversion overflows. */
#define LONGEST_TIMER_MS 60000ULL

struct hf_vcpu {
	struct hf_run run;
	u32 domain;
	u32 index;
	struct mutex running;	/* guards run, deadline and armed */
	u64 deadline;		/* what the hypervisor last asked for */
	u64 armed;		/* what the timer was last started for */
	struct hrtimer timer;
	struct task_struct *thread;	/* the one that runs it now, if any */
	u32 gave_way_to;
	bool woken;
	wait_queue_head_t halted;
	struct list_head link;
};

/* The vCPUs, by domain, so that guests do not contend for one lock. */
static struct bucket {
	spinlock_t lock;	/* guards vcpus, and the thread of each */
	struct list_head vcpus;
} ____cacheline_aligned buckets[HF_MAX_DOMAINS];

static struct bucket *bucket_of(u32 domain)
{
	return &buckets[domain % ARRAY_SIZE(buckets)];
}

void hf_init_vcpus(void)
{
	for (int i = 0; i < ARRAY_SIZE(buckets); i++) {
		spin_lock_init(&buckets[i].lock);
		INIT_LIST_HEAD(&buckets[i].vcpus);
	}
}

static void wake(struct hf_vcpu *vcpu)
{
	WRITE_ONCE(vcpu->woken, true);
	wake_up(&vcpu->halted);
}

void hf_wake_vcpus(u32 domain, u32 mask)
{
	struct bucket *bucket = bucket_of(domain);
	struct hf_vcpu *vcpu;

	if (!mask)
		return;
	spin_lock(&bucket->lock);
	list_for_each_entry(vcpu, &bucket->vcpus, link)
		if (vcpu->domain == domain && mask & BIT(vcpu->index))
			wake(vcpu);
	spin_unlock(&bucket->lock);
}

static void set_thread(struct hf_vcpu *vcpu, struct task_struct *thread)
{
	struct bucket *bucket = bucket_of(vcpu->domain);

	spin_lock(&bucket->lock);
	vcpu->thread = thread;
	spin_unlock(&bucket->lock);
}

/* @spinner may be waiting for any vCPU in @mask, so each has its turn. */
static void give_way(struct hf_vcpu *spinner, unsigned long mask)
{
	struct bucket *bucket = bucket_of(spinner->domain);
	struct task_struct *thread = NULL;
	struct hf_vcpu *vcpu;

	spinner->gave_way_to = find_next_bit_wrap(&mask, HF_MAX_VCPUS, spinner->gave_way_to + 1);
	spin_lock(&bucket->lock);
	list_for_each_entry(vcpu, &bucket->vcpus, link)
		if (!thread && vcpu->thread && vcpu->domain == spinner->domain &&
		    vcpu->index == spinner->gave_way_to)
			thread = get_task_struct(vcpu->thread);
	spin_unlock(&bucket->lock);
	if (thread) {
		yield_to(thread, true);
		put_task_struct(thread);
	}
}

static enum hrtimer_restart timer_expired(struct hrtimer *timer)
{
	wake(container_of(timer, struct hf_vcpu, timer));
	return HRTIMER_NORESTART;
}

static bool timer_is_pending_here(struct hf_vcpu *vcpu)
{
	return hrtimer_is_queued(&vcpu->timer) &&
	       READ_ONCE(vcpu->timer.base)->cpu_base->cpu == smp_processor_id();
}

/*
 * Has this CPU interrupted at the vCPU's deadline, unless that has passed.
 * Returns the TSC value that the timer is pending for here, or 0. Interrupts
 * are off, so the answer holds until they are let in.
 */
static u64 arm_timer(struct hf_vcpu *vcpu)
{
	u64 now, cycles;

	lockdep_assert_irqs_disabled();
	/* A timer that is no longer needed costs less to keep than to cancel. */
	if (timer_is_pending_here(vcpu) &&
	    (!vcpu->deadline || vcpu->deadline == vcpu->armed))
		return vcpu->armed;
	now = rdtsc_ordered();
	if (vcpu->deadline <= now)
		return 0;

	cycles = min(vcpu->deadline - now, LONGEST_TIMER_MS * tsc_khz);
	hrtimer_start(&vcpu->timer, mul_u64_u32_div(cycles, NSEC_PER_MSEC, tsc_khz) + 1,
		      HRTIMER_MODE_REL_PINNED_HARD);
	vcpu->armed = vcpu->deadline;
	/* It stays on its old CPU if its handler is still running there. */
	return timer_is_pending_here(vcpu) ? vcpu->armed : 0;
}

static void sleep_while_halted(struct hf_vcpu *vcpu)
{
	bool due;

	local_irq_disable();
	due = vcpu->deadline && !arm_timer(vcpu);
	local_irq_enable();
	if (!due)
		wait_event_interruptible(vcpu->halted, READ_ONCE(vcpu->woken));
}

/* Returns 0 with the hypervisor's answer in @result, or -ERESTARTSYS. */
static int run_until_exit(struct hf_vcpu *vcpu, long *result)
{
	struct hf_run *run = &vcpu->run;

	for (;;) {
		cond_resched();
		/*
		 * From here on, whatever wants this CPU sends it an interrupt,
		 * which stays pending and so brings it out of the guest.
		 */
		local_irq_disable();
		if (signal_pending(current)) {
			local_irq_enable();
			return -ERESTARTSYS;
		}
		if (need_resched()) {
			local_irq_enable();
			schedule();
			continue;
		}
		/*
		 * The hypercall sees any event whose wake-up this store wipes
		 * out, since a waker tells the hypervisor first.
		 */
		smp_store_mb(vcpu->woken, false);
		run->armed = arm_timer(vcpu);
		*result = hf_hypercall(HF_CALL_CONTROL, HF_CONTROL_RUN_VCPU, run, sizeof(*run));
		local_irq_enable();

		if (hf_prepare_repeat(*result))
			continue;
		if (*result < 0)
			return 0;
		vcpu->deadline = run->deadline;
		hf_wake_vcpus(vcpu->domain, run->exit == HF_EXIT_STOPPED ? HF_ALL_VCPUS : run->wake);
		if (run->exit == HF_EXIT_HALT)
			sleep_while_halted(vcpu);
		else if (run->exit != HF_EXIT_YIELD)
			return 0;
		else if (run->data)
			give_way(vcpu, run->data);
	}
}

void hf_free_vcpu(struct hf_vcpu *vcpu)
{
	struct bucket *bucket = bucket_of(vcpu->domain);

	spin_lock(&bucket->lock);
	list_del(&vcpu->link);
	spin_unlock(&bucket->lock);
	hrtimer_cancel(&vcpu->timer);
	kfree(vcpu);
}

/* The vCPU that @file is tied to: the one that its first run named. */
static struct hf_vcpu *vcpu_of(struct hf_file *file, const struct hf_run *run)
{
	/* Pairs with the cmpxchg() below. */
	struct hf_vcpu *vcpu = smp_load_acquire(&file->vcpu);
	struct bucket *bucket = bucket_of(run->domain);
	struct hf_vcpu *earlier;

	if (vcpu)
		return vcpu;
	vcpu = kzalloc(sizeof(*vcpu), GFP_KERNEL);
	if (!vcpu)
		return NULL;
	vcpu->domain = run->domain;
	vcpu->index = run->vcpu;
	mutex_init(&vcpu->running);
	init_waitqueue_head(&vcpu->halted);
	hrtimer_init(&vcpu->timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL_PINNED_HARD);
	vcpu->timer.function = timer_expired;
	spin_lock(&bucket->lock);
	list_add(&vcpu->link, &bucket->vcpus);
	spin_unlock(&bucket->lock);

	earlier = cmpxchg(&file->vcpu, NULL, vcpu);
	if (earlier)
		hf_free_vcpu(vcpu);
	return earlier ?: vcpu;
}

long hf_ioctl_run(struct hf_file *file, struct hf_ioctl_run __user *user)
{
	struct hf_vcpu *vcpu;
	struct hf_run run;
	long result = 0;
	u64 address;
	int error;

	if (get_user(address, &user->run) ||
	    copy_from_user(&run, u64_to_user_ptr(address), sizeof(run)))
		return -EFAULT;
	if (!hf_reaches(file, run.domain))
		return hf_trespass(file);
	if (run.vcpu >= HF_MAX_VCPUS)
		return -EINVAL;
	vcpu = vcpu_of(file, &run);
	if (!vcpu)
		return -ENOMEM;
	if (vcpu->domain != run.domain || vcpu->index != run.vcpu)
		return -EINVAL;
	if (!mutex_trylock(&vcpu->running))
		return -EBUSY;

	vcpu->run = run;
	set_thread(vcpu, current);
	error = run_until_exit(vcpu, &result);
	set_thread(vcpu, NULL);
	/* After a signal too, or the next call would apply the flags again. */
	if (copy_to_user(u64_to_user_ptr(address), &vcpu->run, sizeof(run)))
		error = -EFAULT;
	mutex_unlock(&vcpu->running);
	return error ?: put_user(result, &user->result);
}
