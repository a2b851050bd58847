//! What a disk's string says beyond the public fields of [`Disk`](crate::Disk).
//!
//! Callers build a `Disk` from a literal, which a new field would break. So these are kept in its
//! [`Place`](crate::Place), whose fields are private, and read through methods of `Disk`.

use std::ops::Not;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskOptions {
    #[serde(skip_serializing_if = "Not::not")]
    pub no_discard: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub format_is_assumed: bool,
}
