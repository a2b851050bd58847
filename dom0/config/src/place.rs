//! Where in a config something was written, and what is wrong with it.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::disk_options::DiskOptions;

/// Where something was written: a file and line, a whole file, or the command line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    source: Arc<str>,
    pub(crate) line: Option<u32>,
    /// Those of the disk that was written there. The disk stores and compares them.
    #[serde(skip)]
    pub(crate) disk_options: DiskOptions,
}

impl PartialEq for Place {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source && self.line == other.line
    }
}

impl Place {
    pub(crate) fn new(source: Arc<str>, line: Option<u32>) -> Self {
        Self { source, line, disk_options: DiskOptions::default() }
    }

    pub(crate) fn with(mut self, disk_options: DiskOptions) -> Self {
        self.disk_options = disk_options;
        self
    }

    pub(crate) fn whole(source: &str) -> Self {
        Self::new(source.into(), None)
    }

    pub(crate) fn problem(&self, cause: impl Into<String>) -> Problem {
        Problem { place: self.clone(), cause: cause.into() }
    }

    pub(crate) fn ignored(&self, what: &str) -> Problem {
        self.problem(format!("{what} is not supported, and is ignored"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// An error or a warning.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct Problem {
    place: Place,
    cause: String,
}

impl Problem {
    pub(crate) fn line(&self) -> Option<u32> {
        self.place.line
    }
}

pub fn absolute(path: &str, place: &Place) -> Result<PathBuf, Problem> {
    std::path::absolute(path).map_err(|error| place.problem(format!("path \"{path}\": {error}")))
}
