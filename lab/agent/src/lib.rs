//! What the lab and its agents in dom0 and in the guests say to each other.
//!
//! Orders go in once, as a [`plan`] in the initramfs. Everything comes back over a [`link`].

pub mod link;
pub mod plan;
