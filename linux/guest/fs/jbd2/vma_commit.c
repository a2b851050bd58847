// SPDX-License-Identifier: GPL-2.0
/*
 * Commits a transaction to the hypervisor.
 *
 * The hypercall is quick and does no I/O, so the whole commit happens while the
 * transaction is locked. No transaction is ever "committing" beside a running
 * one, so there are no frozen copies, and pages are committed where they lie.
 */

#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/rmap.h>
#include <linux/sched/mm.h>
#include "vma.h"

/* One checkpoint makes room, unless it finds a buffer briefly locked. */
#define MAX_CHECKPOINTS 8

/* Waits for the transaction's handles to close, and lets no new one open. */
static void lock_transaction(journal_t *journal, transaction_t *transaction)
{
	write_lock(&journal->j_state_lock);
	journal->j_commit_request = transaction->t_tid;
	transaction->t_state = T_LOCKED;
	jbd2_journal_wait_updates(journal);
	transaction->t_state = T_SWITCH;
	write_unlock(&journal->j_state_lock);
	del_timer_sync(&journal->j_commit_timer);
}

/* Takes a buffer out of the transaction. It becomes dirty, unless the journal has aborted. */
static void unfile(journal_t *journal, struct journal_head *jh)
{
	bool filed;

	spin_lock(&jh->b_state_lock);
	spin_lock(&journal->j_list_lock);
	/* Truncation needs no handle, and may have got here first. */
	filed = jh->b_transaction && __jbd2_journal_refile_buffer(jh);
	spin_unlock(&journal->j_list_lock);
	spin_unlock(&jh->b_state_lock);
	if (filed)
		jbd2_journal_put_journal_head(jh);
	jbd2_journal_put_journal_head(jh);
}

static struct journal_head *grab_first(journal_t *journal, struct journal_head **list)
{
	guard(spinlock)(&journal->j_list_lock);
	return *list ? jbd2_journal_grab_journal_head(jh2bh(*list)) : NULL;
}

/* Unfiles a list of buffers that are not being committed. */
static void unfile_unused(struct jbd2_vma *vma, struct journal_head **list)
{
	struct journal_head *jh;

	guard(mutex)(&vma->mutex);
	while ((jh = grab_first(&vma->journal, list))) {
		if (!buffer_vma_copy(jh2bh(jh)) && !is_journal_aborted(&vma->journal))
			holdfast_clear_intent(jh2bh(jh)->b_page);
		clear_buffer_vma_open(jh2bh(jh));
		unfile(&vma->journal, jh);
	}
}

/* Fills vma->buffers with references to the modified buffers, and returns how many. */
static int gather(struct jbd2_vma *vma, transaction_t *transaction)
{
	struct journal_head *jh;
	int count;

	guard(spinlock)(&vma->journal.j_list_lock);
	/* Credits see to this while the journal is open. */
	if (WARN_ON_ONCE(transaction->t_nr_buffers > vma->max_buffers))
		return -EROFS;
	jh = transaction->t_buffers;
	for (count = 0; count < transaction->t_nr_buffers; count++, jh = jh->b_tnext)
		vma->buffers[count] = jbd2_journal_grab_journal_head(jh2bh(jh));
	return count;
}

/* Makes the next store through a mapping fault, so that it joins the next transaction. */
static void revoke_mappings(struct folio *folio)
{
	/* A write fault closes its handle, maps the page, and only then unlocks it. */
	folio_lock(folio);
	folio_mkclean(folio);
	/*
	 * Dirtying a pinned page has ext4 journal it again at its next writeback.
	 * Whoever unpins it does not see to that, if it is dirty already.
	 */
	if (folio_maybe_dma_pinned(folio) && folio->mapping &&
	    S_ISREG(folio->mapping->host->i_mode))
		folio_mark_dirty(folio);
	folio_unlock(folio);
}

/* Brings the buffers to their final content. */
static void settle(struct jbd2_vma *vma, transaction_t *transaction, int count)
{
	/* When a page takes a write fault, ext4 lists its inode and has it committed by copy. */
	bool any_mapped = !list_empty(&transaction->t_inode_list);

	for (int i = 0; i < count; i++) {
		struct journal_head *jh = vma->buffers[i];
		struct buffer_head *bh = jh2bh(jh);

		jbd2_buffer_frozen_trigger(jh, bh->b_data, jh->b_triggers);
		if (any_mapped && buffer_vma_copy(bh))
			revoke_mappings(bh->b_folio);
		clear_buffer_vma_open(bh);
		cond_resched();
	}
}

static void unlist_inodes(journal_t *journal, transaction_t *transaction)
{
	struct jbd2_inode *inode, *next;

	guard(spinlock)(&journal->j_list_lock);
	list_for_each_entry_safe(inode, next, &transaction->t_inode_list, i_list) {
		list_del(&inode->i_list);
		inode->i_transaction = NULL;
		inode->i_dirty_start = 0;
		inode->i_dirty_end = 0;
	}
}

/* Hands the buffers to the hypervisor, and so to writeback; or aborts the journal. */
static void record(struct jbd2_vma *vma, transaction_t *transaction, int count)
{
	journal_t *journal = &vma->journal;
	int status;

	mutex_lock(&vma->mutex);
	for (int checkpoints = 0;; checkpoints++) {
		status = is_journal_aborted(journal) ?
			-EIO : jbd2_vma_record(vma, count, transaction->t_tid);
		if (status != -ENOSPC || checkpoints == MAX_CHECKPOINTS)
			break;
		mutex_unlock(&vma->mutex);
		status = jbd2_vma_make_room(vma);
		mutex_lock(&vma->mutex);
		if (status)
			break;
	}
	if (status < 0)
		jbd2_journal_abort(journal, status);
	else
		jbd2_vma_schedule_checkpoint(vma, status);

	for (int i = 0; i < count; i++) {
		unfile(journal, vma->buffers[i]);
		cond_resched();
	}
	mutex_unlock(&vma->mutex);
}

static void finish_transaction(journal_t *journal, transaction_t *transaction, int count)
{
	spin_lock(&journal->j_history_lock);
	journal->j_stats.ts_tid++;
	journal->j_stats.run.rs_handle_count += atomic_read(&transaction->t_handle_count);
	journal->j_stats.run.rs_blocks += count;
	spin_unlock(&journal->j_history_lock);

	write_lock(&journal->j_state_lock);
	journal->j_running_transaction = NULL;
	WRITE_ONCE(journal->j_commit_sequence, transaction->t_tid);
	write_unlock(&journal->j_state_lock);
	wake_up_all(&journal->j_wait_transaction_locked);
	wake_up(&journal->j_wait_done_commit);
	jbd2_journal_free_transaction(transaction);
}

static void commit_transaction(struct jbd2_vma *vma, transaction_t *transaction)
{
	journal_t *journal = &vma->journal;
	int count;

	jbd2_vma_keep_pace(vma);
	lock_transaction(journal, transaction);
	unfile_unused(vma, &transaction->t_reserved_list);
	count = gather(vma, transaction);
	if (count < 0) {
		jbd2_journal_abort(journal, count);
		unfile_unused(vma, &transaction->t_buffers);
		count = 0;
	}
	settle(vma, transaction, count);
	record(vma, transaction, count);
	vma->last_count = count;
	unlist_inodes(journal, transaction);

	/* The blocks that the transaction freed may now be reused or discarded. */
	if (journal->j_commit_callback)
		journal->j_commit_callback(journal, transaction);
	finish_transaction(journal, transaction, count);
}

/**
 * jbd2_vma_commit() - Commit the running transaction, in the calling task.
 * @journal: a journal in which the caller has no handle
 *
 * Return: 0 once all handles that began before the call are committed, or -EIO.
 */
int jbd2_vma_commit(journal_t *journal)
{
	struct jbd2_vma *vma = jbd2_vma_of(journal);
	transaction_t *transaction;
	tid_t tid = 0;

	read_lock(&journal->j_state_lock);
	transaction = journal->j_running_transaction;
	if (transaction)
		tid = transaction->t_tid;
	read_unlock(&journal->j_state_lock);

	if (transaction) {
		unsigned int flags = memalloc_nofs_save();

		mutex_lock(&vma->commit_mutex);
		/* Another task may have committed it, and freed it, meanwhile. */
		if (tid_gt(tid, journal->j_commit_sequence))
			commit_transaction(vma, transaction);
		mutex_unlock(&vma->commit_mutex);
		memalloc_nofs_restore(flags);
	}
	return is_journal_aborted(journal) ? -EIO : 0;
}
EXPORT_SYMBOL_GPL(jbd2_vma_commit);
