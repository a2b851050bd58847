//! A text log that a guest cannot make grow without bound.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const LIMIT: u64 = 4 << 20;

/// A file that is appended to. When it is full it becomes `PATH.old`, and starts again.
pub struct RotatingFile {
    path: PathBuf,
    file: File,
    len: u64,
}

impl RotatingFile {
    /// Opens or creates the log at `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || -> io::Result<Self> {
            DirBuilder::new().recursive(true).mode(0o750).create(path.parent().unwrap_or(path))?;
            let file = File::options().append(true).create(true).mode(0o600).open(path)?;
            Ok(Self { path: path.to_owned(), len: file.metadata()?.len(), file })
        };
        open().with_context(|| format!("cannot open {}", path.display()))
    }

    /// Appends `bytes`. A log that cannot be written must not stop a guest or its recovery.
    pub fn append(&mut self, bytes: &[u8]) {
        if self.len >= LIMIT {
            let mut old = self.path.clone().into_os_string();
            old.push(".old");
            let _ = fs::rename(&self.path, old);
            match Self::open(&self.path) {
                Ok(fresh) if fresh.len < LIMIT => *self = fresh,
                _ => return,
            }
        }
        let _ = self.file.write_all(bytes);
        self.len += bytes.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_keeps_the_latest_text_in_two_bounded_files() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("g.console");
        let mut log = RotatingFile::open(&path).unwrap();
        for byte in 0..3 {
            log.append(&vec![byte; LIMIT as usize]);
        }
        log.append(b"last");
        assert_eq!(fs::read(&path).unwrap(), b"last");
        assert!(fs::read(path.with_extension("console.old")).unwrap() == vec![2; LIMIT as usize]);
    }
}
