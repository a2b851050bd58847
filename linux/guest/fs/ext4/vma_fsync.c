// SPDX-License-Identifier: GPL-2.0
/*
 * Sees to it that fsync and writeback find every store into a file's pages.
 *
 * Most stores are made while the page is in the running transaction. A late
 * store is not: a device or the kernel took the page from a writable mapping,
 * and writes it after the commit. Only writeback journals such a page again.
 */

#include <linux/pagemap.h>
#include "ext4_jbd2.h"

/*
 * Writeback skips a buffer that is in the running transaction, so it first
 * commits i_datasync_tid. ext4 moves that for a write, but not when it zeroes
 * part of a block. Whoever then took the page for written would drop its data.
 */
void ext4_vma_after_write_access(handle_t *handle, struct super_block *sb, struct buffer_head *bh)
{
	struct address_space *mapping;

	if (!ext4_is_vma(sb))
		return;
	/* Metadata is cached by the block device, and a file's page is locked. */
	mapping = bh->b_folio->mapping;
	if (!mapping || mapping->host->i_sb != sb)
		return;
	EXT4_I(mapping->host)->i_datasync_tid = handle->h_transaction->t_tid;
	set_buffer_vma_open(bh);
}

/* A late store can outlast the mapping, so the page is never protected again. */
void ext4_vma_before_write_fault(struct inode *inode, struct buffer_head *bh)
{
	if (ext4_is_vma(inode->i_sb))
		set_buffer_vma_copy(bh);
}

/*
 * Notices late stores. A page that is pinned may get one at any time. A writer
 * with a mere reference, such as ptrace, shows itself only by dirtying the page.
 */
void ext4_vma_before_dirty(struct inode *inode, struct folio *folio)
{
	struct buffer_head *bh = folio_buffers(folio);

	if (!bh || !buffer_vma_copy(bh))
		return;
	/* The commit clears the bit, and then copies: it sees the store, or we see the bit. */
	smp_mb();
	if (folio_maybe_dma_pinned(folio) || !buffer_vma_open(bh)) {
		ext4_set_inode_state(inode, EXT4_STATE_VMA_LATE_STORE);
		folio_set_checked(folio);
	}
}

/* A commit, and at the level "logged" a wait for dom0's log. */
int ext4_vma_fsync(struct file *file, loff_t start, loff_t end)
{
	struct inode *inode = file->f_mapping->host;
	journal_t *journal = EXT4_JOURNAL(inode);
	int err = jbd2_vma_commit(journal);

	/*
	 * The commit that finds a pinned page marks its inode, and may have been
	 * another task's. So the mark is read after ours, and is never cleared.
	 */
	if (!err && ext4_test_inode_state(inode, EXT4_STATE_VMA_LATE_STORE))
		err = file_write_and_wait_range(file, start, end) ?: jbd2_vma_commit(journal);
	return err ?: jbd2_vma_sync(journal);
}
