//! The guest's own reads and writes of a volume.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Volume;
use crate::{BLOCK, Page, lock, mark};

const BLOCK_BYTES: u64 = BLOCK as u64;

/// A block that a request touches.
struct Part {
    block: u64,
    /// The bytes that it touches there, as counted in the block and in the request.
    in_block: Range<usize>,
    in_request: Range<usize>,
}

impl Volume {
    fn parts(&self, request: Range<u64>) -> impl Iterator<Item = Part> {
        let Range { start: first, end: last } = self.extent();
        let (start, end) = (request.start.clamp(first, last), request.end.clamp(first, last));
        let blocks = (start - first) / BLOCK_BYTES..(end - first).div_ceil(BLOCK_BYTES);
        blocks.filter(move |_| start < end).map(move |block| {
            let base = first + block * BLOCK_BYTES;
            let (from, to) = (start.max(base), end.min(base + BLOCK_BYTES));
            let counted_from = |origin: u64| (from - origin) as usize..(to - origin) as usize;
            Part { block, in_block: counted_from(base), in_request: counted_from(request.start) }
        })
    }

    /// Returns what lays the blocks that may not be home over a read. Call this before the read,
    /// since a checkpoint may end meanwhile.
    pub fn overlay(&self, request: Range<u64>) -> impl FnOnce(&mut [u8]) + use<> {
        let state = lock(&self.state);
        let newest = |part: Part| Some((state.newest(part.block)?.clone(), part));
        let found: Vec<_> = self.parts(request.clone()).filter_map(newest).collect();
        // A guest that saw the mark would write it back when it is no longer true.
        let hidden = self.parts(request).next().filter(|it| self.is_marking && it.block == 0);
        move |bytes| {
            for (page, part) in found {
                bytes[part.in_request].copy_from_slice(&page[part.in_block]);
            }
            if let Some(Part { in_block, in_request, .. }) = hidden {
                let before = mark::AREA.start.saturating_sub(in_block.start).min(in_block.len());
                bytes[in_request][before..].fill(0);
            }
        }
    }

    fn read_block(&self, block: u64) -> io::Result<[u8; BLOCK]> {
        let (offset, mut content) = (self.journal.offset + block * BLOCK_BYTES, [0; BLOCK]);
        let overlay = self.overlay(offset..offset + BLOCK_BYTES);
        self.common.home.medium.read(offset, &mut content)?;
        overlay(&mut content);
        Ok(content)
    }

    /// Takes its share of a write of `bytes`, or of zeros. Returns the ranges of the disk that the
    /// caller is to write: no replay will undo those.
    pub fn take_write(
        &self,
        request: Range<u64>,
        bytes: Option<&[u8]>,
    ) -> io::Result<Vec<Range<u64>>> {
        let (mut rest, mut blocks) = (Vec::<Range<u64>>::new(), Vec::new());
        for Part { block, in_block, in_request } in self.parts(request.clone()) {
            if block == 0 || lock(&self.state).has_tuple(block) {
                let new = bytes.map_or(&[0; BLOCK][in_block.clone()], |it| &it[in_request.clone()]);
                let mut patched;
                let content = match new.try_into() {
                    Ok(whole) => whole,
                    Err(_) => {
                        patched = self.read_block(block)?;
                        patched[in_block].copy_from_slice(new);
                        &patched
                    }
                };
                if lock(&self.state).absorb(block, content) {
                    continue;
                }
                if block == 0 {
                    self.write_superblock(Arc::new(*content))?;
                    continue;
                }
            }
            blocks.push(block);
            let [start, end] =
                [in_request.start, in_request.end].map(|it| request.start + it as u64);
            match rest.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => rest.push(start..end),
            }
        }
        if !blocks.is_empty() {
            // Until the commit that freed it is durable, a block still belongs to its last owner.
            self.sync()?;
            if blocks.iter().any(|&block| lock(&self.state).is_in_log(block)) {
                self.checkpoint()?;
            }
        }
        Ok(rest)
    }

    /// A later commit may count on the write that has just gone around the log.
    pub fn note_bypass(&self) {
        self.common.home.note_bypass();
        lock(&self.state).has_bypassed = true;
    }

    /// The superblock says whether the disk is complete without the log, so all else goes home
    /// first. It goes through the log itself, where recovery learns to recognise it.
    fn write_superblock(&self, page: Page) -> io::Result<()> {
        self.sync()?;
        self.checkpoint()?;
        lock(&self.state).enqueue(
            BTreeMap::from([(0, page)]),
            BTreeSet::new(),
            &self.common.settings,
        );
        self.sync()?;
        self.checkpoint().map(drop)
    }
}
