//! The things that can be done to a tree, what each does to it, and what a crash may leave of each.

use std::time::Duration;

use rustix::fs::{FileType, IFlags};

use crate::acl;
use crate::change::{Change, Data};
use crate::inode::{EXTENTS, Inode};
use crate::tree::{Tree, UNLINKED};

/// The modes of new inodes, which no usual umask changes.
pub(crate) const FILE_MODE: u32 = 0o600;
pub(crate) const DIRECTORY_MODE: u32 = 0o700;

#[derive(Clone, Debug)]
pub struct Operation {
    /// Its name in the [menu](crate::menu).
    pub kind: &'static str,
    pub path: String,
    pub action: Action,
}

/// Each is there whole after a crash, or not at all, unless [`Operation::may_leave`] says otherwise.
#[derive(Clone, Debug)]
pub enum Action {
    Make(Novelty),
    /// Opens a new file with `O_TMPFILE`, as [`UNLINKED`]. The last such file is closed.
    MakeTemporary,
    Link(String),
    Rename(String),
    RenameNoReplace(String),
    RenameWhiteout(String),
    Exchange(String),
    /// Unlinks a file, or removes an empty directory.
    Remove,
    /// The file stays open, as [`UNLINKED`], and the last such file is closed.
    UnlinkWhileOpen,
    SetAttribute(&'static str, Data),
    RemoveAttribute(&'static str),
    /// The attribute, a user, and the mode that the list gives.
    SetAcl(&'static str, u32, u32),
    SetMode(u32),
    SetOwner(u32, u32),
    SetTimes(Duration),
    Toggle(IFlags),
    /// Sets a flag that forbids overwriting, sees that it does, and clears it.
    Protect(IFlags),
    Change(Change),
    Sync(Syncer),
    /// Moves a file's pages or cached extents about, and reads it back.
    Hint(Hint),
    Read(Reader),
    /// Reads a symbolic link, and follows it.
    Follow,
    /// Compares the whole tree with its model.
    Survey,
}

#[derive(Clone, Copy, Debug)]
pub enum Novelty {
    File,
    /// A file with ext3's indirect blocks.
    IndirectFile,
    Directory,
    /// Its target is [`Data::to_path`].
    Symlink(Data),
    Node(FileType, (u32, u32)),
}

#[derive(Clone, Copy, Debug)]
pub enum Syncer {
    Fsync,
    Fdatasync,
    Aio,
    Ring,
}

#[derive(Clone, Copy, Debug)]
pub enum Hint {
    /// Starts writeback, and drops the clean pages.
    Evict,
    Readahead,
    PageOut,
    /// With these flags.
    SyncFileRange(u32),
    /// An ioctl that takes no argument.
    Ioctl(libc::Ioctl),
}

#[derive(Clone, Copy, Debug)]
pub enum Reader {
    Direct,
    Mapping,
    /// Then stores into the mapping, which must not reach the file.
    PrivateMapping,
    Aio,
    Ring,
    Sendfile,
    Handle,
    /// These three read only what the file system says is data, and take the rest for zeros.
    Seek,
    Fiemap,
    Bmap,
}

impl Novelty {
    fn inode(self) -> Inode {
        let mut inode = match self {
            Self::File | Self::IndirectFile => Inode::new(FileType::RegularFile, FILE_MODE),
            Self::Directory => Inode::new(FileType::Directory, DIRECTORY_MODE),
            Self::Symlink(_) => Inode::new(FileType::Symlink, 0o777),
            Self::Node(kind, _) => Inode::new(kind, FILE_MODE),
        };
        match self {
            Self::IndirectFile => inode.status.toggled = EXTENTS,
            Self::Symlink(target) => inode.content = target.to_path().into(),
            Self::Node(_, device) => inode.status.device = device,
            Self::File | Self::Directory => {}
        }
        inode
    }
}

impl Data {
    /// A random path of dots and slashes, so that a link to it leads to the link's own directory.
    pub(crate) fn to_path(self) -> String {
        let mut path = String::from(".");
        for byte in &self.to_vec()[1..] {
            path.push(if path.ends_with('/') && byte % 2 == 0 { '.' } else { '/' });
        }
        path
    }
}

impl Operation {
    /// Whether all that was done before it, and it too, is safe once it has returned.
    pub fn syncs(&self) -> bool {
        match &self.action {
            Action::Change(change) => change.syncs(),
            action => matches!(action, Action::Sync(_)),
        }
    }

    pub fn apply(&self, tree: &mut Tree) {
        let path = &self.path;
        match &self.action {
            Action::Make(novelty) => tree.create(path, novelty.inode()),
            Action::MakeTemporary => {
                tree.remove(UNLINKED);
                tree.create(UNLINKED, Novelty::File.inode());
            }
            Action::Link(new) => _ = tree.names.insert(new.clone(), tree.names[path]),
            Action::Rename(new) | Action::RenameNoReplace(new) => tree.rename(path, new),
            Action::RenameWhiteout(new) => {
                tree.rename(path, new);
                tree.create(path, Inode::new(FileType::CharacterDevice, 0));
            }
            Action::Exchange(other) => tree.exchange(path, other),
            Action::Remove => tree.remove(path),
            Action::UnlinkWhileOpen => tree.rename(path, UNLINKED),
            Action::SetAttribute(name, data) => {
                tree.inode_mut(path).attributes.insert((*name).into(), data.to_vec());
            }
            Action::RemoveAttribute(name) => _ = tree.inode_mut(path).attributes.remove(*name),
            &Action::SetAcl(name, user, mode) => {
                let inode = tree.inode_mut(path);
                inode.attributes.insert(name.into(), acl::new(user, mode));
                if name == acl::ACCESS {
                    inode.set_mode(mode);
                }
            }
            &Action::SetMode(mode) => tree.inode_mut(path).set_mode(mode),
            &Action::SetOwner(user, group) => tree.inode_mut(path).status.owner = (user, group),
            &Action::SetTimes(time) => tree.inode_mut(path).status.modified = Some(time),
            &Action::Toggle(flag) => tree.inode_mut(path).status.toggled ^= flag,
            Action::Change(change) => {
                let inode = tree.inode_mut(path);
                inode.status.modified = None;
                change.apply(&mut inode.content);
            }
            Action::Protect(_)
            | Action::Sync(_)
            | Action::Hint(_)
            | Action::Read(_)
            | Action::Follow
            | Action::Survey => {}
        }
    }

    /// Whether a crash in the midst of this may leave `found` of its inode, which was `before`.
    pub fn may_leave(&self, before: &Inode, found: &Inode, disk_may_fill: bool) -> bool {
        let mut interim = before.clone();
        match &self.action {
            // ext4 changes the mode in one handle, and the ACL in the next.
            &Action::SetMode(mode) => interim.status.mode = mode,
            &Action::Protect(flag) => interim.status.toggled |= flag,
            Action::Change(change)
                if change.may_leave(&before.content, &found.content, disk_may_fill) =>
            {
                interim.content.clone_from(&found.content);
                // The time has a handle of its own too.
                if found.status.modified.is_none() {
                    interim.status.modified = None;
                }
            }
            _ => {}
        }
        interim == *found
    }

    /// What is done instead, once a full disk has refused this. A change may have been half made.
    pub fn substitute(&self) -> Option<Self> {
        let (kind, action) = ("truncate", Action::Change(Change::Truncate(0)));
        let path = self.path.clone();
        matches!(self.action, Action::Change(_)).then_some(Self { kind, path, action })
    }
}
