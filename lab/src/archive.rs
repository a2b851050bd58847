//! Writes an initramfs: the "newc" format of cpio, as in Linux's
//! `Documentation/driver-api/early-userspace/buffer-format.rst`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

const DIRECTORY: u32 = 0o040000;
const REGULAR: u32 = 0o100000;
const SYMLINK: u32 = 0o120000;
const HEADER_LEN: usize = 110;

/// An archive being written. Everything in it belongs to root, and parents are made as needed.
pub struct Archive {
    out: BufWriter<File>,
    directories: HashSet<PathBuf>,
}

impl Archive {
    pub fn create(path: &Path) -> Result<Self> {
        let file = File::create(path).with_context(|| format!("cannot make {}", path.display()))?;
        Ok(Self { out: BufWriter::new(file), directories: HashSet::from(["/".into()]) })
    }

    pub fn directory(&mut self, name: impl AsRef<Path>) -> Result<()> {
        if self.directories.insert(name.as_ref().into()) {
            self.entry(name.as_ref(), DIRECTORY | 0o755, 0, 0, io::empty())?;
        }
        Ok(())
    }

    pub fn file(&mut self, name: impl AsRef<Path>, permissions: u32, bytes: &[u8]) -> Result<()> {
        self.entry(name.as_ref(), REGULAR | permissions, 0, bytes.len() as u64, bytes)
    }

    pub fn symlink(&mut self, name: impl AsRef<Path>, target: impl AsRef<Path>) -> Result<()> {
        let target = target.as_ref().as_os_str().as_bytes();
        self.entry(name.as_ref(), SYMLINK | 0o777, 0, target.len() as u64, target)
    }

    /// Adds a file of this machine, with its permissions and its time.
    pub fn copy(&mut self, name: impl AsRef<Path>, source: &Path) -> Result<()> {
        let file =
            File::open(source).with_context(|| format!("cannot read {}", source.display()))?;
        let metadata = file.metadata()?;
        self.entry(name.as_ref(), metadata.mode(), metadata.mtime(), metadata.len(), file)
            .with_context(|| format!("cannot copy {}", source.display()))
    }

    /// Adds a directory of this machine and all that is in it. Links are kept as links.
    pub fn copy_tree(&mut self, name: &Path, source: &Path) -> Result<()> {
        self.directory(name)?;
        for entry in fs::read_dir(source).with_context(|| format!("cannot read {source:?}"))? {
            let entry = entry?;
            let (name, source) = (name.join(entry.file_name()), entry.path());
            match entry.file_type()? {
                kind if kind.is_dir() => self.copy_tree(&name, &source)?,
                kind if kind.is_file() => self.copy(&name, &source)?,
                kind if kind.is_symlink() => self.symlink(&name, fs::read_link(&source)?)?,
                _ => bail!("{source:?} is not a file, a directory or a link"),
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.record(b"TRAILER!!!", 0, 0, 0, io::empty())?;
        Ok(self.out.flush()?)
    }

    fn entry(
        &mut self,
        name: &Path,
        mode: u32,
        time: i64,
        len: u64,
        data: impl Read,
    ) -> Result<()> {
        self.directory(name.parent().context("names in an archive start with /")?)?;
        let len = u32::try_from(len).context("an initramfs holds no file of 4 GiB")?;
        self.record(name.as_os_str().as_bytes(), mode, time.try_into().unwrap_or(0), len, data)
    }

    fn record(
        &mut self,
        name: &[u8],
        mode: u32,
        time: u32,
        len: u32,
        data: impl Read,
    ) -> Result<()> {
        let (inode, owner, links, device, checksum) = (0, 0, 1, 0, 0);
        let name_len = name.len() + 1;
        write!(self.out, "070701")?;
        for field in [inode, mode, owner, owner, links, time, len] {
            write!(self.out, "{field:08x}")?;
        }
        for field in [device, device, device, device, name_len, checksum] {
            write!(self.out, "{field:08x}")?;
        }
        self.out.write_all(name)?;
        self.out.write_all(b"\0")?;
        self.pad(HEADER_LEN + name_len)?;
        let copied = io::copy(&mut data.take(len.into()), &mut self.out)?;
        ensure!(copied == u64::from(len), "it shrank while it was read");
        self.pad(len as usize)
    }

    fn pad(&mut self, len: usize) -> Result<()> {
        Ok(self.out.write_all(&[0; 3][..len.next_multiple_of(4) - len])?)
    }
}
