//! Reads a mounted tree into a value.

use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use rustix::fs::{FileType, fstatfs, ioctl_getflags, lgetxattr, llistxattr, major, minor};

use crate::change::BLOCK;
use crate::inode::{Inode, attribute_names};
use crate::tree::Tree;

/// All that is below `top`.
pub fn tree(top: &Path) -> io::Result<Tree> {
    let mut tree = Tree::default();
    let mut unlisted = vec![String::new()];
    while let Some(directory) = unlisted.pop() {
        for entry in fs::read_dir(top.join(&directory))? {
            let entry = entry?;
            let path = format!("{directory}{}", entry.file_name().display());
            let number = entry.metadata()?.ino();
            if let std::collections::btree_map::Entry::Vacant(slot) = tree.inodes.entry(number) {
                slot.insert(inode(&entry.path())?);
            }
            unlisted.extend(entry.file_type()?.is_dir().then(|| format!("{path}/")));
            tree.names.insert(path, number);
        }
    }
    Ok(tree)
}

/// What this process owns counts as root's, so that any user can act a history out.
pub(crate) fn inode(path: &Path) -> io::Result<Inode> {
    let status = fs::symlink_metadata(path)?;
    let mut inode = Inode::new(FileType::from_raw_mode(status.mode()), status.mode() & 0o7777);
    // SAFETY: the calls touch no memory.
    let own = unsafe { (libc::geteuid(), libc::getegid()) };
    inode.status.owner =
        Some((status.uid(), status.gid())).filter(|it| *it != own).unwrap_or_default();
    inode.status.device = (major(status.rdev()), minor(status.rdev()));
    inode.found_modified(Duration::new(status.mtime() as u64, status.mtime_nsec() as u32));
    if status.is_symlink() {
        inode.content = fs::read_link(path)?.into_os_string().into_vec();
    } else if status.is_file() {
        let mut file = fs::File::open(path)?;
        io::Read::read_to_end(&mut file, &mut inode.content)?;
        if fstatfs(&file)?.f_type == libc::EXT4_SUPER_MAGIC {
            inode.found_flags(ioctl_getflags(&file)?.bits());
        }
    }
    let (mut list, mut value) = ([0; BLOCK], [0; BLOCK]);
    let len = llistxattr(path, &mut list[..])?;
    let is_listed = |name: &&str| list[..len].split(|&it| it == 0).any(|it| it == name.as_bytes());
    for name in attribute_names().filter(is_listed) {
        let len = lgetxattr(path, name, &mut value[..])?;
        inode.found_attribute(name, value[..len].into());
    }
    Ok(inode)
}
