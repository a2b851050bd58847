//! overlayfs over a churn's directory, and what it would show of the layers that a crash left.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use crate::tree::{Tree, is_below};

/// So many steps of a history make the lower layer.
pub const LOWER_STEPS: u64 = 30;
/// The upper layer of `DIR` is `DIR.upper`.
pub const UPPER: &str = "upper";
/// Marks an upper directory that hides the lower one.
pub const OPAQUE: &str = "trusted.overlay.opaque";

/// Covers `directory` with an overlay whose lower layer it is.
pub(crate) fn mount(directory: &Path) -> io::Result<()> {
    let [upper, work] = [UPPER, "work"].map(|it| directory.with_extension(it));
    fs::create_dir(&upper)?;
    fs::create_dir(&work)?;
    let [lower, upper, work] = [directory, &upper, &work].map(Path::display);
    let options = CString::new(format!("lowerdir={lower},upperdir={upper},workdir={work}"))?;
    let (name, place) = (c"overlay".as_ptr(), CString::new(directory.as_os_str().as_bytes())?);
    // SAFETY: all four pointers are to C strings.
    match unsafe { libc::mount(name, place.as_ptr(), name, 0, options.as_ptr().cast()) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Both layers must be from one file system, so that their inode numbers differ.
pub fn merge(mut lower: Tree, upper: Tree) -> Tree {
    // A directory comes before all that is in it.
    for (path, number) in upper.names {
        let mut inode = upper.inodes[&number].clone();
        if inode.attributes.remove(OPAQUE).is_some() || inode.is_whiteout() {
            lower.names.retain(|it, _| *it != path && !is_below(it, &path));
        }
        if !inode.is_whiteout() {
            lower.names.insert(path, number);
            lower.inodes.insert(number, inode);
        }
    }
    lower
}

#[cfg(test)]
mod tests {
    use rustix::fs::FileType::{self, CharacterDevice, Directory, RegularFile};

    use super::*;
    use crate::inode::Inode;

    fn layer(first_number: u64, entries: &[(&str, FileType)]) -> Tree {
        let mut tree = Tree::default();
        for (number, &(path, kind)) in (first_number..).zip(entries) {
            tree.names.insert(path.into(), number);
            tree.inodes.insert(number, Inode::new(kind, 0));
        }
        tree
    }

    #[test]
    fn whiteouts_and_opaque_directories_hide_the_lower_layer() {
        let directories = ["gone", "merged", "opaque"].map(|it| (it, Directory));
        let files = ["gone/a", "merged/a", "merged/b", "opaque/a"].map(|it| (it, RegularFile));
        let lower = layer(0, &[&directories[..], &files].concat());
        let mut upper =
            layer(10, &[("gone", CharacterDevice), directories[1], directories[2], files[2]]);
        upper.inode_mut("opaque").found_attribute(OPAQUE, b"y".into());
        let names: Vec<_> = merge(lower, upper).names.into_iter().collect();
        let expected = [("merged", 11), ("merged/a", 4), ("merged/b", 13), ("opaque", 12)];
        assert_eq!(names, expected.map(|(path, number)| (path.to_owned(), number)));
    }
}
