// SPDX-License-Identifier: GPL-2.0
/*
 * Turns copies between a process and a guest, or from a guest's journal, into
 * batches of physical segments.
 *
 * Large copies go straight to or from the process's pinned pages. Small ones
 * go through a bounce buffer: that is quicker than pinning, and no page
 * boundary can split a ring index, whose copy must be atomic.
 */

#include <linux/mm.h>
#include <linux/percpu.h>
#include <linux/sched/signal.h>
#include <linux/sizes.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "dom0.h"

#define LARGEST_BOUNCED	256
#define REQUESTS_AT_ONCE 64

/* The part of a batch that the hypervisor sees. It fits an order-3 page. */
struct physical {
	struct hf_copy_batch copy;
	struct hf_readout readout;
	struct hf_segment segments[HF_MAX_COPY_SEGMENTS];
	u8 bounce[7 * SZ_1K];
};

struct pinned {
	struct page *pages[HF_MAX_COPY_SEGMENTS];
	u32 count;
};

struct batch {
	struct physical *physical;
	u64 operation;			/* HF_CONTROL_COPY or HF_CONTROL_READ_JOURNAL */
	struct {
		u32 request;		/* the caller's segment that it is part of */
		void __user *unbounce;	/* where bounced bytes from the guest go */
	} origins[HF_MAX_COPY_SEGMENTS];
	struct pinned sources, destinations;
	u32 count, bytes, bounced;

	struct hf_segment __user *user_requests;
	struct hf_segment requests[REQUESTS_AT_ONCE];
	s64 last_failed;
	long result;
};

/* Batches are large, so each CPU keeps one for its next call. */
static DEFINE_PER_CPU(struct batch *, spare_batch);

static struct batch *get_batch(void)
{
	struct batch *batch = this_cpu_xchg(spare_batch, NULL);

	if (batch)
		return batch;
	batch = kvzalloc(sizeof(*batch), GFP_KERNEL);
	if (!batch)
		return NULL;
	batch->physical = kzalloc(sizeof(*batch->physical), GFP_KERNEL);
	if (!batch->physical) {
		kvfree(batch);
		return NULL;
	}
	return batch;
}

static void free_batch(struct batch *batch)
{
	if (batch)
		kfree(batch->physical);
	kvfree(batch);
}

static void put_batch(struct batch *batch)
{
	free_batch(this_cpu_xchg(spare_batch, batch));
}

void hf_free_batches(void)
{
	int cpu;

	for_each_possible_cpu(cpu)
		free_batch(per_cpu(spare_batch, cpu));
}

static void empty(struct batch *batch)
{
	unpin_user_pages(batch->sources.pages, batch->sources.count);
	unpin_user_pages_dirty_lock(batch->destinations.pages, batch->destinations.count, true);
	batch->sources.count = 0;
	batch->destinations.count = 0;
	batch->count = 0;
	batch->bytes = 0;
	batch->bounced = 0;
}

/* Hands each segment's error or bounced bytes to the caller. */
static int deliver(struct batch *batch)
{
	for (u32 i = 0; i < batch->count; i++) {
		const struct hf_segment *segment = &batch->physical->segments[i];
		void __user *unbounce = batch->origins[i].unbounce;
		u32 request = batch->origins[i].request;

		if (!segment->error) {
			if (unbounce &&
			    copy_to_user(unbounce, __va(segment->dom0_address), segment->len))
				return -EFAULT;
		} else if (request != batch->last_failed) {
			batch->last_failed = request;
			batch->result++;
			if (put_user(segment->error, &batch->user_requests[request].error))
				return -EFAULT;
		}
	}
	return 0;
}

static long call_hypervisor(struct batch *batch)
{
	struct hf_readout *readout = &batch->physical->readout;
	struct hf_copy_batch *copy = &batch->physical->copy;
	u64 segments = __pa(batch->physical->segments);

	if (batch->operation == HF_CONTROL_COPY) {
		copy->count = batch->count;
		copy->segments = segments;
		return hf_hypercall_to_end(HF_CALL_CONTROL, batch->operation, copy, sizeof(*copy));
	}
	readout->count = batch->count;
	readout->segments = segments;
	return hf_hypercall_to_end(HF_CALL_CONTROL, batch->operation, readout, sizeof(*readout));
}

/* Returns -ECANCELED if the hypervisor refuses the batch, and keeps its answer. */
static int submit(struct batch *batch)
{
	long result = call_hypervisor(batch);
	int error = -ECANCELED;

	if (result < 0)
		batch->result = result;
	else
		error = deliver(batch);
	empty(batch);
	cond_resched();
	return error;
}

/* Adds the first @len bytes of @request, which lie at @address, and moves past them. */
static void add(struct batch *batch, u32 index, struct hf_segment *request,
		phys_addr_t address, u32 len, void __user *unbounce)
{
	struct hf_segment *next = &batch->physical->segments[batch->count];

	if (batch->count && batch->origins[batch->count - 1].request == index &&
	    next[-1].dom0_address + next[-1].len == address) {
		next[-1].len += len;
	} else {
		*next = *request;
		next->dom0_address = address;
		next->len = len;
		batch->origins[batch->count].request = index;
		batch->origins[batch->count].unbounce = unbounce;
		batch->count++;
	}
	batch->bytes += len;
	/* A guest's address must not wrap round into its RAM. */
	if (check_add_overflow(request->guest_address, len, &request->guest_address))
		request->guest_address = U64_MAX;
	request->dom0_address += len;
	request->len -= len;
}

/* This and add_pinned() take what fits of @request, or return -ENOSPC. */
static int add_bounced(struct batch *batch, u32 index, struct hf_segment *request)
{
	void __user *user = u64_to_user_ptr(request->dom0_address);
	u8 *bounce = batch->physical->bounce + batch->bounced;
	bool to_guest = request->flags & HF_SEGMENT_TO_GUEST;
	u32 len = request->len;

	if (batch->count == HF_MAX_COPY_SEGMENTS || batch->bytes + len > HF_MAX_COPY_BYTES ||
	    batch->bounced + len > sizeof(batch->physical->bounce))
		return -ENOSPC;
	if (to_guest && copy_from_user(bounce, user, len))
		return -EFAULT;
	batch->bounced += ALIGN(len, sizeof(u64));
	add(batch, index, request, __pa(bounce), len, to_guest ? NULL : user);
	return 0;
}

static int add_pinned(struct batch *batch, u32 index, struct hf_segment *request)
{
	bool to_guest = request->flags & HF_SEGMENT_TO_GUEST;
	struct pinned *pinned = to_guest ? &batch->sources : &batch->destinations;
	struct page **pages = pinned->pages + pinned->count;
	u64 span = offset_in_page(request->dom0_address) + (u64)request->len;
	u32 room = min(HF_MAX_COPY_SEGMENTS - max(batch->count, pinned->count),
		       (HF_MAX_COPY_BYTES - batch->bytes) >> PAGE_SHIFT);
	int count;

	if (!room)
		return -ENOSPC;
	count = pin_user_pages_fast(request->dom0_address & PAGE_MASK,
				    min_t(u64, room, DIV_ROUND_UP(span, PAGE_SIZE)),
				    to_guest ? 0 : FOLL_WRITE, pages);
	if (count <= 0)
		return count ?: -EFAULT;
	pinned->count += count;
	for (int i = 0; i < count; i++) {
		u32 offset = offset_in_page(request->dom0_address);

		add(batch, index, request, PFN_PHYS(page_to_pfn(pages[i])) + offset,
		    min_t(u32, request->len, PAGE_SIZE - offset), NULL);
	}
	return 0;
}

static int add_request(struct batch *batch, u32 index, struct hf_segment *request)
{
	u16 known_flags = batch->operation == HF_CONTROL_COPY ? HF_SEGMENT_TO_GUEST :
			  HF_READ_BLOCKS | HF_READ_PROTECTS | HF_READ_RELEASES;
	bool small = request->len <= LARGEST_BOUNCED;
	int error = 0;

	if (request->error || request->flags & ~known_flags)
		return -EINVAL;
	while (request->len && !error) {
		error = small ? add_bounced(batch, index, request) :
				add_pinned(batch, index, request);
		if (error == -ENOSPC)
			error = fatal_signal_pending(current) ? -EINTR : submit(batch);
	}
	return error;
}

/* Adds the caller's segments, and submits all batches but the last. */
static int add_all(struct batch *batch, u64 operation, u64 segments, u32 count)
{
	batch->operation = operation;
	batch->user_requests = u64_to_user_ptr(segments);
	batch->last_failed = -1;
	batch->result = 0;

	for (u32 index = 0; index < count; index++) {
		u32 slot = index % REQUESTS_AT_ONCE;
		int error;

		if (!slot && copy_from_user(batch->requests, batch->user_requests + index,
					    min_t(u32, count - index, REQUESTS_AT_ONCE) *
					    sizeof(struct hf_segment)))
			return -EFAULT;
		error = add_request(batch, index, &batch->requests[slot]);
		if (error)
			return error;
	}
	return 0;
}

/* Gives the caller the hypervisor's answer, unless @error is the driver's own. */
static int finish(struct batch *batch, int error, __s64 __user *result)
{
	if (error)
		empty(batch);
	if (!error || error == -ECANCELED)
		error = put_user(batch->result, result);
	put_batch(batch);
	return error;
}

long hf_ioctl_copy(struct hf_file *file, struct hf_ioctl_copy __user *user)
{
	struct hf_ioctl_copy copy;
	struct batch *batch;
	int error;

	if (copy_from_user(&copy, user, sizeof(copy)))
		return -EFAULT;
	if (!hf_reaches(file, copy.domain))
		return hf_trespass(file);
	batch = get_batch();
	if (!batch)
		return -ENOMEM;
	batch->physical->copy.domain = copy.domain;
	error = add_all(batch, HF_CONTROL_COPY, copy.segments, copy.count);
	if (!error && batch->count)
		error = submit(batch);
	return finish(batch, error, &user->result);
}

long hf_ioctl_read_journal(struct hf_file *file, struct hf_ioctl_read_journal __user *user)
{
	struct hf_readout asked, *readout;
	struct batch *batch;
	u64 address;
	int error;

	if (get_user(address, &user->readout) ||
	    copy_from_user(&asked, u64_to_user_ptr(address), sizeof(asked)))
		return -EFAULT;
	if (!hf_reaches(file, asked.domain))
		return hf_trespass(file);
	batch = get_batch();
	if (!batch)
		return -ENOMEM;
	readout = &batch->physical->readout;
	*readout = asked;
	readout->take = 0;
	error = add_all(batch, HF_CONTROL_READ_JOURNAL, asked.segments, asked.count);
	if (!error) {
		readout->take = batch->result ? 0 : asked.take;
		error = submit(batch);
	}
	if (!error) {
		asked.revision = readout->revision;
		asked.tuples = readout->tuples;
		asked.change = readout->change;
		if (copy_to_user(u64_to_user_ptr(address), &asked, sizeof(asked)))
			error = -EFAULT;
	}
	return finish(batch, error, &user->result);
}
