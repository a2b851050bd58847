//! The directory that receives a run's console logs, and is kept if the run fails.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use tempfile::TempDir;

use crate::{Lab, process, progress};

/// A run's logs. Unless the user chose the directory, it goes away with this value, but not after
/// a failure or during a panic.
pub struct Logs {
    path: PathBuf,
    temporary: Option<TempDir>,
    /// The files that this run has written.
    names: Vec<String>,
}

impl Logs {
    pub(crate) fn create(lab: &Lab, chosen: Option<&Path>) -> Result<Self> {
        let (path, temporary) = match chosen {
            Some(path) => (std::path::absolute(path)?, None),
            None => lab.scratch().map(|it| (it.path().to_owned(), Some(it)))?,
        };
        fs::create_dir_all(&path).with_context(|| format!("cannot make {path:?}"))?;
        Ok(Self { path, temporary, names: Vec::new() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Adds to a log, which starts empty in each run.
    pub(crate) fn append(&mut self, name: &str, bytes: &[u8]) -> Result<PathBuf> {
        ensure!(Path::new(name).file_name() == Some(name.as_ref()), "{name:?} is no file name");
        let path = self.path.join(name);
        if !self.names.iter().any(|known| known == name) {
            File::create(&path).with_context(|| format!("cannot make {path:?}"))?;
            self.names.push(name.into());
        }
        File::options().append(true).open(&path)?.write_all(bytes)?;
        Ok(path)
    }

    /// Keeps the logs, and adds to the error where they are.
    pub fn explain(&mut self, error: anyhow::Error) -> anyhow::Error {
        if process::interruption().is_some() {
            return error;
        }
        self.temporary.take().map(TempDir::keep);
        let paths = self.names.iter().map(|name| self.path.join(name));
        let written = paths.filter(|path| path.metadata().is_ok_and(|it| it.len() > 0));
        let list: String = written.map(|path| format!("\n  {}", path.display())).collect();
        anyhow!("{error:#}\nThe logs are in {}{list}", self.path.display())
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.temporary.take().map(TempDir::keep);
            eprintln!("The logs are in {}", self.path.display());
        }
    }
}

/// Follows a console's log as the emulator writes it.
pub struct Console {
    file: File,
    unfinished: Vec<u8>,
    echo: bool,
}

impl Console {
    pub fn follow(path: &Path, echo: bool) -> Result<Self> {
        Ok(Self { file: File::open(path)?, unfinished: Vec::new(), echo })
    }

    /// Returns the lines that have been completed since the last call.
    pub fn new_lines(&mut self) -> Result<Vec<String>> {
        self.file.read_to_end(&mut self.unfinished)?;
        let end = self.unfinished.iter().rposition(|&byte| byte == b'\n').map_or(0, |it| it + 1);
        let text: Vec<u8> = self.unfinished.drain(..end).collect();
        let lines: Vec<String> = String::from_utf8_lossy(&text).lines().map(printable).collect();
        lines.iter().filter(|_| self.echo).for_each(progress);
        Ok(lines)
    }
}

/// Drops the characters that a terminal would act on.
pub fn printable(text: &str) -> String {
    text.chars().filter(|it| !it.is_control()).collect()
}
