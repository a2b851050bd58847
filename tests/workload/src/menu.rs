//! Every kind of operation that a history chooses from: its name, how often, and on what.

use std::time::Duration;

use rustix::fs::{FileType, IFlags};

use crate::change::{Change, Manner, Size, Storer};
use crate::choice::{Choice, LARGEST_OFFSET, blocks, require};
use crate::ground::Ground;
use crate::inode::{FIRST_SET_TIME, ROOT_ATTRIBUTES, USER_ATTRIBUTES, attribute_names};
use crate::operation::{Action, Hint, Novelty, Reader, Syncer};
use crate::tree::{Tree, UNLINKED};
use crate::{acl, ioctls};

/// The paths that an operation is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Subject {
    /// One that is not in use.
    New,
    File,
    Directory,
    FileOrDirectory,
    Symlink,
    NoSymlink,
    /// These two leave out the file that is open but unlinked.
    NamedNoDirectory,
    Named,
    Unlinked,
}

impl Subject {
    pub fn includes(self, tree: &Tree, path: &str) -> bool {
        let kind = tree.inode(path).status.kind;
        match self {
            Self::New => false,
            Self::File => kind == FileType::RegularFile,
            Self::Directory => kind == FileType::Directory,
            Self::FileOrDirectory => matches!(kind, FileType::RegularFile | FileType::Directory),
            Self::Symlink => kind == FileType::Symlink,
            Self::NoSymlink => kind != FileType::Symlink,
            Self::NamedNoDirectory => path != UNLINKED && kind != FileType::Directory,
            Self::Named => path != UNLINKED,
            Self::Unlinked => path == UNLINKED,
        }
    }
}

pub(crate) struct Kind {
    pub name: &'static str,
    /// Those that make a new path are weighed among themselves, and the others likewise.
    pub weight: usize,
    pub needs: Ground,
    pub subject: Subject,
    pub choose: fn(&mut Choice) -> Option<Action>,
}

/// The names of the kinds of operation that are chosen on this ground.
pub fn names(ground: Ground) -> impl Iterator<Item = &'static str> {
    MENU.iter().filter(move |kind| ground.has(kind.needs)).map(|kind| kind.name)
}

const fn kind(
    name: &'static str,
    weight: usize,
    needs: Ground,
    subject: Subject,
    choose: fn(&mut Choice) -> Option<Action>,
) -> Kind {
    Kind { name, weight, needs, subject, choose }
}

const ANY: Ground = Ground::ANY;
const ROOT: Ground = Ground::ROOT;
const EXT4: Ground = Ground::EXT4;
/// A full disk can fail a `chmod` between the mode and the ACL.
const ACLS: Ground = ROOT.and(Ground::ROOM);

use Subject::{
    Directory, File, FileOrDirectory, Named, NamedNoDirectory, New, NoSymlink, Symlink, Unlinked,
};

#[rustfmt::skip]
pub(crate) const MENU: &[Kind] = &[
    kind("create", 16, ANY, New, |_| Some(Action::Make(Novelty::File))),
    kind("create with indirect blocks", 2, Ground::USUAL, New, |_| Some(Action::Make(Novelty::IndirectFile))),
    kind("mkdir", 6, ANY, New, make_directory),
    // A target of up to 59 bytes is kept in the inode.
    kind("symlink of 1 byte", 1, ANY, New, |it| symlink(it, 1, 1)),
    kind("symlink of 2 to 58 bytes", 1, ANY, New, |it| symlink(it, 2, 58)),
    kind("symlink of 59 bytes", 1, ANY, New, |it| symlink(it, 59, 59)),
    kind("symlink of 60 bytes", 1, ANY, New, |it| symlink(it, 60, 60)),
    kind("symlink of 61 to 4094 bytes", 1, ANY, New, |it| symlink(it, 61, 4094)),
    kind("symlink of 4095 bytes", 1, ANY, New, |it| symlink(it, 4095, 4095)),
    kind("mknod", 2, ROOT, New, make_node),

    kind("O_TMPFILE", 3, EXT4, Named, |_| Some(Action::MakeTemporary)),
    kind("linkat of an O_TMPFILE", 6, EXT4, Unlinked, |it| { require(it.history.may_link_unlinked)?; it.link() }),
    kind("link", 14, ANY, NamedNoDirectory, |it| it.link()),
    kind("rename", 3, ANY, Named, |it| it.destination().map(Action::Rename)),
    kind("rename over a name", 5, ANY, Named, |it| it.victim().map(Action::Rename)),
    kind("RENAME_NOREPLACE", 2, ANY, Named, |it| it.destination().map(Action::RenameNoReplace)),
    kind("RENAME_EXCHANGE", 3, ANY, Named, |it| it.partner().map(Action::Exchange)),
    kind("RENAME_WHITEOUT", 3, EXT4, Named, |it| { it.has_room_for_special()?; it.destination().map(Action::RenameWhiteout) }),
    kind("unlink", 10, ANY, NamedNoDirectory, |_| Some(Action::Remove)),
    kind("unlink while open", 3, EXT4, File, |it| (it.path != UNLINKED).then_some(Action::UnlinkWhileOpen)),
    kind("close of an unlinked file", 2, EXT4, Unlinked, |_| Some(Action::Remove)),
    kind("rmdir", 5, ANY, Directory, |it| it.is_empty(it.path).then_some(Action::Remove)),

    kind("setxattr user", 7, ANY, FileOrDirectory, |it| it.set_attribute(&USER_ATTRIBUTES, 1000)),
    kind("setxattr trusted or security", 2, ROOT, Named, |it| it.set_attribute(&ROOT_ATTRIBUTES, 150)),
    kind("removexattr", 8, ANY, Named, remove_attribute),
    kind("access ACL", 2, ACLS, NoSymlink, |it| Some(Action::SetAcl(acl::ACCESS, it.id(), it.mode()))),
    kind("default ACL", 2, ACLS, Directory, |it| Some(Action::SetAcl(acl::DEFAULT, it.id(), it.mode()))),
    kind("chmod", 3, ANY, NoSymlink, |it| Some(Action::SetMode(it.mode()))),
    kind("chown", 3, ROOT, Named, |it| Some(Action::SetOwner(it.id(), it.id()))),
    kind("utimensat", 3, ROOT, NamedNoDirectory, set_times),
    kind("chattr A, d or S", 2, EXT4, File, |it| it.random().choice([IFlags::NOATIME, IFlags::NODUMP, IFlags::SYNC]).map(Action::Toggle)),
    kind("chattr j", 1, Ground::GUEST, File, |_| Some(Action::Toggle(IFlags::JOURNALING))),
    kind("chattr a or i", 1, EXT4, File, |it| it.random().choice([IFlags::APPEND, IFlags::IMMUTABLE]).map(Action::Protect)),

    kind("write", 16, ANY, File, |it| it.write(Manner::Plain)),
    kind("write anywhere", 7, ANY, File, |it| { let range = it.range(LARGEST_OFFSET); it.write_at(range, Manner::Plain) }),
    kind("write with O_APPEND", 9, ANY, File, |it| it.write(Manner::Append)),
    kind("write with O_SYNC", 3, ANY, File, |it| it.write(Manner::Sync)),
    kind("write with O_DSYNC", 2, ANY, File, |it| it.write(Manner::DataSync)),
    kind("write with O_DIRECT", 7, ROOT, File, |it| it.write(Manner::Direct)),
    kind("write from a mapping", 2, ROOT, File, |it| it.write(Manner::FromMapping)),
    kind("write by AIO", 2, ROOT, File, |it| it.write(Manner::Aio)),
    kind("write by io_uring", 2, ROOT, File, |it| it.write(Manner::Ring)),
    kind("write by io_uring from a fixed buffer", 2, ROOT, File, |it| it.write(Manner::RingFixed)),
    kind("splice", 2, ROOT, File, |it| it.write(Manner::Splice)),
    kind("sendfile", 2, ROOT, File, |it| it.write(Manner::Sendfile)),
    kind("copy_file_range", 2, ROOT, File, |it| it.write(Manner::CopyFileRange)),
    kind("store", 10, ANY, File, |it| it.store(Storer::Processor)),
    kind("store and msync", 3, ANY, File, |it| it.store(Storer::SyncingProcessor)),
    kind("process_vm_writev into a mapping", 6, ROOT, File, |it| it.store(Storer::Kernel)),
    kind("direct read into a mapping", 12, Ground::WELL, File, |it| it.store(Storer::Device)),
    kind("truncate", 9, ANY, File, |it| change(Change::Truncate(it.near().start))),
    kind("truncate to the same size", 5, ANY, File, |it| change(Change::Truncate(it.size()))),
    kind("FALLOC_FL_PUNCH_HOLE", 8, ANY, File, |it| change(Change::PunchHole(it.within()?))),
    kind("FALLOC_FL_ZERO_RANGE", 4, ROOT, File, |it| { it.has_extents()?; change(Change::ZeroRange(it.near(), Size::Grows)) }),
    kind("FALLOC_FL_ZERO_RANGE, KEEP_SIZE", 2, ROOT, File, |it| { it.has_extents()?; change(Change::ZeroRange(it.near(), Size::Kept)) }),
    kind("fallocate", 3, ANY, File, |it| { it.has_extents()?; change(Change::Allocate(it.near(), Size::Grows)) }),
    kind("fallocate, KEEP_SIZE", 2, ANY, File, |it| { it.has_extents()?; change(Change::Allocate(it.near(), Size::Kept)) }),
    kind("FALLOC_FL_COLLAPSE_RANGE", 20, ROOT, File, collapse),
    kind("FALLOC_FL_INSERT_RANGE", 16, ROOT, File, insert),

    kind("fsync", 10, ANY, File, |_| Some(Action::Sync(Syncer::Fsync))),
    kind("fsync of a directory", 4, ANY, Directory, |_| Some(Action::Sync(Syncer::Fsync))),
    kind("fdatasync", 4, ANY, File, |_| Some(Action::Sync(Syncer::Fdatasync))),
    kind("fsync by AIO", 2, ROOT, File, |_| Some(Action::Sync(Syncer::Aio))),
    kind("fsync by io_uring", 2, ROOT, File, |_| Some(Action::Sync(Syncer::Ring))),
    kind("sync_file_range", 3, ANY, File, |it| Some(Action::Hint(Hint::SyncFileRange(it.random().u32(1..8))))),
    kind("POSIX_FADV_DONTNEED", 6, ANY, File, |_| Some(Action::Hint(Hint::Evict))),
    kind("POSIX_FADV_WILLNEED", 1, ANY, File, |_| Some(Action::Hint(Hint::Readahead))),
    kind("MADV_PAGEOUT", 2, ROOT, File, |it| (it.size() > 0).then_some(Action::Hint(Hint::PageOut))),
    kind("EXT4_IOC_ALLOC_DA_BLKS", 1, EXT4, File, |_| Some(Action::Hint(Hint::Ioctl(ioctls::ALLOC_DA_BLKS)))),
    kind("EXT4_IOC_CLEAR_ES_CACHE", 1, EXT4, File, |_| Some(Action::Hint(Hint::Ioctl(ioctls::CLEAR_ES_CACHE)))),
    kind("EXT4_IOC_PRECACHE_EXTENTS", 1, EXT4, File, |_| Some(Action::Hint(Hint::Ioctl(ioctls::PRECACHE_EXTENTS)))),

    kind("read with O_DIRECT", 2, ROOT, File, |it| read(it, Reader::Direct)),
    kind("read through a mapping", 2, ANY, File, |it| read(it, Reader::Mapping)),
    kind("store into a private mapping", 2, ANY, File, |it| read(it, Reader::PrivateMapping)),
    kind("read by AIO", 2, ROOT, File, |it| read(it, Reader::Aio)),
    kind("read by io_uring", 2, ROOT, File, |it| read(it, Reader::Ring)),
    kind("read by sendfile", 2, ANY, File, |it| read(it, Reader::Sendfile)),
    kind("open_by_handle_at", 2, EXT4, File, |it| { require(it.path != UNLINKED)?; read(it, Reader::Handle) }),
    kind("SEEK_DATA and SEEK_HOLE", 3, ANY, File, |it| read(it, Reader::Seek)),
    kind("FIEMAP", 2, ROOT, File, |it| read(it, Reader::Fiemap)),
    kind("FIBMAP", 2, EXT4, File, |it| read(it, Reader::Bmap)),
    kind("readlink and follow", 6, ANY, Symlink, |_| Some(Action::Follow)),
    kind("survey of the whole tree", 2, ANY, Named, |_| Some(Action::Survey)),
];

fn change(change: Change) -> Option<Action> {
    Some(Action::Change(change))
}

fn read(choice: &Choice, reader: Reader) -> Option<Action> {
    (choice.size() > 0).then_some(Action::Read(reader))
}

fn make_directory(choice: &mut Choice) -> Option<Action> {
    let directories = choice.tree().inodes.values().filter(|it| it.is(FileType::Directory));
    (directories.count() < 4).then_some(Action::Make(Novelty::Directory))
}

fn symlink(choice: &mut Choice, shortest: usize, longest: usize) -> Option<Action> {
    choice.has_room_for_special()?;
    Some(Action::Make(Novelty::Symlink(choice.data(shortest..=longest))))
}

/// Nodes are never opened. Their major number is one that Linux keeps for examples.
fn make_node(choice: &mut Choice) -> Option<Action> {
    choice.has_room_for_special()?;
    // A minor number from 256 on has another encoding.
    let device = (42, choice.random().u32(..512));
    let node = match choice.random().u32(..4) {
        0 => Novelty::Node(FileType::Fifo, (0, 0)),
        1 => Novelty::Node(FileType::Socket, (0, 0)),
        2 => Novelty::Node(FileType::CharacterDevice, device),
        _ => Novelty::Node(FileType::BlockDevice, device),
    };
    Some(Action::Make(node))
}

fn remove_attribute(choice: &mut Choice) -> Option<Action> {
    let present = attribute_names().filter(|&name| choice.inode().attributes.contains_key(name));
    let present: Vec<_> = present.collect();
    choice.random().choice(present).map(Action::RemoveAttribute)
}

fn set_times(choice: &mut Choice) -> Option<Action> {
    Some(Action::SetTimes(FIRST_SET_TIME + Duration::from_nanos(choice.random().u64(..1 << 62))))
}

fn collapse(choice: &mut Choice) -> Option<Action> {
    choice.has_extents()?;
    change(Change::Collapse(blocks(choice.within()?).filter(|it| it.end < choice.size())?))
}

fn insert(choice: &mut Choice) -> Option<Action> {
    choice.has_extents()?;
    require(choice.size() < LARGEST_OFFSET)?;
    change(Change::Insert(blocks(choice.within()?)?))
}
