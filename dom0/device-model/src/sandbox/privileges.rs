//! Takes away what a process of root's has by default: files, network, user id and capabilities.

use std::os::fd::AsFd;

use anyhow::Result;
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use rustix::process::{self, Gid, Resource, Rlimit, Uid};
use rustix::thread::{self, CapabilitySet, CapabilitySets, UnshareFlags};

use crate::protocol::Limits;

/// The largest guest has about 150.
const MOST_DESCRIPTORS: u64 = 256;

pub fn limit_resources(limits: &Limits) -> Result<()> {
    for (resource, most) in [
        (Resource::As, Some(limits.address_space_bytes)),
        (Resource::Fsize, limits.file_bytes),
        (Resource::Nproc, Some(limits.threads)),
        (Resource::Nofile, Some(MOST_DESCRIPTORS)),
        // A core dump would hold the guest's data.
        (Resource::Core, Some(0)),
        (Resource::Memlock, Some(0)),
        (Resource::Msgqueue, Some(0)),
    ] {
        // The operator's limit stands, if it is the lower.
        let most = most.into_iter().chain(process::getrlimit(resource).maximum).min();
        process::setrlimit(resource, Rlimit { current: most, maximum: most })?;
    }
    Ok(())
}

/// Leaves the process no network interface that is up, and an empty, read-only root.
///
/// That root is a tmpfs which is mounted nowhere, so no path leads out of it. A mount namespace
/// would add nothing, and on an initramfs it could not let go of its copies of dom0's mounts.
pub fn isolate() -> Result<()> {
    let namespaces = UnshareFlags::NEWNET | UnshareFlags::NEWIPC | UnshareFlags::NEWUTS;
    // SAFETY: The danger is in unsharing the table of descriptors, which these flags do not.
    unsafe { thread::unshare_unsafe(namespaces)? };

    let tmpfs = mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    mount::fsconfig_create(tmpfs.as_fd())?;
    let attributes = MountAttrFlags::MOUNT_ATTR_RDONLY
        | MountAttrFlags::MOUNT_ATTR_NODEV
        | MountAttrFlags::MOUNT_ATTR_NOEXEC
        | MountAttrFlags::MOUNT_ATTR_NOSUID;
    process::fchdir(mount::fsmount(tmpfs.as_fd(), FsMountFlags::FSMOUNT_CLOEXEC, attributes)?)?;
    Ok(process::chroot(".")?)
}

pub fn become_user(id: u32) -> Result<()> {
    // Only root can empty the bounding set. The kernel refuses the first number that it lacks.
    for number in 0..u64::BITS {
        let capability = CapabilitySet::from_bits_retain(1 << number);
        match thread::remove_capability_from_bounding_set(capability) {
            Err(Errno::INVAL) => break,
            // A container's root may lack the right to this, and still have that to the rest.
            Err(Errno::PERM) => {}
            outcome => outcome?,
        }
    }
    let (user, group) = (Uid::from_raw(id), Gid::from_raw(id));
    thread::set_thread_groups(&[])?;
    thread::set_thread_res_gid(group, group, group)?;
    Ok(thread::set_thread_res_uid(user, user, user)?)
}

/// A change of user leaves the inheritable ones, and under some `securebits` all of them.
pub fn drop_capabilities() -> Result<()> {
    let none = CapabilitySet::empty();
    let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
    Ok(thread::set_capabilities(None, sets)?)
}
