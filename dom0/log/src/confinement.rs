//! What a connection to the log may reach once it is given to one guest's device model.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::record::{Kind, Record};
use crate::{Label, mark};

/// Limits a connection to the streams of one guest's disks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confinement {
    /// The guest's name.
    pub guest: String,
    /// The disks' paths, as their labels have them.
    pub disks: Vec<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("this connection to the log reaches only the streams of its own guest")]
struct Trespass;

/// The error for a request that no device model in working order makes.
pub fn trespass() -> io::Error {
    io::Error::other(Trespass)
}

pub fn is_trespass(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Trespass>())
}

impl Confinement {
    pub(crate) fn covers(&self, label: &Label) -> bool {
        // Paths count as equal in spite of extra slashes, of which a label could have megabytes.
        self.disks.iter().any(|disk| disk.as_os_str() == label.path.as_os_str())
    }

    /// Whether the record is one for its own disks, as far as the record itself tells.
    pub(crate) fn allows(&self, record: Record) -> io::Result<bool> {
        Ok(mark::is_untrusted(record.stream)
            && (record.kind != Kind::Label || self.covers(&Label::parse(record.payload())?)))
    }
}
