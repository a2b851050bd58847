//! ext4's `data=vma`, in Linux guests on the whole stack.

mod crash;
mod mount;
mod pressure;
mod traffic;
mod verdicts;
mod wild_write;
