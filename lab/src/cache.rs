//! The cache outside the checkout: built things under the hash of their inputs.
//!
//! Many checkouts use it at once. An entry is built aside, under a lock, and renamed into place,
//! so it either is complete or does not exist; and it never changes afterwards.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::{process, progress};

/// Of each kind, this many entries are kept however old they are.
const ENTRIES_KEPT: usize = 3;
/// An entry used this recently may be in use still.
const ENTRY_LIFE: Duration = Duration::from_secs(6 * 3600);
/// The life of a failed run's logs, and of what a killed run left behind.
const RUN_LIFE: Duration = Duration::from_secs(3 * 24 * 3600);

/// The hash of a build's inputs.
#[derive(Clone, Default)]
pub struct Key(Sha256);

impl Key {
    pub fn with(mut self, input: impl AsRef<[u8]>) -> Self {
        let input = input.as_ref();
        self.0.update(input.len().to_le_bytes());
        self.0.update(input);
        self
    }

    fn hex(self) -> String {
        self.0.finalize()[..12].iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

pub struct Cache {
    root: PathBuf,
}

impl Cache {
    pub fn open() -> Result<Self> {
        Ok(Self { root: holdfast_checkout::cache()? })
    }

    /// Returns a directory of the cache, made if it is missing.
    pub fn directory(&self, name: impl AsRef<Path>) -> Result<PathBuf> {
        let path = self.root.join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot make {}", path.display()))?;
        Ok(path)
    }

    /// Returns the entry for `key`. If there is none, `build` fills an empty directory with it.
    pub fn entry(
        &self,
        kind: &str,
        key: Key,
        build: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let siblings = self.directory(Path::new("entries").join(kind))?;
        let path = siblings.join(key.hex());
        let mark_used = || File::open(&path)?.set_modified(SystemTime::now());
        if mark_used().is_ok() {
            return Ok(path);
        }
        let _lock = self.lock(kind)?;
        if !path.exists() {
            let draft = self.scratch()?;
            build(draft.path())?;
            // A power cut must not leave a complete-looking entry of empty files.
            process::output(std::process::Command::new("find").arg(draft.path()).args([
                "-maxdepth",
                "2",
                "-type",
                "f",
                "-exec",
                "sync",
                "{}",
                "+",
            ]))?;
            fs::rename(draft.keep(), &path)?;
        }
        mark_used()?;
        self.prune(&siblings, ENTRIES_KEPT, ENTRY_LIFE)?;
        Ok(path)
    }

    /// Makes a directory that goes away when it is dropped.
    pub fn scratch(&self) -> Result<TempDir> {
        let runs = self.directory("runs")?;
        self.prune(&runs, 0, RUN_LIFE)?;
        Ok(tempfile::Builder::new().prefix("").tempdir_in(runs)?)
    }

    /// Waits for the lock with this name, which is held until the file is closed.
    pub fn lock(&self, name: &str) -> Result<File> {
        let file = File::create(self.directory("locks")?.join(name))?;
        for attempt in 0u64.. {
            match flock(&file, FlockOperation::NonBlockingLockExclusive) {
                Err(Errno::WOULDBLOCK) => process::pause()?,
                Err(errno) => return Err(errno.into()),
                Ok(()) => break,
            }
            if attempt == 200 {
                progress(format_args!("waiting for another build ({name})"));
            }
        }
        Ok(file)
    }

    /// Removes what has lain unused in `directory` for `life`, but for the newest `kept`.
    fn prune(&self, directory: &Path, kept: usize, life: Duration) -> Result<()> {
        let idle_time = |path: &Path| path.metadata().ok()?.modified().ok()?.elapsed().ok();
        let paths = fs::read_dir(directory)?.flatten().map(|entry| entry.path());
        let mut by_age: Vec<_> = paths.map(|it| (idle_time(&it).unwrap_or_default(), it)).collect();
        by_age.sort();
        for (_, path) in by_age.into_iter().skip(kept).filter(|(idle, _)| *idle > life) {
            // Move it away first, so that nobody finds half of it. Another run may be quicker.
            let bin = tempfile::tempdir_in(self.directory("runs")?)?;
            let _ = fs::rename(path, bin.path().join("old"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use anyhow::bail;

    use super::*;

    fn cache() -> (TempDir, Cache) {
        let root = TempDir::new().unwrap();
        let cache = Cache { root: root.path().into() };
        (root, cache)
    }

    #[test]
    fn racing_users_build_an_entry_once() {
        let (_root, cache) = cache();
        let builds = AtomicUsize::new(0);
        let build = |draft: &Path| {
            builds.fetch_add(1, Ordering::Relaxed);
            process::pause()?;
            Ok(fs::write(draft.join("product"), "whole")?)
        };
        std::thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| {
                    let entry = cache.entry("kind", Key::default(), build).unwrap();
                    assert_eq!(fs::read(entry.join("product")).unwrap(), b"whole");
                });
            }
        });
        assert_eq!(builds.into_inner(), 1);
    }

    #[test]
    fn failed_build_leaves_no_entry() {
        let (_root, cache) = cache();
        let fail = |draft: &Path| {
            fs::write(draft.join("half"), "")?;
            bail!("no")
        };
        assert!(cache.entry("kind", Key::default(), fail).is_err());
        let entry = cache.entry("kind", Key::default(), |_| Ok(())).unwrap();
        assert!(!entry.join("half").exists());
    }

    #[test]
    fn only_old_entries_beyond_the_newest_are_pruned() {
        let (_root, cache) = cache();
        let entry = |n: u8| cache.entry("kind", Key::default().with([n]), |_| Ok(())).unwrap();
        let entries: Vec<_> = (0..5).map(entry).collect();
        assert!(entries.iter().all(|path| path.exists()));
        for (path, n) in entries.iter().zip(2..) {
            File::open(path).unwrap().set_modified(SystemTime::now() - ENTRY_LIFE * n).unwrap();
        }
        entry(5);
        let left: Vec<_> = entries.iter().map(|path| path.exists()).collect();
        assert_eq!(left, [true, true, false, false, false]);
    }

    #[test]
    fn key_tells_where_inputs_meet() {
        assert_ne!(
            Key::default().with("ab").with("c").hex(),
            Key::default().with("a").with("bc").hex()
        );
    }
}
