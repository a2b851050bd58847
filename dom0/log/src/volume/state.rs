//! Where each of a file system's blocks is on its way home.
//!
//! ```text
//!   commit ──► waiting ──► logged ──► retiring ──► home
//!                 └────── new, or in place ─────────┘
//! ```

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use crate::{BLOCK, Commit, Hint, Page, Settings};

/// A run of this many blocks is worth the flush that it takes to send blocks straight home.
const SHORTEST_RUN: usize = 16;

impl Commit {
    /// The blocks that may go home ahead of this commit, once all earlier ones are durable.
    fn direct_blocks(&self, settings: &Settings) -> BTreeSet<u64> {
        let with = |hint| self.pages.iter().filter(move |it| it.2 == hint).map(|it| it.0);
        // At the deferred level a flush for each small commit would make the guest wait.
        let (always, with_a_run) = match settings.is_logged {
            true => (Some(Hint::InPlace), None),
            false => (None, Some(Hint::InPlace)),
        };
        let with_a_run = with_a_run.into_iter().chain(settings.write_once.then_some(Hint::New));
        let mut blocks: Vec<_> = with_a_run.flat_map(with).collect();
        blocks.sort_unstable();
        let mut runs = blocks.chunk_by(|left, right| left + 1 == *right);
        if !runs.any(|run| run.len() >= SHORTEST_RUN) {
            blocks.clear();
        }
        blocks.into_iter().chain(always.into_iter().flat_map(with)).collect()
    }
}

/// Commits that will become one record.
#[derive(Clone)]
pub struct Batch {
    pub pages: BTreeMap<u64, Page>,
    /// They are all its first commit's, since a later one might reuse what an earlier one freed.
    pub direct: BTreeSet<u64>,
    pub since: Instant,
    pub is_sealed: bool,
}

#[derive(Default)]
pub struct State {
    /// What the guest has written over blocks that have a tuple, where that differs from the tuple.
    ///
    /// A tuple's content gets home without the guest, so the guest's own write of it is dropped. A
    /// write that differs may have caught a change that is not committed, which must not get home.
    /// So it counts only if the guest releases the block.
    overwritten: HashMap<u64, Page>,
    pub waiting: VecDeque<Batch>,
    /// How many batches have left `waiting`.
    pub batches_done: u64,
    /// In the log, and not yet on their way home.
    pub logged: BTreeMap<u64, Page>,
    /// In the log, and being written home by a checkpoint.
    pub retiring: BTreeMap<u64, Page>,
    /// Whether one of the guest's writes has gone around the log since a batch last looked.
    pub has_bypassed: bool,
}

impl State {
    pub fn waiting_blocks(&self) -> usize {
        self.waiting.iter().map(|it| it.pages.len()).sum()
    }

    /// Whether a replay of the log would write the block.
    pub fn is_in_log(&self, block: u64) -> bool {
        self.logged.contains_key(&block) || self.retiring.contains_key(&block)
    }

    /// What a read of the block must find, if the disk may not have that.
    pub fn newest(&self, block: u64) -> Option<&Page> {
        let waiting = self.waiting.iter().rev().map(|it| &it.pages);
        let mut stages = waiting.chain([&self.logged, &self.retiring]);
        self.overwritten.get(&block).or_else(|| stages.find_map(|it| it.get(&block)))
    }

    /// Takes the guest's write of a block that has a tuple. `None` is for the committed content.
    pub fn absorb(&mut self, block: u64, differing: Option<&[u8; BLOCK]>) {
        match differing {
            Some(content) => self.overwritten.insert(block, Arc::new(*content)),
            None => self.overwritten.remove(&block),
        };
    }

    pub fn release_all(&mut self, settings: &Settings) {
        let releases = self.overwritten.keys().copied().collect();
        self.commit(Commit { pages: Vec::new(), releases }, settings);
    }

    pub fn commit(&mut self, commit: Commit, settings: &Settings) {
        let direct = commit.direct_blocks(settings);
        let released = |block| Some((block, self.overwritten.remove(&block)?));
        let mut written: BTreeMap<_, _> =
            commit.releases.into_iter().filter_map(released).collect();
        let mut pages = BTreeMap::new();
        for (block, page, _) in commit.pages {
            self.overwritten.remove(&block);
            written.remove(&block);
            pages.insert(block, page);
        }
        // The guest takes those for done before this commit, so any that do not fit can go ahead.
        while pages.len() + written.len() > settings.largest_commit {
            let ahead = std::iter::from_fn(|| written.pop_first()).take(settings.largest_commit);
            self.enqueue(ahead.collect(), BTreeSet::new(), settings);
        }
        pages.append(&mut written);
        self.enqueue(pages, direct, settings);
    }

    pub fn enqueue(
        &mut self,
        pages: BTreeMap<u64, Page>,
        direct: BTreeSet<u64>,
        settings: &Settings,
    ) {
        let takes = |last: &&mut Batch| {
            let fits = last.pages.len() + pages.len() <= settings.largest_commit;
            fits && !last.is_sealed && direct.is_empty()
        };
        if let Some(last) = self.waiting.back_mut().filter(takes) {
            pages.keys().for_each(|block| _ = last.direct.remove(block));
            last.pages.extend(pages);
        } else if !pages.is_empty() {
            self.waiting.push_back(Batch {
                pages,
                direct,
                since: Instant::now(),
                is_sealed: false,
            });
        }
    }
}
