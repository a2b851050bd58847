/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What jbd2 offers to a file system whose journal the hypervisor keeps.
 * docs/guest.md explains the whole.
 */
#ifndef _JBD2_VMA_H
#define _JBD2_VMA_H

#include <linux/jbd2.h>

/* j_flags: commits go to the hypervisor. Set by the first jbd2_vma_open(), for good. */
#define JBD2_VMA	0x10000

enum {
	/* The hypervisor has a tuple for this buffer. ext4 takes the first private bit. */
	BH_VmaHeld = BH_JBDPrivateStart + 1,
	/* Its page may be written outside a handle, so it is always committed by copy. */
	BH_VmaCopy,
	/* A file's page has write access: the next commit will see what is stored into it. */
	BH_VmaOpen,
	/* For dom0's log, until the next commit: HF_PROTECT_NEW and HF_PROTECT_IN_PLACE. */
	BH_VmaNew,
	BH_VmaInPlace,
};

BUFFER_FNS(VmaHeld, vma_held)
BUFFER_FNS(VmaCopy, vma_copy)
BUFFER_FNS(VmaOpen, vma_open)
BUFFER_FNS(VmaNew, vma_new)
BUFFER_FNS(VmaInPlace, vma_in_place)

int jbd2_vma_open(journal_t *journal, struct buffer_head *super, bool was_clean);
int jbd2_vma_close(journal_t *journal);
bool jbd2_vma_is_open(journal_t *journal);
u64 jbd2_vma_span(journal_t *journal);

int jbd2_vma_commit(journal_t *journal);
bool jbd2_vma_has_log(journal_t *journal);
int jbd2_vma_sync(journal_t *journal);
void jbd2_vma_reclaim(journal_t *journal, gfp_t gfp);

void jbd2_vma_allow_writes(journal_t *journal, struct buffer_head *bh);
void jbd2_vma_forget(journal_t *journal, u64 block, u64 count);
void jbd2_vma_super_written(journal_t *journal);
int jbd2_vma_amend_super(journal_t *journal, void (*amend)(journal_t *journal, void *block));

#endif
