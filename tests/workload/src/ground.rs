//! What a history can count on where it is acted out.

/// A set of properties. An operation is only chosen on a ground that has all that it needs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ground(u8);

impl Ground {
    /// Any user, on any file system that has extended attributes.
    pub const ANY: Self = Self(0);
    /// Root, with ext4 at the bottom.
    pub const ROOT: Self = Self(1);
    /// Root, on ext4 with nothing over it.
    pub const EXT4: Self = Self(2).and(Self::ROOT);
    /// A disk that never fills.
    pub const ROOM: Self = Self(4);
    /// There is a [well](crate::well).
    pub const WELL: Self = Self(8);
    /// After its first steps, the history goes on in an [overlay](crate::overlay).
    pub const OVERLAY: Self = Self(16).and(Self::ROOT).and(Self::ROOM);
    /// Root may also change how a file is mapped and journalled, which a build host can forbid.
    pub const GUEST: Self = Self(32).and(Self::EXT4);
    pub const USUAL: Self = Self::GUEST.and(Self::ROOM);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn has(self, needed: Self) -> bool {
        self.and(needed) == self
    }
}
