//! The real journals on fake memory, and a model to compare them with.
//!
//! The journals' tests and fuzz target run on this. A program that uses it gets [`heap`] as its
//! allocator.

pub mod heap;
pub mod history;
pub mod machine;
mod model;
