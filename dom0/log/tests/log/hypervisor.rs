//! One disk's journals, as the hypervisor keeps them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use holdfast_log::{Change, Journals, Lookup, Page};

#[derive(Default)]
struct State {
    /// By journal and block.
    tuples: BTreeMap<(u32, u64), Page>,
    kept: Option<Change>,
}

/// Its clones share the journals.
#[derive(Clone, Default)]
pub struct Hypervisor {
    state: Arc<Mutex<State>>,
    found: Vec<Option<Page>>,
}

impl Hypervisor {
    /// Carries out a guest's call, which dom0 has yet to hear of.
    pub fn make(&self, change: Change) {
        let state = &mut *self.state.lock().unwrap();
        match &change {
            Change::Opened(journal) => state.tuples.retain(|key, _| key.0 != journal.fs),
            Change::Dropped { fs } => state.tuples.retain(|key, _| key.0 != *fs),
            Change::Committed { fs, commit } => {
                commit.releases.iter().for_each(|&block| _ = state.tuples.remove(&(*fs, block)));
                state.tuples.extend(commit.pages.iter().map(|it| ((*fs, it.0), it.1.clone())));
            }
        }
        assert!(state.kept.replace(change).is_none(), "the call would wait");
    }
}

impl Journals for Hypervisor {
    fn take_change(&mut self) -> io::Result<Option<Change>> {
        Ok(self.state.lock().unwrap().kept.take())
    }

    fn look_up(&mut self, fs: u32, blocks: Range<u64>) -> io::Result<Lookup<'_>> {
        let state = self.state.lock().unwrap();
        if state.kept.is_some() {
            return Ok(Lookup::ChangeKept);
        }
        self.found = blocks.map(|block| state.tuples.get(&(fs, block)).cloned()).collect();
        Ok(Lookup::Found(self.found.iter().map(Option::as_deref).collect()))
    }
}
