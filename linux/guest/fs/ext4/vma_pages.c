// SPDX-License-Identifier: GPL-2.0
/*
 * Where the page cache meets data=vma: writeback, stores that ext4 and mm make
 * without write access, reclaim and swap.
 */

#include <linux/pagemap.h>
#include "ext4_jbd2.h"

/*
 * A handle that lacks credits is restarted, and waits for a commit. If that
 * commit must make room, it waits for the pages that writeback has in its bio.
 */
void ext4_vma_before_restart(handle_t *handle, int credits, struct ext4_io_submit *io)
{
	if (ext4_handle_valid(handle) && !is_handle_aborted(handle) &&
	    (handle->h_transaction->t_journal->j_flags & JBD2_VMA) &&
	    jbd2_handle_buffer_credits(handle) < credits)
		ext4_io_submit(io);
}

/*
 * Reading a link stores a NUL after it, though a block that ext4 has committed
 * has one there already. A walk under RCU may not trust the answer enough to
 * store: the link can be deleted meanwhile, which sets its size to 0.
 */
bool ext4_vma_link_lacks_nul(struct inode *inode, struct buffer_head *bh)
{
	return ext4_is_vma(inode->i_sb) &&
	       bh->b_data[min_t(u64, inode->i_size, bh->b_size - 1)];
}

static void allow_writes(struct folio *folio)
{
	/* A page without a buffer is not protected. */
	if (folio->mapping && folio_buffers(folio))
		jbd2_vma_allow_writes(EXT4_JOURNAL(folio->mapping->host), folio_buffers(folio));
}

/* mm/truncate.c zeroes part of the page at each edge of a range that it drops. */
void ext4_vma_before_truncate(struct inode *inode, loff_t edge)
{
	struct folio *folio;

	if (!offset_in_page(edge) || !ext4_vma_active(inode->i_sb))
		return;
	folio = filemap_lock_folio(inode->i_mapping, edge >> PAGE_SHIFT);
	if (IS_ERR(folio))
		return;
	allow_writes(folio);
	folio_unlock(folio);
	folio_put(folio);
}

/*
 * A checkpoint takes a dropped page for written, and counts on the running
 * transaction to free its block. But a collapse drops its pages before it has a
 * handle, so they must really be written, as those of a hole are.
 */
int ext4_vma_before_collapse(struct inode *inode, loff_t start, loff_t end)
{
	if (!ext4_is_vma(inode->i_sb))
		return 0;
	return filemap_write_and_wait_range(inode->i_mapping, start, end - 1);
}

/*
 * Writeback zeroes a locked page past the end of its file. Nearly always it is
 * zero already, and the stores would only cost each small file a fault.
 */
bool ext4_vma_must_zero_tail(struct folio *folio, size_t from)
{
	if (!ext4_vma_active(folio->mapping->host->i_sb))
		return true;
	if (!memchr_inv(folio_address(folio) + from, 0, folio_size(folio) - from))
		return false;
	allow_writes(folio);
	return true;
}

/* Reclaim wants a page. Unlike the shrinker, this also hears of a cgroup's pressure. */
void ext4_vma_release_folio(struct folio *folio, gfp_t gfp)
{
	struct buffer_head *bh = folio_buffers(folio);
	struct inode *inode = folio->mapping->host;

	/* Mere invalidation passes no flags, and is not worth a flush. */
	if (gfp && ext4_is_vma(inode->i_sb) && bh && buffer_vma_held(bh) &&
	    !buffer_dirty(bh) && !buffer_jbd(bh))
		jbd2_vma_reclaim(EXT4_JOURNAL(inode), gfp);
}

/* Swap writes the file's blocks directly: neither writeback nor replay may follow it. */
int ext4_vma_before_swap(struct inode *inode)
{
	journal_t *journal = EXT4_JOURNAL(inode);
	int err;

	if (!ext4_vma_active(inode->i_sb))
		return 0;
	err = filemap_write_and_wait(inode->i_mapping);
	if (err)
		return err;
	jbd2_journal_lock_updates(journal);
	err = jbd2_journal_flush(journal, 0);
	jbd2_journal_unlock_updates(journal);
	return err;
}
