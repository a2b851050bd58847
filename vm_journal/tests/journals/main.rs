//! The journals, over fake memory: single behaviours, random histories against a model, and an
//! exhaustive check of the protocol around them.

use holdfast_journal_rig::{heap, history, machine};

mod behaviours;
mod histories;
mod kept_changes;
mod protocol;
