//! All that is compared of one file, directory, link or node.

use std::collections::BTreeMap;
use std::time::Duration;

pub use rustix::fs::FileType;
use rustix::fs::IFlags;

use crate::acl;

pub const USER_ATTRIBUTES: [&str; 3] = ["user.a", "user.b", "user.c"];
/// Only root may set these, and links and nodes can have them too.
pub const ROOT_ATTRIBUTES: [&str; 2] = ["trusted.a", "security.a"];
/// The times that a history sets are from here on, in the year 2106. Any other is from the clock.
pub const FIRST_SET_TIME: Duration = Duration::from_secs(1 << 32);
/// `chattr +e`.
pub const EXTENTS: IFlags = IFlags::from_bits_retain(0x8_0000);
const COMPARED_FLAGS: IFlags = EXTENTS
    .union(IFlags::APPEND)
    .union(IFlags::IMMUTABLE)
    .union(IFlags::JOURNALING)
    .union(IFlags::NOATIME)
    .union(IFlags::NODUMP)
    .union(IFlags::SYNC);

/// The names of all the extended attributes that are compared.
pub fn attribute_names() -> impl Iterator<Item = &'static str> {
    USER_ATTRIBUTES.into_iter().chain(ROOT_ATTRIBUTES).chain([acl::ACCESS, acl::DEFAULT])
}

#[derive(Clone, Debug, PartialEq)]
pub struct Inode {
    pub status: Status,
    /// A file's bytes, or a link's target.
    pub content: Vec<u8>,
    /// The extended attributes.
    pub attributes: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Status {
    pub kind: FileType,
    pub mode: u32,
    /// The user and the group.
    pub owner: (u32, u32),
    /// The major and minor numbers.
    pub device: (u32, u32),
    /// The modification time, unless it is from the clock.
    pub modified: Option<Duration>,
    /// The flags of `chattr` in which a regular file differs from a new one.
    pub toggled: IFlags,
}

impl Inode {
    pub fn new(kind: FileType, mode: u32) -> Self {
        let (owner, device, toggled) = ((0, 0), (0, 0), IFlags::empty());
        let status = Status { kind, mode, owner, device, modified: None, toggled };
        Self { status, content: Vec::new(), attributes: BTreeMap::new() }
    }

    pub fn is(&self, kind: FileType) -> bool {
        self.status.kind == kind
    }

    /// What `RENAME_WHITEOUT` leaves, and what hides a lower file in an overlay.
    pub fn is_whiteout(&self) -> bool {
        self.is(FileType::CharacterDevice) && self.status.device == (0, 0)
    }

    pub fn found_modified(&mut self, time: Duration) {
        self.status.modified = (time >= FIRST_SET_TIME).then_some(time);
    }

    pub fn found_flags(&mut self, flags: u32) {
        if self.is(FileType::RegularFile) {
            self.status.toggled = (IFlags::from_bits_retain(flags) ^ EXTENTS) & COMPARED_FLAGS;
        }
    }

    pub fn found_attribute(&mut self, name: &str, mut value: Vec<u8>) {
        if [acl::ACCESS, acl::DEFAULT].contains(&name) {
            acl::clear_unused_ids(&mut value);
        }
        self.attributes.insert(name.into(), value);
    }

    pub(crate) fn set_mode(&mut self, mode: u32) {
        self.status.mode = mode;
        if let Some(list) = self.attributes.get_mut(acl::ACCESS) {
            acl::set_mode(list, mode);
        }
    }

    /// Takes on the default ACL of the directory that this is made in.
    pub(crate) fn inherit(&mut self, parent: &Inode) {
        let Some(list) = parent.attributes.get(acl::DEFAULT) else { return };
        if self.is(FileType::Directory) {
            self.attributes.insert(acl::DEFAULT.into(), list.clone());
        }
        if !self.is(FileType::Symlink) {
            self.attributes.insert(acl::ACCESS.into(), list.clone());
            self.set_mode(self.status.mode & acl::mode(list));
        }
    }

    /// Says how `found` is unlike this.
    pub fn difference(&self, found: &Inode) -> Option<String> {
        if self.status != found.status {
            return Some(format!("is {:?}, and not {:?}", found.status, self.status));
        }
        let mut names = self.attributes.keys().chain(found.attributes.keys());
        match names.find(|&name| self.attributes.get(name) != found.attributes.get(name)) {
            Some(name) => Some(format!("has the wrong {name}")),
            None => self.content_difference(&found.content),
        }
    }

    pub(crate) fn content_difference(&self, found: &[u8]) -> Option<String> {
        (self.content != found).then(|| {
            let same = self.content.iter().zip(found).take_while(|(a, b)| a == b).count();
            format!("differs at byte {same}, and has {} of {}", found.len(), self.content.len())
        })
    }
}
