//! The unit in which file systems are journalled and logged.

use std::sync::Arc;

/// The size of a journalled block.
pub const BLOCK: usize = 4096;

/// One block's content.
pub type Page = Arc<[u8; BLOCK]>;
