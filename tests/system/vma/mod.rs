//! ext4's `data=vma`, in Linux guests on the whole stack.

mod crash;
mod mount;
mod page_cache;
mod parallel;
mod pressure;
mod traffic;
mod wild_write;
