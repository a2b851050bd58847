//! What the operator wants of a guest's end, whoever owns the guest by then.

use std::fs;

use crate::run_directory::{marker_path, open_marker};

/// What the operator wants of one domain's end. It is an empty file, so it outlives any process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    /// No restart, whatever the config says.
    StayOff,
    /// A power-off counts as a reboot.
    Reboot,
}

impl Wish {
    /// The stronger comes first.
    pub const ALL: [Self; 2] = [Self::StayOff, Self::Reboot];

    /// No guest's name is a number, so these are nobody else's files.
    fn file_name(self, domain: u32) -> String {
        format!("{domain}.{}", if self == Self::StayOff { "stay-off" } else { "reboot" })
    }

    /// Where this fails, so would a restart, which needs a new file in the same place.
    pub fn make(self, domain: u32) {
        let _ = open_marker(&self.file_name(domain));
    }

    /// Takes the wish back, if it was made.
    pub fn withdraw(self, domain: u32) {
        let _ = fs::remove_file(marker_path(&self.file_name(domain)));
    }

    /// The wish that counts, if any was made.
    pub fn of(domain: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|wish| marker_path(&wish.file_name(domain)).exists())
    }
}
