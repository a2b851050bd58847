//! A guest's two logs under `/var/log/holdfast`, which it cannot make grow without bound.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use anyhow::{Context, Result};

use crate::text::printable;

const DIRECTORY: &str = "/var/log/holdfast";
const LIMIT: u64 = 4 << 20;

/// Where a guest's serial output goes.
pub fn console_path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{name}.console"))
}

/// Where a guest's events go.
pub fn events_path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{name}.log"))
}

/// A file that is appended to. When it is full it becomes `PATH.old`, and starts again.
pub struct LogFile {
    path: PathBuf,
    file: File,
    len: u64,
}

impl LogFile {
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

/// What happened to a guest, a line at a time.
pub struct EventLog(Option<Mutex<LogFile>>);

impl EventLog {
    /// Opens a guest's log. If that fails its events go unlogged, for recovery matters more.
    pub fn open(name: &str) -> Self {
        Self(LogFile::open(&events_path(name)).ok().map(Mutex::new))
    }

    /// Adds a line, with the time.
    pub fn note(&self, event: &str) {
        if let Some(Ok(mut file)) = self.0.as_ref().map(Mutex::lock) {
            let time = humantime::format_rfc3339_millis(SystemTime::now());
            file.append(format!("{time} {}\n", printable(event)).as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_keeps_the_latest_text_in_two_bounded_files() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("g.console");
        let mut log = LogFile::open(&path).unwrap();
        for byte in 0..3 {
            log.append(&vec![byte; LIMIT as usize]);
        }
        log.append(b"last");
        assert_eq!(fs::read(&path).unwrap(), b"last");
        assert!(fs::read(path.with_extension("console.old")).unwrap() == vec![2; LIMIT as usize]);
    }

    #[test]
    fn an_event_cannot_forge_a_line() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("g.log");
        EventLog(Some(Mutex::new(LogFile::open(&path).unwrap()))).note("one\ntwo\x1b");
        assert!(fs::read_to_string(path).unwrap().ends_with("Z one\\ntwo\\u{1b}\n"));
    }
}
