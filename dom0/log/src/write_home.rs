//! Writes committed blocks to their places on a disk, and marks its file system clean.
//!
//! A checkpoint of the log, recovery from the log and the replay of a hypervisor's journal all
//! write through here. The caller flushes the disk: before it lets go of the blocks, and before
//! and after it marks the file system clean.

use std::io::{self, IoSlice};

use crate::{BLOCK, Medium, mark, superblock};

/// The most blocks in one write.
const LONGEST_RUN: usize = 256;

/// Writes `blocks`, which are in ascending order, into the file system that starts at byte `start`.
/// Each run of neighbours is one write. Only the last block of a run may be cut short.
pub fn write_blocks<'a>(
    disk: &dyn Medium,
    start: u64,
    blocks: impl IntoIterator<Item = (u64, &'a [u8])>,
) -> io::Result<()> {
    let (mut run, mut blocks) = (Vec::new(), blocks.into_iter().peekable());
    while let Some((block, content)) = blocks.next() {
        run.push(IoSlice::new(content));
        let has_neighbour = blocks.peek().is_some_and(|(next, _)| *next == block + 1);
        if !has_neighbour || content.len() < BLOCK || run.len() == LONGEST_RUN {
            let first = block + 1 - run.len() as u64;
            disk.write_pieces(start + first * BLOCK as u64, &mut run)?;
            run.clear();
        }
    }
    Ok(())
}

/// The part of a file system's block 0 that is the guest's: all but the room for the log's mark.
pub fn without_mark(first: &[u8; BLOCK]) -> &[u8] {
    match superblock::has_room_for_mark(superblock::within(first)) {
        true => &first[..mark::AREA.start],
        false => first,
    }
}

/// Writes the clean form of `newest`, the superblock of the file system that starts at `start`, and
/// returns that. Writes nothing if it is not a sound superblock of ext4.
///
/// It writes even if nothing changes: an earlier try may have written the same, and failed to flush.
pub fn mark_clean(
    disk: &dyn Medium,
    start: u64,
    newest: &[u8],
) -> io::Result<Option<[u8; superblock::SIZE]>> {
    let clean = newest.try_into().ok().and_then(superblock::marked_clean);
    let write = |clean: &[u8; superblock::SIZE]| {
        disk.write_pieces(start + superblock::OFFSET, &mut [IoSlice::new(clean)])
    };
    clean.iter().try_for_each(write).map(|()| clean)
}
