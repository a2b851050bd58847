/* SPDX-License-Identifier: GPL-2.0 */
/*
 * ext4's hooks for data=vma, which is data=journal with the journal kept by
 * the Holdfast hypervisor. docs/guest.md explains the whole.
 */
#ifndef _EXT4_VMA_H
#define _EXT4_VMA_H

#include <jbd2_vma.h>

#define EXT4_MOUNT2_DATA_VMA	0x40000000
/* What "data=vma" parses to: not one of the EXT4_MOUNT_DATA_FLAGS. */
#define EXT4_DATA_VMA		1
/* An inode's state, above ext4's own: a store may have reached a page after its commit. */
#define EXT4_STATE_VMA_LATE_STORE 31

static inline bool ext4_is_vma(struct super_block *sb)
{
	return test_opt2(sb, DATA_VMA);
}

/* True while the file system is mounted data=vma and writable. */
static inline bool ext4_vma_active(struct super_block *sb)
{
	return ext4_is_vma(sb) && jbd2_vma_is_open(EXT4_SB(sb)->s_journal);
}

/* True once the journal has aborted, if it was the hypervisor's. */
static inline bool ext4_vma_aborted(struct super_block *sb)
{
	journal_t *journal = EXT4_SB(sb)->s_journal;

	return journal && (journal->j_flags & JBD2_VMA) && is_journal_aborted(journal);
}

/* The running transaction frees these blocks, or has zeroed them on the disk. */
static inline void ext4_vma_forget(struct super_block *sb, ext4_fsblk_t block, u64 count)
{
	if (ext4_vma_active(sb))
		jbd2_vma_forget(EXT4_SB(sb)->s_journal, block, count);
}

/* After an abort the allocator counts blocks as free that the last commit still uses. */
static inline bool ext4_vma_forbids_discard(struct super_block *sb)
{
	journal_t *journal = EXT4_SB(sb)->s_journal;

	return ext4_is_vma(sb) && (!journal || is_journal_aborted(journal));
}

/*
 * A zeroed range is an unwritten extent, which a later write may zero on the
 * disk. That must not happen to blocks that the last commit still has data in.
 */
static inline int ext4_vma_after_zero_range(struct inode *inode)
{
	return ext4_is_vma(inode->i_sb) ? jbd2_vma_commit(EXT4_SB(inode->i_sb)->s_journal) : 0;
}

/* tune2fs writes the superblock's backups through the device, also while it is mounted. */
static inline void ext4_vma_before_backup_super(struct super_block *sb, struct buffer_head *bh)
{
	if (ext4_vma_active(sb))
		jbd2_vma_allow_writes(EXT4_SB(sb)->s_journal, bh);
}

/* vma_mount.c */
bool ext4_vma_falls_back(void);
int ext4_vma_check(struct super_block *sb);
int ext4_vma_start(struct super_block *sb);
void ext4_vma_start_for_orphans(struct super_block *sb);
void ext4_vma_close(struct super_block *sb);
void ext4_vma_stop(struct super_block *sb);
void ext4_vma_stop_if_read_only(struct super_block *sb);
bool ext4_vma_forbids_resize(struct super_block *sb);
bool ext4_vma_forbids_new_groups(struct super_block *sb, int credits);
bool ext4_vma_forbids_encryption(struct super_block *sb);

/* vma_fsync.c */
void ext4_vma_after_write_access(handle_t *handle, struct super_block *sb, struct buffer_head *bh);
void ext4_vma_before_write_fault(struct inode *inode, struct buffer_head *bh);
void ext4_vma_before_dirty(struct inode *inode, struct folio *folio);
int ext4_vma_fsync(struct file *file, loff_t start, loff_t end);

/* vma_pages.c */
void ext4_vma_before_restart(handle_t *handle, int credits, struct ext4_io_submit *io);
bool ext4_vma_link_lacks_nul(struct inode *inode, struct buffer_head *bh);
void ext4_vma_before_truncate(struct inode *inode, loff_t edge);
int ext4_vma_before_collapse(struct inode *inode, loff_t start, loff_t end);
bool ext4_vma_must_zero_tail(struct folio *folio, size_t from);
void ext4_vma_release_folio(struct folio *folio, gfp_t gfp);
int ext4_vma_before_swap(struct inode *inode);

/* vma_power.c */
void ext4_vma_watch_power(struct super_block *sb);
void ext4_vma_unwatch_power(struct super_block *sb);

/* vma_super.c */
void ext4_vma_set_clean(struct super_block *sb, bool clean);
void ext4_vma_write_state(struct super_block *sb, bool clean);
void ext4_vma_before_super_write(struct super_block *sb);
void ext4_vma_after_super_write(struct super_block *sb);
int ext4_vma_commit_errors(struct super_block *sb);
void ext4_vma_reload_super(struct super_block *sb);

/* vma_write.c */
ssize_t ext4_vma_perform_write(struct kiocb *iocb, struct iov_iter *from);

#endif
