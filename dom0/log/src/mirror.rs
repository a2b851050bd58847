//! A table of tuples for a caller that reports each commit itself, through
//! [`crate::LoggedDisk::commit`], and so has no hypervisor to ask. A device model uses it only on
//! a hypervisor that cannot read journals out, as from an upgrade until the next boot.

use std::collections::HashMap;
use std::io;

use xxhash_rust::xxh64::xxh64;

use crate::volume::Volume;
use crate::{BLOCK, Commit, Settings, random};

pub struct Mirror {
    seed: u64,
    /// For each journal, the hash of each tuple's content.
    journals: HashMap<u32, HashMap<u64, u64>>,
}

impl Mirror {
    pub fn new() -> Self {
        Self { seed: random(), journals: HashMap::new() }
    }

    /// Fails for a commit that the hypervisor would have refused.
    pub fn commit(&mut self, volume: &Volume, commit: Commit, limits: &Settings) -> io::Result<()> {
        let tuples = self.journals.entry(volume.journal.fs).or_default();
        if commit.pages.iter().any(|it| it.0 >= volume.journal.blocks)
            || commit.pages.len() > limits.largest_commit
            || tuples.len() > limits.most_tuples
        {
            return Err(io::Error::other("a commit has changed since the hypervisor took it"));
        }
        commit.releases.iter().for_each(|block| _ = tuples.remove(block));
        tuples.extend(commit.pages.iter().map(|it| (it.0, xxh64(&*it.1, self.seed))));
        volume.commit(commit);
        Ok(())
    }

    pub fn forget(&mut self, fs: u32) {
        self.journals.remove(&fs);
    }

    /// Takes the writes to those blocks, from `first` on, that have a tuple, and says which they are.
    pub fn absorb(&self, volume: &Volume, first: u64, contents: &[&[u8; BLOCK]]) -> Vec<bool> {
        let tuples = self.journals.get(&volume.journal.fs);
        let absorb = |(block, &content): (u64, &&[u8; BLOCK])| {
            let hash = tuples.and_then(|tuples| tuples.get(&block));
            hash.inspect(|&&hash| volume.absorb(block, content, xxh64(content, self.seed) == hash))
                .is_some()
        };
        (first..).zip(contents).map(absorb).collect()
    }
}
