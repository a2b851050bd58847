// SPDX-License-Identifier: GPL-2.0
/*
 * The benchmarks' disk: the memory of one of QEMU's ivshmem devices, as a block
 * device that takes as long as a rotating disk would. Nothing waits for the
 * machine that runs the emulator, so the times hold on an emulated clock too.
 *
 * The disks are /dev/hfa, /dev/hfb and so on.
 * Write "SEEK_US ROTATION_US KB_PER_S" to /sys/block/hfa/timing. With
 * a rate of 0, as at first, every request completes at once.
 *
 * A request that starts elsewhere than the last one ended costs a seek and a
 * rotation, or the time that the gap takes to pass under the head if that is
 * less. One that finds the disk idle costs at least a rotation. The disk has no
 * cache, so a flush costs nothing.
 */

#include <linux/blk-mq.h>
#include <linux/hrtimer.h>
#include <linux/module.h>
#include <linux/pci.h>

#define IVSHMEM_DEVICE	0x1110
#define MEMORY_BAR	2
/* One request waits behind the one in progress. Linux's elevator sorts the rest. */
#define QUEUE_DEPTH	2

struct disk {
	void *memory;
	struct blk_mq_tag_set tags;
	/* Guards all below. */
	spinlock_t lock;
	u32 seek_us, rotation_us, kb_per_s;
	/* Where and when the last request ends. */
	u64 head;
	ktime_t free_at;
};

static u64 transfer_ns(const struct disk *disk, u64 bytes)
{
	return bytes * USEC_PER_SEC / disk->kb_per_s;
}

/* Returns when the request ends, or 0 for at once. */
static ktime_t book(struct disk *disk, u64 start, u64 bytes)
{
	ktime_t now;
	u64 wait;

	guard(spinlock)(&disk->lock);
	if (!disk->kb_per_s)
		return 0;
	now = ktime_get();
	wait = ((u64)disk->seek_us + disk->rotation_us) * NSEC_PER_USEC;
	if (start >= disk->head)
		wait = min(wait, transfer_ns(disk, start - disk->head));
	if (ktime_after(now, disk->free_at)) {
		wait = max(wait, (u64)disk->rotation_us * NSEC_PER_USEC);
		disk->free_at = now;
	}
	disk->head = start + bytes;
	disk->free_at += wait + transfer_ns(disk, bytes);
	return disk->free_at;
}

static void transfer(struct request *request, void *memory)
{
	struct req_iterator iter;
	struct bio_vec piece;

	rq_for_each_bvec(piece, request, iter) {
		if (rq_data_dir(request) == WRITE)
			memcpy(memory, bvec_virt(&piece), piece.bv_len);
		else
			memcpy(bvec_virt(&piece), memory, piece.bv_len);
		memory += piece.bv_len;
	}
}

static blk_status_t queue_request(struct blk_mq_hw_ctx *context,
				  const struct blk_mq_queue_data *data)
{
	struct disk *disk = context->queue->queuedata;
	struct request *request = data->rq;
	u64 start = blk_rq_pos(request) << SECTOR_SHIFT;
	ktime_t end = 0;

	blk_mq_start_request(request);
	if (req_op(request) != REQ_OP_FLUSH) {
		end = book(disk, start, blk_rq_bytes(request));
		transfer(request, disk->memory + start);
	}
	if (end)
		hrtimer_start(blk_mq_rq_to_pdu(request), end, HRTIMER_MODE_ABS);
	else
		blk_mq_end_request(request, BLK_STS_OK);
	return BLK_STS_OK;
}

static enum hrtimer_restart end_request(struct hrtimer *timer)
{
	blk_mq_end_request(blk_mq_rq_from_pdu(timer), BLK_STS_OK);
	return HRTIMER_NORESTART;
}

static int init_request(struct blk_mq_tag_set *tags, struct request *request,
			unsigned int context, unsigned int node)
{
	struct hrtimer *timer = blk_mq_rq_to_pdu(request);

	hrtimer_init(timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	timer->function = end_request;
	return 0;
}

static ssize_t timing_store(struct device *device, struct device_attribute *attr,
			    const char *text, size_t count)
{
	struct disk *disk = dev_to_disk(device)->queue->queuedata;
	u32 seek_us, rotation_us, kb_per_s;

	if (sscanf(text, "%u %u %u", &seek_us, &rotation_us, &kb_per_s) != 3)
		return -EINVAL;
	guard(spinlock)(&disk->lock);
	disk->seek_us = seek_us;
	disk->rotation_us = rotation_us;
	disk->kb_per_s = kb_per_s;
	return count;
}

static DEVICE_ATTR_WO(timing);
static struct attribute *disk_attrs[] = { &dev_attr_timing.attr, NULL };
ATTRIBUTE_GROUPS(disk);

static const struct blk_mq_ops queue_operations = {
	.queue_rq = queue_request,
	.init_request = init_request,
};

static const struct block_device_operations disk_operations = { .owner = THIS_MODULE };

static int add(struct disk *disk, struct device *parent, u64 bytes)
{
	static char letter = 'a';
	struct queue_limits limits = {
		.features = BLK_FEAT_WRITE_CACHE | BLK_FEAT_ROTATIONAL,
		.max_hw_sectors = SZ_1M >> SECTOR_SHIFT,
		.max_segments = SZ_1M / PAGE_SIZE,
	};
	struct gendisk *gendisk = blk_mq_alloc_disk(&disk->tags, &limits, disk);
	int err;

	if (IS_ERR(gendisk))
		return PTR_ERR(gendisk);
	gendisk->fops = &disk_operations;
	snprintf(gendisk->disk_name, DISK_NAME_LEN, "hf%c", letter++);
	set_capacity(gendisk, bytes >> SECTOR_SHIFT);
	err = device_add_disk(parent, gendisk, disk_groups);
	if (err)
		put_disk(gendisk);
	return err;
}

static int probe(struct pci_dev *pci, const struct pci_device_id *id)
{
	struct disk *disk = devm_kzalloc(&pci->dev, sizeof(*disk), GFP_KERNEL);
	int err = pcim_enable_device(pci);

	if (!disk || err)
		return err ?: -ENOMEM;
	disk->memory = (void __force *)pcim_iomap(pci, MEMORY_BAR, 0);
	if (!disk->memory)
		return -ENOMEM;
	spin_lock_init(&disk->lock);
	disk->tags = (struct blk_mq_tag_set) {
		.ops = &queue_operations,
		.nr_hw_queues = 1,
		.queue_depth = QUEUE_DEPTH,
		.numa_node = NUMA_NO_NODE,
		.cmd_size = sizeof(struct hrtimer),
		.flags = BLK_MQ_F_SHOULD_MERGE,
	};
	err = blk_mq_alloc_tag_set(&disk->tags);
	if (err)
		return err;
	err = add(disk, &pci->dev, pci_resource_len(pci, MEMORY_BAR));
	if (err)
		blk_mq_free_tag_set(&disk->tags);
	return err;
}

static const struct pci_device_id ids[] = {
	{ PCI_DEVICE(PCI_VENDOR_ID_REDHAT_QUMRANET, IVSHMEM_DEVICE) },
	{}
};

static struct pci_driver driver = {
	.name = KBUILD_MODNAME,
	.id_table = ids,
	.probe = probe,
	.driver.suppress_bind_attrs = true,
};

/* The disks stay until the machine ends. */
static int __init disk_init(void)
{
	return pci_register_driver(&driver);
}

module_init(disk_init);
MODULE_DESCRIPTION("A disk in memory that takes as long as a rotating one");
MODULE_LICENSE("GPL");
