//! The log on recorded disks, with a model of a guest.

mod confinement;
mod failed_flush;
mod following;
mod format;
mod hypervisor;
mod identity;
mod marks;
mod power_cuts;
mod rig;
mod sharing;
mod traffic;
mod work;
