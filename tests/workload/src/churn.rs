//! Acts a history out on a real file system, and compares what it reads back with the model.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::fs::{lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, CWD, FileType, IFlags, RenameFlags, Timespec, Timestamps, XattrFlags};
use rustix::fs::{linkat, lremovexattr, lsetxattr, makedev, mknodat, renameat_with, utimensat};

use crate::ground::Ground;
use crate::history::History;
use crate::inode::EXTENTS;
use crate::operation::{Action, DIRECTORY_MODE, FILE_MODE, Novelty, Operation, Syncer};
use crate::queues::{Queues, Request};
use crate::tree::UNLINKED;
use crate::well::Well;
use crate::writing::{Writer, temporary};
use crate::{acl, ioctls, overlay, reading, survey};

/// One in so many steps reads back what it has changed. More would leave no page out of the cache.
const READ_BACK: u64 = 3;

pub struct Churn {
    history: History,
    directory: PathBuf,
    well: Option<Well>,
    queues: Queues,
    unlinked: Option<File>,
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn give_name(file: &Path, name: &Path) -> io::Result<()> {
    Ok(linkat(CWD, file, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
}

impl Churn {
    /// Makes `directory`. A history on [`Ground::WELL`] needs the disk that has the well.
    pub fn new(directory: &Path, history: History, well: Option<&Path>) -> io::Result<Self> {
        fs::create_dir(directory)?;
        let (directory, well) = (directory.into(), well.map(Well::open).transpose()?);
        Ok(Self { history, directory, well, queues: Queues::default(), unlinked: None })
    }

    fn disk_may_fill(&self) -> bool {
        !self.history.ground.has(Ground::ROOM)
    }

    fn is_overlaid(&self) -> bool {
        self.history.ground.has(Ground::OVERLAY) && self.history.steps > overlay::LOWER_STEPS
    }

    /// Takes a step, and returns whether it synced. If a full disk refuses it, `refused` is told
    /// before anything else is done.
    pub fn step(&mut self, refused: impl FnOnce() -> io::Result<()>) -> Result<bool> {
        let operation = self.history.choose();
        let step = self.history.steps;
        let context = || format!("step {step}: {operation:?}");
        if self.is_overlaid() && step == overlay::LOWER_STEPS + 1 {
            overlay::mount(&self.directory).context("cannot mount an overlay")?;
        }
        match self.perform(&operation) {
            Err(error) if self.disk_may_fill() && error.kind() == ErrorKind::StorageFull => {
                refused()?;
                if let Some(substitute) = operation.substitute() {
                    self.perform(&substitute).with_context(context)?;
                    self.history.apply(&substitute);
                }
                return Ok(false);
            }
            result => result.with_context(context)?,
        }
        self.history.apply(&operation);
        self.read_back(&operation).with_context(context)?;
        Ok(operation.syncs())
    }

    fn read_back(&mut self, operation: &Operation) -> Result<()> {
        let (name, path, tree) =
            (&operation.path, self.locate(&operation.path), &self.history.tree);
        let is_due = self.history.steps.is_multiple_of(READ_BACK) && tree.names.contains_key(name);
        let difference = match operation.action {
            Action::Survey => tree.difference(&survey::tree(&self.directory)?, |_, _| false),
            Action::Read(reader) => tree.inode(name).content_difference(&reading::read(
                &path,
                reader,
                &mut self.queues,
            )?),
            Action::Follow => {
                let directory = fs::metadata(path.parent().context("a link has a directory")?)?;
                ensure!(fs::metadata(&path)?.ino() == directory.ino(), "it leads astray");
                tree.inode(name)
                    .content_difference(&fs::read_link(path)?.into_os_string().into_vec())
            }
            ref action if is_due || matches!(action, Action::Hint(_)) => match name.as_str() {
                UNLINKED => tree.inode(name).content_difference(&fs::read(path)?),
                _ => tree.inode(name).difference(&survey::inode(&path)?),
            },
            _ => None,
        };
        difference.map_or(Ok(()), |how| bail!("it reads back wrong: {how}"))
    }

    fn locate(&self, path: &str) -> PathBuf {
        match &self.unlinked {
            Some(file) if path == UNLINKED => path_of(file),
            _ => self.directory.join(path),
        }
    }

    fn perform(&mut self, operation: &Operation) -> io::Result<()> {
        let (path, is_unlinked) = (self.locate(&operation.path), operation.path == UNLINKED);
        let rename = |new, flags| renameat_with(CWD, &path, CWD, self.locate(new), flags);
        // The path of the unlinked file is a link, and the only one to be followed.
        let set_attribute = |name: &str, value: &[u8]| match is_unlinked {
            true => rustix::fs::setxattr(&path, name, value, XattrFlags::empty()),
            false => lsetxattr(&path, name, value, XattrFlags::empty()),
        };
        match &operation.action {
            &Action::Make(novelty) => self.make(&path, novelty)?,
            Action::MakeTemporary => self.unlinked = Some(temporary(&self.directory)?),
            Action::Link(new) if is_unlinked => give_name(&path, &self.locate(new))?,
            Action::Link(new) => fs::hard_link(path, self.locate(new))?,
            Action::Rename(new) => rename(new, RenameFlags::empty())?,
            Action::RenameNoReplace(new) => rename(new, RenameFlags::NOREPLACE)?,
            Action::RenameWhiteout(new) => rename(new, RenameFlags::WHITEOUT)?,
            Action::Exchange(other) => rename(other, RenameFlags::EXCHANGE)?,
            Action::Remove if is_unlinked => self.unlinked = None,
            Action::Remove if self.history.tree.inode(&operation.path).is(FileType::Directory) => {
                fs::remove_dir(path)?;
            }
            Action::Remove => fs::remove_file(path)?,
            Action::UnlinkWhileOpen => {
                let file = File::open(&path)?;
                fs::remove_file(path)?;
                self.unlinked = Some(file);
            }
            Action::SetAttribute(name, data) => set_attribute(name, &data.to_vec())?,
            Action::RemoveAttribute(name) => lremovexattr(path, *name)?,
            &Action::SetAcl(name, user, mode) => set_attribute(name, &acl::new(user, mode))?,
            &Action::SetMode(mode) => fs::set_permissions(path, Permissions::from_mode(mode))?,
            &Action::SetOwner(user, group) => lchown(path, Some(user), Some(group))?,
            Action::SetTimes(time) => {
                let time =
                    Timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() };
                let times = Timestamps { last_access: time, last_modification: time };
                utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            }
            &Action::Toggle(flag) => ioctls::toggle(&File::open(path)?, flag)?,
            &Action::Protect(flag) => protect(&path, flag)?,
            Action::Change(change) => {
                let (disk_may_fill, well) = (self.disk_may_fill(), self.well.as_ref());
                let (directory, queues) = (&self.directory, &mut self.queues);
                Writer { directory, queues, well, disk_may_fill }.change(&path, change)?;
            }
            &Action::Sync(syncer) => self.sync(&File::open(path)?, syncer)?,
            &Action::Hint(hint) => reading::hint(&path, hint)?,
            Action::Read(_) | Action::Follow | Action::Survey => {}
        }
        Ok(())
    }

    fn make(&self, path: &Path, novelty: Novelty) -> io::Result<()> {
        match novelty {
            Novelty::File => {
                _ = File::options().write(true).create_new(true).mode(FILE_MODE).open(path)?
            }
            // It gets its name last, so that a crash leaves all of it or nothing.
            Novelty::IndirectFile => {
                let file = temporary(path.parent().unwrap_or(&self.directory))?;
                ioctls::toggle(&file, EXTENTS)?;
                give_name(&path_of(&file), path)?;
            }
            Novelty::Directory => DirBuilder::new().mode(DIRECTORY_MODE).create(path)?,
            Novelty::Symlink(target) => symlink(target.to_path(), path)?,
            Novelty::Node(kind, (major, minor)) => {
                mknodat(CWD, path, kind, FILE_MODE.into(), makedev(major, minor))?;
            }
        }
        Ok(())
    }

    fn sync(&mut self, file: &File, syncer: Syncer) -> io::Result<()> {
        match syncer {
            Syncer::Fsync => file.sync_all()?,
            Syncer::Fdatasync => file.sync_data()?,
            Syncer::Aio => _ = self.queues.aio(file, Request::Fsync)?,
            Syncer::Ring => _ = self.queues.ring(file, Request::Fsync)?,
        }
        // An overlay syncs nothing for a file of its lower layer. Its top is always in the upper one.
        if self.is_overlaid() { File::open(&self.directory)?.sync_all() } else { Ok(()) }
    }
}

fn protect(path: &Path, flag: IFlags) -> io::Result<()> {
    let file = File::open(path)?;
    ioctls::toggle(&file, flag)?;
    let opened = File::options().write(true).open(path);
    ioctls::toggle(&file, flag)?;
    match opened {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        _ => Err(io::Error::other(format!("the flag does not forbid writing: {opened:?}"))),
    }
}
