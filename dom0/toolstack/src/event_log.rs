//! A guest's files under `/var/log/holdfast`: its events, and beside them its console's output.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use crate::rotating_file::RotatingFile;
use crate::text::printable;

const DIRECTORY: &str = "/var/log/holdfast";

/// Where a guest's serial output goes.
pub fn console_path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{name}.console"))
}

/// Where a guest's events go.
fn events_path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{name}.log"))
}

/// What happened to a guest, a line at a time.
pub struct EventLog(Option<Mutex<RotatingFile>>);

impl EventLog {
    /// Opens a guest's log. If that fails its events go unlogged, for recovery matters more.
    pub fn open(name: &str) -> Self {
        Self(RotatingFile::open(&events_path(name)).ok().map(Mutex::new))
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
    fn an_event_cannot_forge_a_line() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("g.log");
        EventLog(Some(Mutex::new(RotatingFile::open(&path).unwrap()))).note("one\ntwo\x1b");
        assert!(std::fs::read_to_string(path).unwrap().ends_with("Z one\\ntwo\\u{1b}\n"));
    }
}
