//! POSIX access control lists, as the values of their extended attributes.

pub const ACCESS: &str = "system.posix_acl_access";
pub const DEFAULT: &str = "system.posix_acl_default";

const VERSION: u32 = 2;
const HEADER: usize = 4;
const ENTRY: usize = 8;
/// The tags of the owner, a named user, the group, the mask and the others.
const TAGS: [u16; 5] = [0x01, 0x02, 0x04, 0x10, 0x20];
const NAMED_USER: usize = 1;
/// The entries that mirror the mode, and where in the mode each is.
const MIRRORS: [(usize, u32); 3] = [(0, 6), (3, 3), (4, 0)];

fn permissions_of(entry: usize) -> usize {
    HEADER + entry * ENTRY + 2
}

/// A list that names `user`, and gives a file this mode.
pub fn new(user: u32, mode: u32) -> Vec<u8> {
    let mut list = VERSION.to_le_bytes().to_vec();
    for (entry, tag) in TAGS.into_iter().enumerate() {
        let id = if entry == NAMED_USER { user } else { 0 };
        list.extend([tag.to_le_bytes(), 4u16.to_le_bytes()].as_flattened());
        list.extend(id.to_le_bytes());
    }
    set_mode(&mut list, mode);
    list
}

pub fn mode(list: &[u8]) -> u32 {
    MIRRORS.iter().map(|&(entry, shift)| u32::from(list[permissions_of(entry)]) << shift).sum()
}

pub fn set_mode(list: &mut [u8], mode: u32) {
    for (entry, shift) in MIRRORS {
        list[permissions_of(entry)] = (mode >> shift & 7) as u8;
    }
}

/// An entry that names nobody has the id -1 in Linux, and 0 in debugfs. This makes it 0.
pub fn clear_unused_ids(list: &mut [u8]) {
    for entry in list.get_mut(HEADER..).unwrap_or_default().as_chunks_mut::<ENTRY>().0 {
        if entry[..2] != TAGS[NAMED_USER].to_le_bytes() {
            entry[4..].fill(0);
        }
    }
}
