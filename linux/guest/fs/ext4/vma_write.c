// SPDX-License-Identifier: GPL-2.0
/*
 * write() under data=vma. Stock ext4 takes a handle for each page, so a commit
 * can split a write. Here up to 64 KiB share one handle, and with it one commit,
 * one call of the allocator and one update of the inode.
 */

#include <linux/bvec.h>
#include <linux/pagemap.h>
#include <linux/sched/signal.h>
#include <linux/sizes.h>
#include <linux/uio.h>
#include <linux/writeback.h>
#include "ext4_jbd2.h"

#define CHUNK_BYTES	SZ_64K
#define CHUNK_PAGES	(CHUNK_BYTES / PAGE_SIZE + 1)

/* The part of a write that goes into one handle. */
struct chunk {
	struct inode *inode;
	loff_t pos;
	size_t bytes;
	unsigned int nr_folios;
	struct folio *folios[CHUNK_PAGES];
	/* The run of blocks that was last looked up or allocated. */
	struct ext4_map_blocks map;
	/* No commit can reach that run. Known only if dom0 has a log. */
	bool is_unreachable;
};

/* The caller's data, held in memory: a handle must not wait for a page fault. */
struct source {
	struct iov_iter iter;
	struct bio_vec *pieces;
	unsigned int nr_pieces;
};

static void put_source(struct source *source)
{
	while (source->nr_pieces)
		put_page(source->pieces[--source->nr_pieces].bv_page);
	kfree(source->pieces);
}

/* Does not advance `from`. The caller puts the source after a failure too. */
static int get_source(struct source *source, const struct iov_iter *from, size_t bytes)
{
	struct iov_iter rest = *from;
	unsigned int room;

	iov_iter_truncate(&rest, bytes);
	*source = (struct source) { .iter = rest };
	if (!user_backed_iter(from))
		return 0;

	room = iov_iter_npages(&rest, INT_MAX);
	source->pieces = kmalloc_array(room, sizeof(*source->pieces), GFP_KERNEL);
	if (!source->pieces)
		return -ENOMEM;
	while (iov_iter_count(&rest)) {
		unsigned int wanted = min_t(unsigned int, room - source->nr_pieces, CHUNK_PAGES);
		struct page *pages[CHUNK_PAGES];
		size_t offset;
		ssize_t got = iov_iter_get_pages2(&rest, pages, bytes, wanted, &offset);

		if (got <= 0)
			return got ?: -EFAULT;
		for (struct page **page = pages; got; page++, offset = 0) {
			size_t len = min_t(size_t, got, PAGE_SIZE - offset);

			bvec_set_page(&source->pieces[source->nr_pieces++], *page, len, offset);
			got -= len;
		}
	}
	iov_iter_bvec(&source->iter, ITER_SOURCE, source->pieces, source->nr_pieces, bytes);
	return 0;
}

static void put_folios(struct chunk *chunk)
{
	while (chunk->nr_folios)
		folio_put(chunk->folios[--chunk->nr_folios]);
}

/* Allocating may wait for writeback, so it comes before the handle. */
static int get_folios(struct chunk *chunk)
{
	struct address_space *mapping = chunk->inode->i_mapping;
	pgoff_t last = (chunk->pos + chunk->bytes - 1) >> PAGE_SHIFT;

	for (pgoff_t index = chunk->pos >> PAGE_SHIFT; index <= last; index++) {
		struct folio *folio = __filemap_get_folio(mapping, index, FGP_WRITEBEGIN,
							  mapping_gfp_mask(mapping));

		if (IS_ERR(folio))
			return PTR_ERR(folio);
		if (!folio_buffers(folio))
			create_empty_buffers(folio, PAGE_SIZE, 0);
		folio_unlock(folio);
		chunk->folios[chunk->nr_folios++] = folio;
	}
	return 0;
}

static int credits(struct chunk *chunk)
{
	struct inode *inode = chunk->inode;
	int blocks = chunk->nr_folios;

	if (blocks > 1)
		blocks += ext4_test_inode_flag(inode, EXT4_INODE_EXTENTS) ?
			ext4_ext_index_trans_blocks(inode, blocks) :
			ext4_ind_trans_blocks(inode, blocks);
	/*
	 * Each data or index block may dirty a bitmap and a group descriptor
	 * too. Two more are for zeroing the edges of a new hole.
	 */
	return ext4_writepage_trans_blocks(inode) + 3 * blocks + 2;
}

/*
 * Whether the block that is about to be mapped will come from free space, where
 * it has been since a commit. That is not so if it is unwritten, or lies in a
 * cluster of the file's: the running transaction may have taken data out of it.
 */
static bool will_be_unreachable(struct inode *inode, ext4_lblk_t block)
{
	struct ext4_map_blocks map = { .m_lblk = block, .m_len = 1 };

	return jbd2_vma_has_log(EXT4_JOURNAL(inode)) && !ext4_has_feature_bigalloc(inode->i_sb) &&
	       ext4_map_blocks(NULL, inode, &map, 0) == 0;
}

/* Gives a buffer its block. Returns 1 if that is new, and so has no content yet. */
static int map_buffer(handle_t *handle, struct chunk *chunk, struct buffer_head *bh)
{
	struct ext4_map_blocks *map = &chunk->map;
	ext4_lblk_t block = bh->b_folio->index;

	if (buffer_mapped(bh))
		return 0;
	if (block - map->m_lblk >= map->m_len) {
		int err;

		chunk->is_unreachable = will_be_unreachable(chunk->inode, block);
		map->m_lblk = block;
		map->m_len = chunk->folios[chunk->nr_folios - 1]->index - block + 1;
		err = ext4_map_blocks(handle, chunk->inode, map, EXT4_GET_BLOCKS_CREATE);
		if (err <= 0)
			return err ?: -EFSCORRUPTED;
	}
	map_bh(bh, chunk->inode->i_sb, map->m_pblk + (block - map->m_lblk));
	clear_buffer_unwritten(bh);
	return !!(map->m_flags & EXT4_MAP_NEW);
}

/* Once a block is allocated only an abort can make this fail, so none is left unfilled. */
static int fill_folio(handle_t *handle, struct chunk *chunk, struct folio *folio,
		      size_t from, size_t len, struct iov_iter *data)
{
	struct buffer_head *bh = folio_buffers(folio) ?: create_empty_buffers(folio, PAGE_SIZE, 0);
	int new = map_buffer(handle, chunk, bh);
	int err;

	if (new < 0)
		return new;
	if (len < PAGE_SIZE && !folio_test_uptodate(folio) && !buffer_uptodate(bh)) {
		if (new) {
			folio_zero_segments(folio, 0, from, from + len, PAGE_SIZE);
		} else {
			err = ext4_read_bh_lock(bh, 0, true);
			if (err)
				return err;
		}
	}
	err = ext4_journal_get_write_access(handle, chunk->inode->i_sb, bh, EXT4_JTR_NONE);
	if (err)
		return err;
	if (new && chunk->is_unreachable)
		set_buffer_vma_new(bh);
	/* chattr +t, a flag for which ext4 has no use of its own. */
	if (ext4_test_inode_flag(chunk->inode, EXT4_INODE_NOTAIL))
		set_buffer_vma_in_place(bh);
	else if (buffer_vma_in_place(bh))
		clear_buffer_vma_in_place(bh);
	copy_folio_from_iter_atomic(folio, from, len, data);
	folio_mark_uptodate(folio);
	/* A dirty page keeps the inode, and so the page, cached until it is written. */
	folio_mark_dirty(folio);
	err = ext4_handle_dirty_metadata(handle, NULL, bh);
	clear_buffer_meta(bh);
	clear_buffer_prio(bh);
	return err;
}

/* Returns the bytes written, and in *err why those were not all. */
static size_t fill_folios(handle_t *handle, struct chunk *chunk, struct iov_iter *data, int *err)
{
	size_t done = 0;

	/* All are locked first, or a reader could see a new block's stale content. */
	for (unsigned int i = 0; i < chunk->nr_folios; i++) {
		folio_lock(chunk->folios[i]);
		/* With the inode locked, only a memory failure takes a page away. */
		if (chunk->folios[i]->mapping != chunk->inode->i_mapping)
			*err = -EIO;
	}
	for (unsigned int i = 0; i < chunk->nr_folios && !*err; i++) {
		size_t from = offset_in_page(chunk->pos + done);
		size_t len = min(PAGE_SIZE - from, chunk->bytes - done);

		*err = fill_folio(handle, chunk, chunk->folios[i], from, len, data);
		if (!*err)
			done += len;
	}
	/* Writeback would zero an unlocked page past the old size. */
	if (done)
		ext4_update_inode_size(chunk->inode, chunk->pos + done);
	for (unsigned int i = 0; i < chunk->nr_folios; i++)
		folio_unlock(chunk->folios[i]);
	return done;
}

static ssize_t write_in_one_handle(struct chunk *chunk, struct iov_iter *data)
{
	struct inode *inode = chunk->inode;
	loff_t old_size = inode->i_size;
	loff_t old_disksize = EXT4_I(inode)->i_disksize;
	handle_t *handle = ext4_journal_start(inode, EXT4_HT_WRITE_PAGE, credits(chunk));
	int short_by = 0, err = 0;
	size_t done;

	if (IS_ERR(handle))
		return PTR_ERR(handle);
	done = fill_folios(handle, chunk, data, &short_by);
	if (done && old_size < chunk->pos)
		err = ext4_zero_partial_blocks(handle, inode, old_size, chunk->pos - old_size);
	if (EXT4_I(inode)->i_disksize != old_disksize)
		err = ext4_mark_inode_dirty(handle, inode) ?: err;
	err = ext4_journal_stop(handle) ?: err;
	return err ?: (done ?: short_by);
}

/* Freed blocks become usable at their commit. Make it now, not in the middle of the write. */
static void reclaim_freed_blocks(struct super_block *sb)
{
	struct ext4_sb_info *sbi = EXT4_SB(sb);
	unsigned int pending = READ_ONCE(sbi->s_mb_free_pending);

	if (pending && percpu_counter_compare(&sbi->s_freeclusters_counter,
					      pending + 4 * CHUNK_PAGES) < 0)
		jbd2_vma_commit(sbi->s_journal);
}

static ssize_t write_chunk(struct kiocb *iocb, struct iov_iter *from)
{
	struct chunk chunk = {
		.inode = file_inode(iocb->ki_filp),
		.pos = iocb->ki_pos,
		.bytes = iov_iter_count(from),
	};
	struct source source;
	ssize_t done;

	if (chunk.bytes > CHUNK_BYTES)
		chunk.bytes = CHUNK_BYTES - offset_in_page(chunk.pos);
	done = get_source(&source, from, chunk.bytes);
	if (done == -EFAULT) {
		/* A bad address, or device memory. The stock path knows both. */
		put_source(&source);
		return generic_perform_write(iocb, from);
	}
	reclaim_freed_blocks(chunk.inode->i_sb);
	done = done ?: get_folios(&chunk) ?: write_in_one_handle(&chunk, &source.iter);
	put_folios(&chunk);
	put_source(&source);
	if (done > 0) {
		iov_iter_advance(from, done);
		iocb->ki_pos += done;
	}
	return done;
}

/* Stands in for generic_perform_write(). */
ssize_t ext4_vma_perform_write(struct kiocb *iocb, struct iov_iter *from)
{
	struct address_space *mapping = iocb->ki_filp->f_mapping;
	ssize_t written = 0, done = 0;
	int retries = 0;

	while (iov_iter_count(from)) {
		balance_dirty_pages_ratelimited(mapping);
		done = fatal_signal_pending(current) ? -EINTR : write_chunk(iocb, from);
		if (done == -ENOSPC && ext4_should_retry_alloc(mapping->host->i_sb, &retries))
			continue;
		if (done <= 0)
			break;
		written += done;
		retries = 0;
		cond_resched();
	}
	return written ?: done;
}
