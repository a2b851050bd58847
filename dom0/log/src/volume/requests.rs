//! The guest's own reads and writes of a volume.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::pipeline::Volume;
use crate::{BLOCK, Page, lock, mark};

const BLOCK_BYTES: u64 = BLOCK as u64;
/// The hypervisor is asked about so many blocks at once, and copies out the content of each.
const BLOCKS_PER_LOOKUP: usize = 256;

/// Is given a block's number, and what the guest writes to it and to those that follow. Calls
/// [`Volume::absorb`] for each that has a tuple, and says which those are.
pub type Absorb<'a> = &'a dyn Fn(u64, &[&[u8; BLOCK]]) -> io::Result<Vec<bool>>;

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
        let hidden = self.parts(request).next().filter(|it| self.is_marking() && it.block == 0);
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
        self.context.home.medium.read(offset, &mut content)?;
        overlay(&mut content);
        Ok(content)
    }

    /// The whole block that a write of `bytes`, or of zeros, would leave.
    fn content_after<'a>(&self, part: &Part, bytes: Option<&'a [u8]>) -> io::Result<Cow<'a, [u8]>> {
        let new =
            bytes.map_or(&[0; BLOCK][part.in_block.clone()], |it| &it[part.in_request.clone()]);
        if new.len() == BLOCK {
            return Ok(new.into());
        }
        let mut patched = self.read_block(part.block)?;
        patched[part.in_block.clone()].copy_from_slice(new);
        Ok(patched.to_vec().into())
    }

    /// Takes the guest's write of a block that has a tuple.
    pub fn absorb(&self, block: u64, content: &[u8; BLOCK], is_as_committed: bool) {
        lock(&self.state).absorb(block, (!is_as_committed).then_some(content));
    }

    /// Takes its share of a write of `bytes`, or of zeros. Returns the ranges of the disk that the
    /// caller is to write: no replay will undo those.
    pub fn take_write(
        &self,
        request: Range<u64>,
        bytes: Option<&[u8]>,
        absorb: Absorb<'_>,
    ) -> io::Result<Vec<Range<u64>>> {
        let (mut rest, mut blocks) = (Vec::<Range<u64>>::new(), Vec::new());
        let parts: Vec<_> = self.parts(request.clone()).collect();
        let mut unabsorbed = Vec::new();
        for parts in parts.chunks(BLOCKS_PER_LOOKUP) {
            let contents = parts.iter().map(|part| self.content_after(part, bytes));
            let contents = contents.collect::<io::Result<Vec<_>>>()?;
            let contents: Vec<&[u8; BLOCK]> =
                contents.iter().map(|it| it[..].try_into().expect("a whole block")).collect();
            let absorbed = absorb(parts[0].block, &contents)?;
            for ((part, content), is_absorbed) in parts.iter().zip(contents).zip(absorbed) {
                match part.block {
                    _ if is_absorbed => {}
                    0 => self.write_superblock(Arc::new(*content))?,
                    _ => unabsorbed.push(part),
                }
            }
        }
        for &Part { block, ref in_request, .. } in unabsorbed {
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
            &self.context.settings,
        );
        self.sync()?;
        self.checkpoint().map(drop)
    }
}
