//! A snapshot of the checkout, and the workbenches in the cache on which snapshots are built.
//!
//! Cargo and make trust paths and time stamps, which mean nothing across checkouts. So nothing is
//! built in the checkout. A workbench has one fixed path, and laying a snapshot out on it rewrites
//! just the files that differ: the tools rebuild exactly those, whichever checkout came before,
//! and an edit made during a build cannot get into an entry under the wrong key.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use holdfast_checkout::Source;

use crate::cache::{Cache, Key};

/// Every source file, by its path from the root.
pub struct Sources(BTreeMap<PathBuf, Source>);

impl Sources {
    pub fn read(root: &Path) -> Result<Self> {
        Ok(Self(holdfast_checkout::read(root)?))
    }

    pub fn file(&self, name: &str) -> Result<&[u8]> {
        Ok(&self.0.get(Path::new(name)).with_context(|| format!("{name} is missing"))?.bytes)
    }

    pub fn files(&self) -> impl Iterator<Item = (&Path, &[u8])> {
        self.0.iter().map(|(name, source)| (name.as_path(), source.bytes.as_slice()))
    }

    /// Hashes the files at or under these paths.
    pub fn key(&self, roots: &[impl AsRef<Path>]) -> Key {
        let files = self.0.iter().filter(|(name, _)| roots.iter().any(|it| name.starts_with(it)));
        files.fold(Key::default(), |key, (name, source)| {
            key.with(name.as_os_str().as_encoded_bytes()).with(&source.bytes)
        })
    }

    /// Makes `root` hold these files and no others, and leaves alone those that are right.
    fn lay_out(&self, root: &Path) -> Result<()> {
        let before = Self::read(root)?.0;
        for name in before.keys().filter(|name| !self.0.contains_key(*name)) {
            fs::remove_file(root.join(name))?;
            // Fails, as it should, on the first directory that is not empty.
            let _ = name.ancestors().skip(1).try_for_each(|it| fs::remove_dir(root.join(it)));
        }
        for (name, source) in self.0.iter().filter(|(name, it)| before.get(*name) != Some(it)) {
            source.write(&root.join(name))?;
        }
        Ok(())
    }
}

/// A copy of the sources and a build directory, which are the holder's alone.
pub struct Workbench {
    pub sources: PathBuf,
    pub build: PathBuf,
    _lock: File,
}

impl Workbench {
    pub(crate) fn claim(cache: &Cache, name: &str, snapshot: &Sources) -> Result<Self> {
        let _lock = cache.lock(&format!("workbench-{name}"))?;
        let sources = cache.directory(format!("workbenches/{name}/sources"))?;
        snapshot.lay_out(&sources)?;
        Ok(Self { sources, build: cache.directory(format!("workbenches/{name}/build"))?, _lock })
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    fn sources(files: &[(&str, &str)]) -> Sources {
        let source = |text: &str| Source { bytes: text.into(), executable: false };
        Sources(files.iter().map(|&(name, text)| (name.into(), source(text))).collect())
    }

    #[test]
    fn laying_out_touches_only_what_differs() {
        let root = tempfile::tempdir().unwrap();
        let path = |name| root.path().join(name);
        let first = sources(&[("lab/same", "1"), ("lab/edited", "1"), ("lab/gone/file", "1")]);
        first.lay_out(root.path()).unwrap();
        for name in ["lab/same", "lab/edited"] {
            File::open(path(name)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }

        let second = sources(&[("lab/same", "1"), ("lab/edited", "2"), ("lab/gone", "a file")]);
        second.lay_out(root.path()).unwrap();
        assert!(Sources::read(root.path()).unwrap().0 == second.0);
        let modified = |name| path(name).metadata().unwrap().modified().unwrap();
        assert_eq!(modified("lab/same"), SystemTime::UNIX_EPOCH);
        assert_ne!(modified("lab/edited"), SystemTime::UNIX_EPOCH);
    }
}
