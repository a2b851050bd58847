//! A journal's tuples, for dom0 to read while the journal is open or held.

use crate::journal::{Journal, State};
use crate::table::{Content, Tuple};
use crate::{Block, MachineFrame};

/// The frame that has a block's committed content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// A protected page of the guest.
    Guest(MachineFrame),
    /// A frame of the journal's own.
    Journal(MachineFrame),
}

/// One journal, which cannot change while this exists.
#[derive(Clone, Copy)]
pub struct View<'a>(pub(crate) &'a Journal);

impl View<'_> {
    /// Rises whenever the tuples or their order change. A domain never uses a number twice.
    pub fn revision(self) -> u64 {
        self.0.revision
    }

    pub fn tuples(self) -> u64 {
        match &self.0.state {
            State::Open(open) => open.tuples(),
            State::Held(held) => held.tuples(),
        }
    }

    /// The block of each tuple in turn, in no special order.
    pub fn block(self, index: usize) -> Option<Block> {
        let tuple = match &self.0.state {
            State::Open(open) => open.tuple(index),
            State::Held(held) => held.tuple(index),
        };
        tuple.map(Tuple::block)
    }

    /// Where the block's content is, if it has a tuple.
    pub fn find(self, block: Block) -> Option<Place> {
        match &self.0.state {
            State::Open(open) => match open.find(block)?.content() {
                Content::Shared(_, frame) => Some(Place::Guest(frame)),
                Content::Copy(frame) => Some(Place::Journal(frame)),
                Content::Missing => None,
            },
            State::Held(held) => held.find(block).map(|tuple| Place::Journal(tuple.frame())),
        }
    }
}
